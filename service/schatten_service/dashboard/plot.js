// A chart by uPlot, under a layer of ordinary elements that takes the pointer and holds any marks.

import { compact, iso, number } from "./format.js";
import { html, useEvent, useLayoutEffect, useRef, useState } from "./ui.js";

const MARGIN = { top: 10, right: 22, bottom: 28, left: 52 };
const FLATTENING = 40; // times the median, at which the highest value would flatten the rest on a linear axis
const DARK = matchMedia("(prefers-color-scheme: dark)");
const DAY = 86400;
const TIME_STEPS = [
  ...[1, 5, 15, 30, 60, 300, 900, 1800, 3600, 10800, 21600, 43200],
  ...[1, 2, 3, 7, 15, 30, 90, 180, ...[1, 2, 5, 10, 25, 50, 100].map((years) => 365 * years)].map((days) => days * DAY),
];

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const short = (value) => (value === null ? "" : value >= 1e4 && value < 1e15 ? compact(value) : number(value, 4));

function timeLabel(time, step) {
  const date = (parts) => new Date(1000 * time).toLocaleDateString("en-GB", { ...parts, timeZone: "UTC" });
  if (step >= 28 * DAY) return date({ month: "short", year: "numeric" });
  return time % DAY === 0 ? date({ day: "numeric", month: "short" }) : iso(time).slice(11, step < 60 ? 19 : 16);
}

function callsForLogarithm(series) {
  const positive = series[0].values.filter((value) => value > 0).sort((a, b) => a - b);
  return positive.at(-1) > FLATTENING * positive[positive.length >> 1];
}

const STYLES = {
  bars: (hue) => ({ paths: uPlot.paths.bars({ size: [0.8, 48, 1] }), fill: hue, width: 0, points: { show: false } }),
  line: (hue) => ({ stroke: hue, width: 2, spanGaps: true, points: { size: 5, fill: hue, space: 9 } }),
  level: (hue) => ({ stroke: hue, width: 2, dash: [6, 4], points: { show: false } }),
  edge: () => ({ width: 0, stroke: "transparent", points: { show: false } }), // two of these in a row enclose a band
};

function optionsOf(latest, width, isLogarithmic) {
  const { height, series, isTime, xLabel } = latest.current;
  const axis = { stroke: colour("muted"), font: "12px system-ui", ticks: { show: false }, grid: { stroke: colour("line"), width: 1 } };
  const linear = (_, __, most) => [0, Math.max(1.08 * (most ?? 0), latest.current.atLeast ?? 0) || 1];
  const logarithmic = (_, least, most) => [10 ** Math.floor(Math.log10((least ?? 1) / 1.5)), 1.5 * (most ?? 1)];
  const edge = series.findIndex(({ style }) => style === "edge") + 1;
  const across = isTime
    ? { incrs: TIME_STEPS, values: (_, times, __, ___, step) => times.map((time) => timeLabel(time, step)) }
    : { incrs: [1, 2, 5, 10, 30, 60, 120, 300, 600], values: (_, places) => places.map(xLabel ?? String) };
  return {
    width,
    height,
    padding: [MARGIN.top, MARGIN.right, 0, 0],
    cursor: { show: false },
    legend: { show: false },
    tzDate: (time) => uPlot.tzDate(new Date(1000 * time), "Etc/UTC"),
    scales: {
      x: { time: !!isTime, range: () => latest.current.span },
      y: isLogarithmic ? { distr: 3, range: logarithmic } : { range: linear },
    },
    axes: [
      { ...axis, ...across, size: MARGIN.bottom, space: 76, grid: { show: false } },
      { ...axis, size: MARGIN.left, values: (_, values) => values.map(short), splits: isLogarithmic ? decades : evenSteps, filter: (_, values) => values },
    ],
    series: [{}, ...series.map(({ style, hue }) => STYLES[style](hue && colour(hue)))],
    bands: edge ? [{ series: [edge, edge + 1], fill: colour("wash") }] : [],
  };
}

