// Incidents as a list, with the controls by which a person handles one.

import { request } from "./api.js";
import { useAnswer } from "./asking.js";
import { ago, brief, counted, number, timeOf, timeRange, whole } from "./format.js";
import { link } from "./place.js";
import { announceError, Awaited, Card, Dialog, html, Judged, Refusal, useAttempt, useState, visible } from "./ui.js";

const RESOLVED = 5; // that are listed at first

const patch = (incident, json) => request(`incidents/${incident.id}`, { method: "PATCH", json });

export const span = ({ start, end }, now) =>
  end ? timeRange(timeOf(start), timeOf(end)) : `since ${brief(timeOf(start))} UTC, ${ago(now - timeOf(start))}`;

export const State = ({ of: { state, withdrawn } }) => html`<span class="tag state ${state}">${withdrawn ? "withdrawn" : state}</span>`;

export const Note = ({ of: { note } }) => note && html`<p class="note">${note.split(/\r?\n/).map(visible).join("\n")}</p>`;

function NoteDialog({ incident, onChange, onClose }) {
  const [text, setText] = useState(incident.note ?? "");
  const { error, isBusy, attempt } = useAttempt(async () => {
    await patch(incident, { note: text.trim() || null });
    onChange();
    onClose();
  });
  const actions = html`<button type="button" onClick=${onClose}>Cancel</button><button class="primary" aria-disabled=${isBusy}>Save</button>`;
  return html`
    <${Dialog} id="note" title="A note on this incident" notice=${html`<${Refusal} error=${error} />`} onSubmit=${attempt} ...${{ actions, onClose }}>
      <p class="muted">${visible(incident.summary)}</p>
      <textarea name="note" aria-label="Note" rows="4" maxlength="4000" autofocus value=${text} onInput=${({ target }) => setText(target.value)}></textarea>
    <//>`;
}

/** `onChange` is called after each attempt, since a refusal means that the incident has changed in another way. */
export function Actions({ incident, onChange, children }) {
  const [isNoting, setNoting] = useState(false);
  const set = (json) => () => patch(incident, json).catch(announceError).then(onChange);
  const judge = (verdict, label) => html`
    <button aria-pressed=${incident.verdict === verdict} onClick=${set({ verdict: incident.verdict === verdict ? null : verdict })}>${label}</button>`;
  return html`
    <div class="row handling">
      ${incident.state === "open" && html`<button class="primary" onClick=${set({ state: "acknowledged" })}>Acknowledge</button>`}
      ${incident.state !== "resolved" && html`<button onClick=${set({ state: "resolved" })}>Resolve</button>`}
      <div class="group" role="group" aria-label="Verdict">${judge("real", "Real")}${judge("noise", "Noise")}</div>
      <button onClick=${() => setNoting(true)}>Note…</button>
      ${children}
      ${isNoting && html`<${NoteDialog} ...${{ incident, onChange }} onClose=${() => setNoting(false)} />`}
    </div>`;
}

function Line({ incident, service, namesMatrix, onChange }) {
  const { id, matrix, type, summary, score, findings, verdict } = incident;
  const facts = [span(incident, service.now), type, `score ${number(score, 3)}`, findings > 1 && counted(findings, "finding"), verdict && `judged ${verdict}`];
  return html`
    <li>
      <${State} of=${incident} />
      <a href=${link({ name: matrix, incident: id })}>
        <span class="sentence">${visible(summary)}</span>
        <small>${namesMatrix && html`<b>${matrix}</b> · `}${facts.filter(Boolean).join(" · ")}</small>
      </a>
      <${Note} of=${incident} />
      ${service.mayWrite && html`<${Actions} ...${{ incident, onChange }} />`}
    </li>`;
}

function tallied({ all, real, noise }) {
  const judged = real + noise ? `${whole(real)} judged real, ${whole(noise)} noise` : "none judged yet";
  return all > 0 && html`<small id="tally">${counted(all, "incident")}: ${judged}</small>`;
}

/** The unresolved incidents of one matrix or of all, and then the newest resolved ones. */
export function Incidents({ service, matrix }) {
  const [limit, setLimit] = useState(matrix ? 0 : RESOLVED);
  const [changes, setChanges] = useState(0);
  const ask = (signal) => request("dashboard/incidents", { params: { matrix, limit: limit || 1 }, signal });
  const { value, error } = useAnswer(ask, { extent: `${limit}/${changes}/${service.outdated}`, every: 2000 });
  const onChange = () => {
    setChanges((count) => count + 1);
    service.refresh();
  };
  // Acknowledging one does not move it, so the next click still lands on it.
  const sorted = (value?.incidents ?? []).toSorted((one, other) => other.start.localeCompare(one.start) || one.id.localeCompare(other.id));
  const [unresolved, resolved] = [false, true].map((wanted) => sorted.filter(({ state }) => (state === "resolved") === wanted));
  const shown = [...unresolved, ...resolved.slice(0, limit)];
  if (matrix && !sorted.length && !error) return null;
  return html`
    <${Card} id="incidents" title="Incidents" aside=${value?.tally && tallied(value.tally)}>
      ${(!value || error) && html`<${Awaited} error=${error} />`}
      ${value && !unresolved.length && html`<p class="muted">None is open.</p>`}
      ${shown.length > 0 && html`
        <${Judged} isOutdated=${unresolved.some((one) => service.outdated.includes(one.matrix))}>
          <ul class="incidents">
            ${shown.map((incident) => html`<${Line} key=${incident.id} namesMatrix=${!matrix} ...${{ incident, service, onChange }} />`)}
          </ul>
        <//>`}
      ${(value?.more || resolved.length > limit) && limit < 1000 && html`
        <button onClick=${() => setLimit(4 * limit || RESOLVED)}>Show ${limit ? "older" : "resolved"} ones</button>`}
    <//>`;
}
