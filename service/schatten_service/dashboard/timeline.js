// A matrix's history: what is drawn, the zoom, and a caption that says what is left out.

import { Bars } from "./bars.js";
import { counted, iso, isoRange, roughly, timeRange, whole } from "./format.js";
import { among, go } from "./place.js";
import { RangeFields } from "./range.js";
import { Awaited, Card, Choice, html, Refusal } from "./ui.js";

const MEASURES = {
  norms: [["frobenius", "Frobenius norm", "pale"], ["top", "largest singular value", "accent"]],
  updates: [["updates", "updates", "accent"]],
  score: [["score", "score", "accent"]],
  "effective rank": [["effective_rank", "effective rank", "accent"]],
};
const UNUSUAL = 4; // the score above which there is a finding
const DRIFT = [["score", `drift score: above ${UNUSUAL} is a finding`, "accent"]];
const CHANGED = ["changed", "still changed", "doubt"];
const FEWEST = 10; // windows that a zoom shows
const NO_CHOICE = { at: null, start: null, end: null, row: null, col: null, history: null };

function caption(chart, seconds) {
  const { count, shown, start, end, step, ahead, unjudged, unmeasured } = chart;
  const unusual = chart.marks.reduce((sum, mark) => sum + mark.count, 0);
  const elsewhere = chart.unusual - unusual;
  const extent = shown === count ? `${count > 1 ? "All " : ""}${counted(count, "window")}` : `${whole(shown)} of ${counted(count, "window")}`;
  return [
    `${extent}, ${timeRange(start, end)}; ${whole(unusual)} unusual${unjudged > 2 ? " so far" : ""}${elsewhere ? `, and ${whole(elsewhere)} outside this view` : ""}.`,
    step > seconds && `A bar spans about ${roughly(step)}, and shows its most extreme window.`,
    ahead > 0 && `${counted(ahead, "window")} ${ahead > 1 ? "lie" : "lies"} in the future.`,
    unjudged > 2 && `${counted(unjudged, "window")} still to be judged.`,
    unmeasured > 2 && `${counted(unmeasured, "window")} still to be measured.`,
  ].filter(Boolean).join(" ");
}

/** `answer` has the chart. While another part of it is on its way, the earlier one stays, dimmed. */
export function Timeline({ answer, seconds, holdsRows, place, chosen }) {
  const measures = holdsRows ? ["effective rank", "norms", "updates"] : ["norms", "updates", "score"];
  const measure = among(place.show, measures);
  const chart = answer.value ?? answer.earlier;
  if (!chart?.count) {
    return html`
      <${Card} id="timeline" title="Timeline">
        ${answer.value ? html`<p class="muted">No window has had an update yet.</p>` : html`<${Awaited} error=${answer.error} />`}
      <//>`;
  }

  const follows = place.at === "newest";
  const [length, middle] = [chart.end - chart.start, (chart.start + chart.end) / 2];
  /** A view that reaches the last window grows with the stream. Under Newest, one that is zoomed in slides instead. */
  const view = (start, end) => ({ from: iso(start), to: end === chart.last && !(follows && start > chart.first) ? null : iso(end) });
  function around(middle, length) {
    const own = Math.min(Math.max(Math.ceil(length / seconds), FEWEST) * seconds, chart.last - chart.first);
    const start = Math.min(Math.max(Math.round((middle - own / 2) / seconds) * seconds, chart.first), chart.last - own);
    return view(start, start + own);
  }
  const show = (middle, length) => go(around(middle, length), "zoom");
  const held = place.at && chart.shown < chart.count ? view(chart.start, chart.end) : {}; // so that a choice does not move the view
  /** A key moves the choice to a `step`, and the view follows that. */
  function choose(range, step) {
    const isOutside = step && (step.end <= chart.start || step.start >= chart.end);
    go({ ...NO_CHOICE, ...(isOutside ? around(step.start, length) : held), ...isoRange(range) }, step && "keys");
  }
  const isInView = chosen && chosen.start < chart.end && chosen.end > chart.start;
  const zoom = (factor) => show(isInView ? (chosen.start + chosen.end) / 2 : middle, factor * length);
  const onRange = ({ start, end }) => go({ ...NO_CHOICE, ...isoRange({ start, end }), ...view(Math.max(start, Math.min(chart.first, end - 1)), end) });

  const isChanged = chart.changed.some(Boolean);
  const columns = { ...chart, changed: chart.changed.map((is) => (is ? UNUSUAL : null)) };
  const bars = (measures, more) => {
    const series = measures.map(([name, label, hue]) => ({ name, values: columns[name], label, hue, style: "bars" }));
    return html`<${Bars} ...${{ chart, seconds, series, chosen, choose, zoom, ...more }} />`;
  };
  const button = (id, label, text, onClick, more) => html`<button id=${id} title=${label} aria-label=${label} onClick=${onClick} ...${more}>${text}</button>`;
  const tools = html`
    <${Choice} inline label="Show" id="measure" value=${measure} onValue=${(show) => go({ show })} options=${measures.map((name) => [name])} />
    <div class="group">
      ${button("earlier", "Move to earlier times", "‹", () => show(middle - length / 2, length), { disabled: follows })}
      ${button("zoom-out", "Zoom out", "−", () => zoom(2))}
      ${button("zoom-in", "Zoom in", "+", () => zoom(0.5))}
      ${button("later", "Move to later times", "›", () => show(middle + length / 2, length), { disabled: follows })}
    </div>
    <div class="group">
      <button id="newest" title="Follow the newest window" aria-pressed=${follows}
        onClick=${() => go({ ...NO_CHOICE, from: null, to: null, at: "newest" })}>Newest</button>
      <button id="all-time" aria-pressed=${!chosen && !place.at && !place.from}
        onClick=${() => go({ ...NO_CHOICE, from: null, to: null })}>All time</button>
    </div>`;
  const isZoomedToChoice = chosen?.start <= chart.start && chosen.end >= chart.end;
  return html`
    <${Card} id="timeline" title="Timeline" aside=${tools}>
      <${Refusal} error=${answer.error} />
      <div class=${answer.value && !answer.error ? "stack" : "stack old"}>
        ${bars(MEASURES[measure], { height: 190, label: "Windows", mayBeLogarithmic: measure !== "score" })}
        ${holdsRows && bars(isChanged ? [CHANGED, ...DRIFT] : DRIFT, { height: 120, label: "Windows, by their drift", atLeast: UNUSUAL + 1 })}
        ${isChanged && html`
          <p id="changed" class="doubt">A change lasted so long that it became the normal. Where it is still changed, a low score does not mean that the rows have gone back.</p>`}
        <p id="extent" class="muted">
          ${caption(chart, seconds)}${" "}
          ${chart.shown < chart.count && html`<button id="whole" class="link" onClick=${() => go(view(chart.first, chart.last))}>Show every window</button>`}${" "}
          ${chosen && chosen.end - chosen.start > seconds && !isZoomedToChoice && html`
            <button id="to-choice" class="link" onClick=${() => go(view(chosen.start, chosen.end))}>Zoom to the choice</button>`}
        </p>
      </div>
      <${RangeFields} ...${{ place, chosen, chart, onRange }} />
      <small id="timeline-help">
        Click a bar or a mark, or drag over several. ← → move, with Shift to extend; ↑ ↓ go to the marks; + − zoom; Esc chooses all time.
      </small>
    <//>`;
}
