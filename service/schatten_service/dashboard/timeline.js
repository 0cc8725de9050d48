// A matrix's history: what is drawn, the zoom, the fields for a range, and a caption that says what is left out.

import { Bars } from "./bars.js";
import { brief, counted, iso, isoRange, roughly, timeRange, timeOf, whole } from "./format.js";
import { go } from "./place.js";
import { Awaited, Card, Choice, html, Refusal, useLayoutEffect, useState } from "./ui.js";

const MEASURES = {
  norms: [["frobenius", "Frobenius norm", "pale"], ["top", "largest singular value", "accent"]],
  updates: [["updates", "updates", "accent"]],
  score: [["score", "score", "accent"]],
  "effective rank": [["effective_rank", "effective rank", "accent"]],
};
const DRIFT = [["score", "drift score: above 4 is a finding", "accent"]];
const FEWEST = 10; // windows that a zoom shows
const NO_CHOICE = { at: null, start: null, end: null, row: null, col: null };

function caption(chart, seconds) {
  const { count, shown, start, end, step, ahead, unjudged, unmeasured } = chart;
  const unusual = chart.marks.reduce((sum, mark) => sum + mark.count, 0);
  const extent = shown === count ? `${count > 1 ? "All " : ""}${counted(count, "window")}` : `${whole(shown)} of ${counted(count, "window")}`;
  return [
    `${extent}, ${timeRange(start, end)}; ${whole(unusual)} unusual${unjudged > 2 ? " so far" : ""}.`,
    step > seconds && `A bar spans about ${roughly(step)}, and shows its most extreme window.`,
    ahead > 0 && `${counted(ahead, "window")} ${ahead > 1 ? "lie" : "lies"} in the future.`,
    unjudged > 2 && `${counted(unjudged, "window")} still to be judged.`,
    unmeasured > 2 && `${counted(unmeasured, "window")} still to be measured.`,
  ].filter(Boolean).join(" ");
}

function RangeFields({ chosen, chart, onRange }) {
  const own = () => (chosen ? [brief(chosen.start), brief(chosen.end)] : ["", ""]);
  const [texts, setTexts] = useState(own);
  const [fault, setFault] = useState();
  useLayoutEffect(() => {
    if (!document.activeElement.closest("#range")) setTexts(own());
    setFault();
  }, [chosen?.start, chosen?.end]);

  function submit(event) {
    event.preventDefault();
    const [start, end] = texts.map((text, i) => (text.trim() ? timeOf(text.trim()) : [chart.first, chart.last][i]));
    if (Number.isNaN(start + end)) setFault(`Write a time as ${brief(chart.first)}, which is in UTC.`);
    else if (end <= start) setFault("The end must come after the start.");
    else onRange({ start, end });
  }
  const field = (label, i) => html`
    <label class="inline">
      <span>${label}</span>
      <input name=${label.toLowerCase()} size="16" autocomplete="off" placeholder=${brief([chart.first, chart.last][i])} value=${texts[i]}
        onInput=${({ target }) => setTexts(texts.with(i, target.value))} />
    </label>`;
  return html`
    <form id="range" class="row" onSubmit=${submit}>${field("Start", 0)}${field("End", 1)}<small>UTC</small><button>Show</button></form>
    <${Refusal} error=${fault} />`;
}

/** `answer` has the chart. While another part of it is on its way, the earlier one stays, dimmed. */
export function Timeline({ answer, seconds, holdsRows, place, chosen }) {
  const [measure, setMeasure] = useState(holdsRows ? "effective rank" : "norms");
  const chart = answer.value ?? answer.earlier;
  if (!chart?.count) {
    return html`
      <${Card} id="timeline" title="Timeline">
        ${answer.value ? html`<p class="muted">No window has had an update yet.</p>` : html`<${Awaited} error=${answer.error} />`}
      <//>`;
  }

  const follows = place.at === "newest";
  const view = (start, end) => ({ from: iso(start), to: iso(end) });
  const held = place.at && chart.shown < chart.count ? view(chart.start, chart.end) : {}; // so that a choice does not move the view
  const choose = (range, isSmall) => go({ ...NO_CHOICE, ...held, ...isoRange(range) }, isSmall);
  function show(middle, length) {
    const own = Math.min(Math.max(length, FEWEST * seconds), chart.last - chart.first);
    const start = Math.floor(Math.min(Math.max(middle - own / 2, chart.first), chart.last - own));
    go(view(start, Math.ceil(start + own)), true);
  }
  const [length, middle] = [chart.end - chart.start, (chart.start + chart.end) / 2];
  const isInView = chosen && chosen.start < chart.end && chosen.end > chart.start;
  const zoom = (factor) => show(isInView ? (chosen.start + chosen.end) / 2 : middle, factor * length);
  const onRange = ({ start, end }) => go({ ...NO_CHOICE, ...isoRange({ start, end }), ...view(Math.max(start, Math.min(chart.first, end - 1)), end) });

  const bars = (measures, more) => {
    const series = measures.map(([name, label, hue]) => ({ values: chart[name], label, hue, style: "bars" }));
    return html`<${Bars} ...${{ chart, seconds, series, chosen, choose, zoom, ...more }} />`;
  };
  const button = (id, label, text, onClick, more) => html`<button id=${id} title=${label} aria-label=${label} onClick=${onClick} ...${more}>${text}</button>`;
  const measures = Object.keys(MEASURES).filter((name) => name !== (holdsRows ? "score" : "effective rank"));
  const tools = html`
    <${Choice} inline label="Show" id="measure" value=${measure} onValue=${setMeasure} options=${measures.map((name) => [name])} />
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
        ${holdsRows && bars(DRIFT, { height: 120, label: "Windows, by their drift", atLeast: 5 })}
        <p id="extent" class="muted">
          ${caption(chart, seconds)}${" "}
          ${chart.shown < chart.count && html`<button id="whole" class="link" onClick=${() => go({ ...view(chart.first, chart.last), ...(follows && NO_CHOICE) })}>Show every window</button>`}${" "}
          ${chosen && chosen.end - chosen.start > seconds && !isZoomedToChoice && html`
            <button id="to-choice" class="link" onClick=${() => go(view(chosen.start, chosen.end))}>Zoom to the choice</button>`}
        </p>
      </div>
      <${RangeFields} ...${{ chosen, chart, onRange }} />
      <small id="timeline-help">
        Click a bar or a mark, or drag over several. ← → move, with Shift to extend; ↑ ↓ go to the marks; + − zoom; Esc chooses all time.
      </small>
    <//>`;
}
