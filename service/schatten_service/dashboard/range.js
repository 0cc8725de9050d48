// The fields for the start and the end of a range of windows.

import { brief, timeNear } from "./format.js";
import { html, Refusal, useLayoutEffect, useState } from "./ui.js";

export function RangeFields({ place, chosen, chart, onRange }) {
  const own = () => (chosen ? [brief(chosen.start), brief(chosen.end)] : ["", ""]);
  const [texts, setTexts] = useState(own);
  const [fault, setFault] = useState();
  useLayoutEffect(() => {
    if (place.at === "newest" && document.activeElement.closest("#range")) return; // a new window does not undo typing
    setTexts(own());
    setFault();
  }, [chosen?.start, chosen?.end, place.start, place.end, place.from, place.to]);

  function submit(event) {
    event.preventDefault();
    const [start, end] = texts.map((text, i) => (text.trim() ? timeNear(text.trim(), chart.newest) : [chart.first, chart.last][i]));
    const wrong = Number.isNaN(start + end) ? `Write a time as ${brief(chart.first)}, which is in UTC.` : end <= start && "The end must come after the start.";
    setFault(wrong);
    if (!wrong) onRange({ start, end });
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
