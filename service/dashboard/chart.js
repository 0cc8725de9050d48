// A curve of estimates inside the band of their intervals.

import { compact, element, figures, number } from "./view.js";

const HEIGHT = 230;
const MARGIN = { left: 50, right: 14, top: 14, bottom: 24 };

function ticks(low, high, count, least = 0) {
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(least, power * [1, 2, 5, 10].find((factor) => factor * power >= rough));
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** The vertical scale for these values, and its lines and labels. */
export function axis(values, most, width, height, margin) {
  const top = 1.05 * most || 1;
  // Past a hundredfold range, a linear axis would flatten all but the largest.
  const least = Math.min(...values);
  const decades = least > 0 && top > 100 * least ? ticks(Math.floor(Math.log10(least / 2)), Math.log10(top), 5, 1) : null;
  const bottom = decades ? 10 ** Math.floor(Math.log10(least / 2)) : 0;
  const share = (value) => (decades ? Math.log(Math.max(value, bottom) / bottom) / Math.log(top / bottom) : value / top);
  const y = (value) => height - margin.bottom - share(value) * (height - margin.top - margin.bottom);
  const short = (value) => (value >= 1e4 && value < 1e15 ? compact(value) : number(value, 3));
  const grid = (decades?.map((power) => 10 ** power) ?? ticks(0, top, 5)).flatMap((value) => [
    element("line", { class: "grid", x1: margin.left, x2: width - margin.right, y1: y(value), y2: y(value) }),
    element("text", { x: margin.left - 6, y: y(value) + 4, "text-anchor": "end" }, short(value)),
  ]);
  return { y, grid };
}

/** Each point is an answer with an `x`; `label` names an x. */
export function chart(points, width, label, title) {
  const [left, right] = [points[0].x, Math.max(points.at(-1).x, points[0].x + 1)];
  const x = (value) => MARGIN.left + ((value - left) / (right - left)) * (width - MARGIN.left - MARGIN.right);
  const { y, grid } = axis(points.map((point) => point.estimate), Math.max(...points.map((point) => point.upper)), width, HEIGHT, MARGIN);
  const trace = (some, end) => some.map((point) => `${x(point.x).toFixed(1)},${y(point[end]).toFixed(1)}`).join("L");
  const dot = (point) =>
    element("circle", { class: "dot", cx: x(point.x), cy: y(point.estimate), r: 2.5 },
      element("title", {}, `${label(point.x)}: ${figures(point).join(", ")}`));
  return element("svg", { width, height: HEIGHT, role: "img", "aria-label": title },
    ...grid,
    ...ticks(left, right, width / 90, 1).map((value) => element("text", { x: x(value), y: HEIGHT - 6, "text-anchor": "middle" }, label(value))),
    element("path", { class: "band", d: `M${trace(points, "upper")}L${trace(points.toReversed(), "lower")}Z` }),
    element("path", { class: "curve", d: `M${trace(points, "estimate")}` }),
    ...(points.length <= 60 ? points : points.slice(-1)).map(dot),
  );
}
