// A matrix's windows along time, and the choice of one or of a range: by pointer, by keys or by buttons.

import { axis } from "./chart.js";
import { $, counted, element, fill, number } from "./view.js";

const HEIGHT = 170;
const MARGIN = { left: 50, right: 10, top: 14, bottom: 24 };
const STEPS = [1, 5, 15, 60, 300, 900, 3600, 10800, 21600, 86400, 172800, 259200, 604800, 1209600, 2419200, 7862400, 31536000]; // seconds
const LISTED = 8; // unusual windows that get a button

let windows = [];
let range = {}; // start and end, or neither
let choose = () => {};
let anchor; // the end of the range that stays put
let dragged; // the other end, while the pointer is down

const seconds = (time) => Number(time) || Date.parse(time) / 1000;
const height = (window) => window.frobenius?.estimate ?? 0;
export const brief = (time) => time.replace("T", " ").replace(/(:00)?Z$/, "");

export function onChoice(listener) {
  choose = listener;
}

export function show(listed, chosen) {
  [windows, range] = [listed, chosen];
  $("timeline-card").hidden = !listed;
  if (listed) draw();
}

/** The places of the first and the last window that are chosen, or −1. */
function chosen() {
  if (dragged !== undefined) return [Math.min(anchor, dragged), Math.max(anchor, dragged)];
  const inside = ({ start, end }) => range.start && seconds(end) > seconds(range.start) && !(seconds(start) >= seconds(range.end));
  return [windows.findIndex(inside), windows.findLastIndex(inside)];
}

function pick(one, other = one, small = false) {
  if (windows[one]) choose({ start: windows[Math.min(one, other)].start, end: windows[Math.max(one, other)].end }, small);
}

function scale() {
  const [left, right, width] = [seconds(windows[0].start), seconds(windows.at(-1).end), $("timeline").clientWidth];
  const x = (time) => MARGIN.left + ((time - left) / (right - left)) * (width - MARGIN.left - MARGIN.right);
  return { left, right, width, x };
}

function timeLabels({ left, right, width, x }) {
  const step = STEPS.find((one) => (right - left) / one < width / 105) ?? Math.ceil((right - left) / 3);
  const text = (time) => {
    const [day, clock] = new Date(1000 * time).toISOString().split("T");
    return step >= 86400 || time % 86400 === 0 ? day : clock.slice(0, step < 60 ? 8 : 5);
  };
  const first = Math.ceil(left / step);
  const times = Array.from({ length: Math.floor(right / step) - first + 1 }, (_, i) => (first + i) * step);
  return times.filter((time) => x(time) < width - 32).map((time) => element("text", { x: x(time), y: HEIGHT - 6, "text-anchor": "middle" }, text(time)));
}

function picture() {
  const { width, x } = scale();
  const { y, grid } = axis(windows.map(height).filter(Boolean), Math.max(...windows.map(height)), width, HEIGHT, MARGIN);
  const ends = ({ start, end }) => [x(seconds(start)), Math.max(x(seconds(end)), x(seconds(start)) + 1)];
  const bar = (window, value) => {
    const [from, to] = ends(window);
    return `M${from.toFixed(1)},${y(0)}V${y(value).toFixed(1)}H${(to - from > 4 ? to - 1 : to).toFixed(1)}V${y(0)}`;
  };
  const bars = (name, some, value) => element("path", { class: name, d: some.map((window) => bar(window, value(window))).join("") });
  const mark = (window) => element("circle", { class: "mark", cx: (ends(window)[0] + ends(window)[1]) / 2, cy: y(height(window)) - 7, r: 3.5 });
  const [first, last] = chosen();
  const [from, to] = first < 0 ? [] : [ends(windows[first])[0] - 1, ends(windows[last])[1] + 1];
  const unusual = windows.filter((window) => window.unusual);
  return element("svg", { width, height: HEIGHT, "aria-hidden": true },
    ...grid, ...timeLabels(scale()),
    bars("norm", windows, height), bars("top", windows, (window) => window.top?.estimate ?? 0), bars("alarm", unusual, height),
    ...unusual.map(mark),
    ...(first < 0 ? [] : [element("rect", { class: "choice", x: from, width: to - from, y: 1, height: y(0) - 1 })]),
  );
}

