// What is being looked at. It is kept in the URL, as in #flows?at=…, so that it can be shared or gone back to.
//
// `at`, or `start` and `end`, choose windows. `from` and `to` are the timeline's zoom. `row` or `col` is the selected
// key. `minus` and `vector` are options for the answers. `incident` shows that one in place of the matrix.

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

/** Applies changes to the URL. With `isSmall`, it replaces the last entry of the browser's history. */
export const go = (changes, isSmall = false) => location[isSmall ? "replace" : "assign"](changed(changes));
