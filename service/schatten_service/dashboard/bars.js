// The bars of a timeline with their marks, and the choice of a window or a range on them, by pointer or by keys.

import { brief, counted, number, timeRange } from "./format.js";
import { Band, nearest, percentOf, Plot, valueAt } from "./plot.js";
import { html, useRef, useState } from "./ui.js";

const SNAP = 8; // pixels within which a click on a thin bar means the marked window beside it
const DRAG = 6; // pixels that a pointer must move to choose a range
const CROWDED = matchMedia("(pointer: coarse)").matches ? 32 : 20; // pixels: marks that are closer than this become one

const middle = ({ start, end }) => (start + end) / 2;

/** Joins marks that would overlap. Each has a range, and the count of the unusual windows in it. */
function spaced(marks, least) {
  const groups = [];
  for (const mark of marks) {
    const last = groups.at(-1);
    if (last && middle(mark) - middle(last) < least) Object.assign(last, { end: mark.end, count: last.count + mark.count });
    else groups.push({ ...mark });
  }
  return groups;
}

/** Draws the bars and handles selection. `choose(range, step)` and `zoom(factor)` are callbacks from the timeline. */
export function Bars({ chart, seconds, series, chosen, choose, zoom, ...plot }) {
  const [drag, setDrag] = useState();
  const [pressed, anchor] = [useRef(), useRef()];
  const { origin, step, windows } = chart;
  const span = [origin, origin + step * windows.length];
  const bar = (i) => ({ start: origin + i * step, end: origin + (i + 1) * step });
  const barAt = (time) => bar(Math.min(Math.floor((time - origin) / step), windows.length - 1));
  const filled = [...windows.keys()].filter((i) => windows[i]).map(bar);
  const marks = chart.marks.map(({ start, count }) => ({ ...(count > 1 ? barAt(start) : { start, end: start + seconds }), count }));
  const joined = (one, other) => ({ start: Math.min(one.start, other.start), end: Math.max(one.end, other.end) });

  function clickedRange(event) {
    const time = valueAt(event, span);
    const perPixel = (span[1] - span[0]) / event.currentTarget.clientWidth;
    const distance = (range) => Math.abs(middle(range) - time);
    const mark = nearest(marks, distance);
    return mark && distance(mark) <= SNAP * perPixel ? mark : nearest(filled, distance);
  }

  function onPointerDown(event) {
    if (event.button || event.target !== event.currentTarget) return;
    pressed.current = { x: event.clientX, bar: barAt(valueAt(event, span)) };
    event.currentTarget.setPointerCapture(event.pointerId);
  }

  const dragged = (event) =>
    pressed.current && Math.abs(event.clientX - pressed.current.x) > DRAG ? joined(pressed.current.bar, barAt(valueAt(event, span))) : null;

  function onPointerUp(event) {
    const range = pressed.current && event.type === "pointerup" && (dragged(event) ?? clickedRange(event));
    if (range) choose(event.shiftKey && chosen ? joined(chosen, range) : range);
    pressed.current = anchor.current = null;
    setDrag();
  }

  function onKeyDown(event) {
    if (event.altKey || event.metaKey || event.ctrlKey) return;
    const moving = (chosen && anchor.current?.moving) ?? chosen;
    const beside = (starts, length) => (moving ? starts.map((start) => ({ start, end: start + length })) : []);
    const widened = (ranges, [earlier, later], length) => [...beside(earlier, length), ...ranges, ...beside(later, length)];
    const [allBars, allMarks] = [widened(filled, chart.bars_beside, step), widened(marks, chart.marks_beside, seconds)];
    const before = (ranges) => ranges.findLast(({ end }) => !moving || end <= moving.start);
    const after = (ranges) => ranges.find(({ start }) => !moving || start >= moving.end);
    const moves = { ArrowLeft: before(allBars), ArrowRight: after(allBars), ArrowUp: before(allMarks), ArrowDown: after(allMarks), Home: filled[0], End: filled.at(-1) };
    const others = { Escape: () => choose(null), "+": () => zoom(0.5), "=": () => zoom(0.5), "-": () => zoom(2) };
    if (!(event.key in moves || event.key in others)) return;
    event.preventDefault();
    const target = moves[event.key];
    anchor.current = event.shiftKey && chosen && target ? { fixed: anchor.current?.fixed ?? chosen, moving: target } : null;
    if (target) choose(anchor.current ? joined(anchor.current.fixed, target) : target, target);
    others[event.key]?.();
  }

  function describe(i) {
    const figure = ({ name, label, values }) => (name === "changed" ? label : `${label} ${number(values[i], 4)}`);
    const values = series.filter(({ values }) => values[i] !== null).map(figure).join(", ") || "not known yet";
    const ofMany = `${counted(chart.totals[i], "update")} in ${counted(windows[i], "window")}; the ${series[0].name === "effective_rank" ? "lowest" : "highest"} has `;
    return `${timeRange(bar(i).start, bar(i).end)}: ${windows[i] ? `${windows[i] > 1 ? ofMany : ""}${values}` : "no updates"}`;
  }

  const shown = drag ?? chosen;
  const layer = {
    role: "slider",
    tabindex: 0,
    "aria-valuemin": span[0],
    "aria-valuemax": span[1],
    "aria-valuenow": chosen?.start ?? span[0],
    "aria-valuetext": chosen ? timeRange(chosen.start, chosen.end) : "All time",
    "aria-describedby": "timeline-help",
    onPointerDown,
    onPointerMove: (event) => setDrag(dragged(event)),
    onPointerUp,
    onPointerCancel: onPointerUp,
    onKeyDown,
    onBlur: () => (anchor.current = null),
  };
  const mark = (range) => {
    const name = range.count > 1 ? `${counted(range.count, "unusual window")} from ${brief(range.start)}` : `Unusual: ${brief(range.start)}`;
    return html`
      <button key=${range.start} class="mark" tabindex="-1" title=${name} aria-label=${name} style=${{ left: `${percentOf(middle(range), span)}%` }}
        onClick=${() => choose(range)}>${range.count > 1 ? (range.count > 9 ? "+" : range.count) : ""}</button>`;
  };
  return html`
    <${Plot} isTime xs=${windows.map((_, i) => middle(bar(i)))} ...${{ series, span, describe, layer, ...plot }}
      marksFor=${(pixels) => spaced(marks, (CROWDED * (span[1] - span[0])) / pixels).map(mark)}>
      ${shown && shown.end > span[0] && shown.start < span[1] && html`<${Band} of=${shown} within=${span} />`}
    <//>`;
}
