// What is being looked at. It is kept in the URL, as in #flows?at=…, so that it can be shared or gone back to.
//
// `at`, or `start` and `end`, choose windows. `from` and `to` are the timeline's zoom, which grows with the stream
// if it has no `to`. `row` or `col` is the selected key.
// `show`, `history`, `type`, `minus` and `vector` are the choices in lists. `incident` shows that one in place of
// the matrix.

import { useEvent, useState } from "./ui.js";

function current() {
  const [, name, query] = location.hash.match(/^#?([^?]*)\??(.*)/s);
  return { ...Object.fromEntries(new URLSearchParams(query)), name };
}

export function usePlace() {
  const [place, setPlace] = useState(current);
  useEvent(window, "hashchange", () => setPlace(current()));
  return place;
}

export function link({ name = "", ...rest }) {
  const given = Object.entries(rest).filter(([, value]) => value !== undefined && value !== null);
  return `#${name}${given.length ? `?${new URLSearchParams(given)}`.replaceAll("%3A", ":") : ""}`;
}

export const changed = (changes) => link({ ...current(), ...changes });

let last = {};

/**
 * Applies changes to the URL. A run of steps with the same `gesture` takes one entry of the browser's history.
 *
 * The page follows before the next key is handled, which the browser's own event would be too late for.
 */
export function go(changes, gesture) {
  if (changed(changes) === changed({})) return;
  const continues = gesture && gesture === last.gesture && location.href === last.href;
  location[continues ? "replace" : "assign"](changed(changes));
  last = { gesture, href: location.href };
  dispatchEvent(new Event("hashchange"));
}

/** Returns a choice in the URL if it is one of the `options`, and otherwise the first of those. */
export const among = (given, options) => (options.includes(given) ? given : options[0]);
