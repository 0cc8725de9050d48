// The rows and columns behind a singular value.

import { $, element, fill } from "./view.js";

/** A character that would hide, or turn the line around, is spelt out. */
const visible = (key) => `${key}`.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (character) => `\\u{${character.codePointAt(0).toString(16)}}`);

function list(title, keys, share) {
  const item = ({ key, weight }) =>
    element("li", {},
      element("bdi", { class: key === null ? "muted" : null }, key === null ? "name not known" : visible(key)),
      element("meter", { value: Math.abs(weight), max: Math.abs(keys[0].weight), "aria-hidden": true }),
      element("span", {}, weight.toFixed(Math.abs(weight) < 0.01 ? 4 : 2)));
  const heading = element("h3", {}, title, element("small", {}, ` account for ${Math.round(100 * share)}% of the vector`));
  return element("div", {}, heading, element("ol", {}, ...keys.map(item)));
}

/** Takes the reply to singular-vectors, a refusal, or nothing yet. */
export function show(reply) {
  const { rows = [], cols = [], row_share, col_share, note } = reply?.vectors?.at(-1) ?? {};
  const sides = [rows.length && list("These rows", rows, row_share), cols.length && list("These columns", cols, col_share)].filter(Boolean);
  const otherwise = reply ? (reply.refusal ?? note ?? "This singular value is zero.") : "…";
  fill($("keys"), sides.length ? [...sides, element("p", { class: "muted" }, note ?? "")] : [element("p", { class: "muted" }, otherwise)]);
}
