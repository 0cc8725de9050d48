// Elements and numbers. Strings only ever become text nodes.

export const $ = (id) => document.getElementById(id);

export function element(tag, attributes = {}, ...children) {
  const drawn = ["svg", "line", "path", "circle", "rect", "text", "title"].includes(tag);
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** Leaves the children alone if nothing changed, so that a selection survives a refresh. The focus keeps its place. */
export function fill(parent, children) {
  const same = children.length === parent.childNodes.length && children.every((c, i) => c.isEqualNode(parent.childNodes[i]));
  if (same) return;
  const focusable = () => [...parent.querySelectorAll("a, button")];
  const focused = focusable().indexOf(document.activeElement);
  parent.replaceChildren(...children);
  focusable()[focused]?.focus({ preventScroll: true });
}

export const compact = (n) => n.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
export const counted = (n, noun) => `${compact(n)} ${noun}${n === 1 ? "" : "s"}`;

export function number(value, digits = 6, roundingMode = "halfExpand") {
  const notation = value && (Math.abs(value) >= 1e9 || Math.abs(value) < 1e-4) ? "scientific" : "standard";
  return value.toLocaleString("en", { notation, maximumSignificantDigits: digits, roundingMode });
}

/** The estimate and its interval, with only the digits that the interval supports. A wide interval comes first. */
export function figures({ estimate, lower, upper, method, note }) {
  if (upper - lower <= 1e-9 * upper) return [number(estimate), method === "exact" ? "exact" : `${number(lower)} to ${number(upper)}`];
  const last = Math.floor(Math.log10((upper - lower) / 4));
  const text = (value, mode) => number(value, Math.max(2, Math.floor(Math.log10(value || 1e-300)) - last + 1), mode);
  const interval = `${text(lower, "floor")} to ${text(upper, "ceil")}`;
  return note ? [interval, `wide; perhaps ${text(estimate)}`] : [text(estimate), interval];
}

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]].find(([one]) => seconds % one === 0);
  return `${seconds / size}${unit}`;
}