/** uPlot's own steps stop at 10⁻³². */
function evenSteps(_, __, ___, most) {
  const power = 10 ** Math.floor(Math.log10(most / 4));
  const step = power * [1, 2, 5, 10].find((factor) => 4 * factor * power >= most);
  return Array.from({ length: Math.floor(most / step) + 1 }, (_, i) => i * step);
}

function decades(_, __, least, most) {
  const [first, last] = [Math.round(Math.log10(least)), Math.floor(Math.log10(most))];
  const step = Math.ceil((last - first + 1) / 5);
  return Array.from({ length: Math.floor((last - first) / step) + 1 }, (_, i) => 10 ** (first + i * step));
}

/** The position of a pointer along an element, as a value within `span`. */
export function valueAt({ clientX, currentTarget }, [start, end]) {
  const { left, width } = currentTarget.getBoundingClientRect();
  return start + (end - start) * Math.min(Math.max((clientX - left) / width, 0), 1);
}

export const nearest = (places, distance) => places.reduce((best, one) => (distance(one) < distance(best) ? one : best), places[0]);

/** Returns how far along a chart's span an x lies, from 0 to 100. */
export const percentOf = (x, [first, last]) => Math.min(Math.max((100 * (x - first)) / (last - first), 0), 100);

/** Marks a range of a chart whose x runs over `within`. It is a child of the Plot. */
export function Band({ of: { start, end }, within }) {
  return html`<div class="choice" style=${{ left: `${percentOf(start, within)}%`, right: `${100 - percentOf(end, within)}%` }}></div>`;
}

/**
 * Each of `series` has `values` for the `xs`, a `style`, and perhaps a `hue` and a `label`. `describe(i)` puts a point
 * into words, or returns nothing. `layer` has attributes for the element over the chart, and the children go into that,
 * with what `marksFor(pixels)` returns for its width.
 */
export function Plot(props) {
  const { xs, series, span, height, label, describe, layer, marksFor, children } = props;
  const [box, plot, latest] = [useRef(), useRef(), useRef()];
  const [width, setWidth] = useState(0);
  const [isDark, setDark] = useState(DARK.matches);
  const [pointed, setPointed] = useState();
  const isLogarithmic = props.mayBeLogarithmic && callsForLogarithm(series);
  const data = [xs, ...series.map(({ values }) => (isLogarithmic ? values.map((value) => (value > 0 ? value : null)) : values))];
  latest.current = props;

  useEvent(DARK, "change", () => setDark(DARK.matches));
  useLayoutEffect(() => {
    const watcher = new ResizeObserver(([{ contentRect }]) => setWidth(Math.floor(contentRect.width)));
    watcher.observe(box.current);
    return () => watcher.disconnect();
  }, []);
  useLayoutEffect(() => {
    const own = (plot.current = width > 100 ? new uPlot(optionsOf(latest, width, isLogarithmic), data, box.current) : null);
    return () => own?.destroy();
  }, [width, isDark, isLogarithmic, series.map(({ style, hue }) => style + hue).join()]);
  useLayoutEffect(() => plot.current?.setData(data), [JSON.stringify([data, span])]);

  const point = (event) => {
    const x = valueAt(event, span);
    setPointed(nearest([...xs.keys()], (i) => Math.abs(xs[i] - x)));
    layer?.onPointerMove?.(event);
  };
  return html`
    <figure>
      <div class="plot" style=${{ height }}>
        <div ref=${box} class="drawing"></div>
        <div class="layer" style=${MARGIN} role="img" aria-label=${label} ...${layer} onPointerMove=${point} onPointerLeave=${() => setPointed()}>
          ${children}
          ${width > 100 && marksFor?.(width - MARGIN.left - MARGIN.right)}
        </div>
      </div>
      <figcaption>
        ${(pointed < xs.length && describe(pointed)) || html`
          ${series.map(({ label, hue }) => label && html`<span class="legend" style=${{ "--hue": `var(--${hue})` }}>${label}</span>`)}
          ${isLogarithmic && html`<span>The scale is logarithmic.</span>`}`}
      </figcaption>
    </figure>`;
}