function description() {
  const [first, last] = chosen();
  const some = first < 0 ? windows : windows.slice(first, last + 1);
  if (!range.start && dragged === undefined) return `All time. ${counted(some.length, "window")}, ${some.filter((window) => window.unusual).length} unusual.`;
  if (first < 0) return "No listed window is in this range.";
  const { score, unusual, complete } = some[0];
  const facts = [counted(some.reduce((sum, { updates }) => sum + updates, 0), "update")];
  facts.push(...(first < last ? [counted(some.length, "window")] : [score !== null && `score ${number(score, 2)}`, unusual && "unusual", !complete && "still filling"]));
  return `${brief(some[0].start)} to ${brief(some.at(-1).end)} UTC: ${facts.filter(Boolean).join(", ")}.`;
}

function draw() {
  fill($("timeline"), [windows.length ? picture() : element("p", { class: "muted" }, "No window has had an update yet.")]);
  fill($("chosen"), [new Text(windows.length ? description() : "")]);
  const [first, last] = chosen();
  const findings = first < 0 || first < last ? [] : windows[first].findings;
  fill($("findings"), findings.map(({ type, summary }) => element("li", {}, `${type}: ${summary.replace(/\p{C}/gu, "\ufffd")}`)));
  for (const [name, value] of Object.entries({ max: windows.length - 1, now: Math.max(first, 0), text: $("chosen").textContent })) {
    $("timeline").setAttribute(`aria-value${name}`, value);
  }
  $("all-time").ariaPressed = !range.start;
  $("newest").ariaPressed = !!range.follows;
  const worst = [...windows.keys()].filter((i) => windows[i].unusual).sort((i, j) => windows[j].score - windows[i].score).slice(0, LISTED);
  const button = (i) =>
    element("button", { class: "quiet", "data-start": windows[i].start, "aria-pressed": i === first && i === last }, brief(windows[i].start));
  fill($("unusual"), worst.sort((i, j) => i - j).map(button));
}

function nearest({ clientX }) {
  const { x } = scale();
  const at = clientX - $("timeline").getBoundingClientRect().left;
  const distances = windows.map(({ start, end }) => Math.max(x(seconds(start)) - at, at - x(seconds(end)), 0));
  return distances.indexOf(Math.min(...distances));
}

$("timeline").onpointerdown = (event) => {
  if (!windows.length || event.button) return;
  dragged = nearest(event);
  if (!event.shiftKey || chosen()[0] < 0 || anchor === undefined) anchor = dragged;
  $("timeline").setPointerCapture(event.pointerId);
  draw();
};
$("timeline").onpointermove = (event) => {
  if (dragged === undefined) return;
  dragged = nearest(event);
  draw();
};
$("timeline").onpointerup = $("timeline").onpointercancel = ({ type }) => {
  if (type === "pointerup" && dragged !== undefined) pick(dragged, anchor);
  dragged = undefined;
};
$("timeline").onkeydown = (event) => {
  const [first, last] = chosen();
  if (anchor !== last) anchor = first;
  const moving = anchor === first ? last : first;
  const targets = {
    ArrowLeft: first < 0 ? windows.length - 1 : moving - 1,
    ArrowRight: first < 0 ? windows.length - 1 : moving + 1,
    ArrowUp: windows.findLastIndex((window, i) => window.unusual && (first < 0 || i < moving)),
    ArrowDown: windows.findIndex((window, i) => window.unusual && i > moving),
    Home: 0,
    End: windows.length - 1,
  };
  if (event.key === "Escape") choose({});
  if (!(event.key in targets) || event.altKey || event.metaKey) return;
  event.preventDefault();
  if (!windows[targets[event.key]]) return;
  if (!event.shiftKey || first < 0) anchor = targets[event.key];
  pick(targets[event.key], anchor, first >= 0);
};
$("all-time").onclick = () => choose({});
$("newest").onclick = () => choose({ at: "newest" });
for (const [id, step] of [["earlier", -1], ["later", 1]]) {
  $(id).onclick = () => pick(chosen()[0] < 0 ? windows.length - 1 : chosen()[step < 0 ? 0 : 1] + step);
}
$("unusual").onclick = ({ target }) => pick(windows.findIndex(({ start }) => start === target.dataset.start));
