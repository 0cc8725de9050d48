// One incident: what happened, its series beside what was expected, what its key touched, and its findings.

import { request } from "./api.js";
import { useAnswer } from "./asking.js";
import { FindingList } from "./findings.js";
import { number, timeOf, timeRange } from "./format.js";
import { IgnoreDialog } from "./ignoring.js";
import { Actions, Note, span, State } from "./incidents.js";
import { Touched } from "./key.js";
import { link } from "./place.js";
import { Band, Plot } from "./plot.js";
import { Awaited, Card, html, Judged, Key, Refusal, useState, visible } from "./ui.js";

const GONE = "Its windows are no longer kept.";

function titleOf({ measure, is_of_keys: isOfKeys }, { keys }) {
  if (measure === "score") return "The score of its windows";
  return `${!isOfKeys ? "The stream's" : keys.length > 1 && measure === "partners" ? "Its main keys'" : "Its"} ${measure}`;
}

function Course({ incident, matrix, series, range }) {
  const seconds = matrix.window;
  const { start, values, measure, expected } = series;
  const starts = values.map((_, i) => start + i * seconds);
  const extent = [start, start + values.length * seconds];
  const level = measure === "score" ? "a finding" : "expected at its start";
  const lines = [
    { values, label: measure, hue: "accent", style: "bars" },
    { values: values.map(() => expected), label: level, hue: "doubt", style: "level" },
  ];
  const describe = (i) => `${timeRange(starts[i], starts[i] + seconds)}: ${values[i] === null ? "not known" : number(values[i], 4)}; ${level}: ${number(expected, 2)}`;
  return html`
    <div id="course" class="stack">
      <h3>${titleOf(series, incident)}</h3>
      <${Plot} isTime mayBeLogarithmic=${incident.type !== "drop"} height=${270} label="The incident's series" xs=${starts.map((time) => time + seconds / 2)}
        span=${extent} series=${lines} describe=${describe}>
        <${Band} of=${range} within=${extent} />
      <//>
    </div>`;
}

function Evidence({ incident, matrix, now }) {
  const ask = (signal) => request(`dashboard/series/${incident.id}`, { signal });
  const { value, error } = useAnswer(ask, { stamp: `${matrix.version}/${matrix.unjudged}/${incident.summary}`, every: 10_000 });
  const [series, seconds, start] = [value?.series, matrix.window, timeOf(incident.start)];
  const range = { start, end: Math.max(Math.ceil((incident.end ? timeOf(incident.end) : now) / seconds) * seconds, start + seconds) };
  if (!series) return html`<${Awaited} error=${error} />`;
  if (!series.values.length || series.start >= range.end) return html`<p class="muted">${GONE}</p>`;
  const { side, key } = incident;
  const kept = { ...range, start: Math.max(range.start, series.start) };
  return html`
    <div class=${key === null ? "" : "columns"}>
      <${Course} ...${{ incident, matrix, series, range }} />
      ${key !== null && html`<${Touched} key=${side + key} name=${`${key}`} chosen=${kept} first=${8} ...${{ matrix, side }} />`}
    </div>`;
}

export function IncidentPage({ id, service }) {
  const [changes, setChanges] = useState(0);
  const [isIgnoring, setIgnoring] = useState(false);
  const ask = (signal) => request(`incidents/${encodeURIComponent(id)}`, { signal });
  const { value: incident, error } = useAnswer(ask, { extent: `${changes}/${service.outdated}`, every: 2000 });
  const matrix = incident && service.matrices.find(({ name }) => name === incident.matrix);
  if (!matrix) return html`<div id="missing" class="card"><${Awaited} error=${error} /><a href="#">See all incidents</a></div>`;

  const onChange = () => {
    setChanges((count) => count + 1);
    return service.refresh();
  };
  const { type, key, side, keys, start, score, summary, verdict, withdrawn } = incident;
  const findings = incident.findings.map((one) => ({ ...one, matrix: matrix.name }));
  return html`
    <div id="incident" class="stack">
      <div class="row">
        <${State} of=${incident} />
        <small>
          ${type} in <a href=${link({ name: matrix.name, at: start, ...(key !== null && { [side]: key }) })}>${matrix.name}</a>${" · "}
          ${span(incident, service.now)} · score ${number(score, 3)}${verdict && ` · judged ${verdict}`}
        </small>
      </div>
      <${Judged} isOutdated=${matrix.outdated}><h1>${visible(summary)}</h1><//>
      <${Refusal} error=${error ?? matrix.error} />
      <${Note} of=${incident} />
      ${service.mayWrite && html`
        <${Actions} ...${{ incident, onChange }}>
          ${keys.length > 0 && !withdrawn && html`<button id="ignore" onClick=${() => setIgnoring(true)}>Ignore…</button>`}
        <//>`}
    </div>
    ${isIgnoring && html`<${IgnoreDialog} matrix=${matrix.name} ...${{ side, keys, onChange }} onClose=${() => setIgnoring(false)} />`}
    ${!matrix.error && html`<section id="evidence" class="card"><${Evidence} now=${service.now} ...${{ incident, matrix }} /></section>`}
    <${Card} id="findings" title=${withdrawn ? "Its findings, which have been withdrawn" : "Its findings"}>
      <${FindingList} findings=${findings} now=${service.now} />
      ${keys.length > 1 && html`
        <div id="group" class="row chips">
          <small>${side}s</small>
          ${keys.map((one) => html`<a href=${link({ name: matrix.name, at: start, [side]: one })}><${Key} of=${one} /></a>`)}
        </div>`}
    <//>`;
}
