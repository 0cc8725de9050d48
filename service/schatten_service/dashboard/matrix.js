// One matrix, from the top down: its timeline, the findings of the chosen windows, the selected key, its incidents and the norms.

import { Answers } from "./answers.js";
import { matrixPath, request } from "./api.js";
import { useAnswer } from "./asking.js";
import { Finding, FindingList } from "./findings.js";
import { ago, brief, compact, counted, duration, iso, isoRange, timeNear, timeRange, timeOf, whole } from "./format.js";
import { Incidents } from "./incidents.js";
import { KeyPanel } from "./key.js";
import { link } from "./place.js";
import { Deletion, Settings } from "./settings.js";
import { Sources } from "./sources.js";
import { Timeline } from "./timeline.js";
import { announce, Awaited, Card, announceError, html, Judged, Refusal, useEffect, useState } from "./ui.js";

const TIMES = ["at", "start", "end", "from", "to"];
const LISTED = 20; // findings
const PIXELS_PER_BAR = 4;

function faultIn(place, newest) {
  const wrong = TIMES.find((name) => place[name] && `${name}=${place[name]}` !== "at=newest" && Number.isNaN(timeNear(place[name], newest)));
  const isReversed = (first, last) => place[first] && place[last] && timeOf(place[first]) >= timeOf(place[last]);
  return wrong ? `${wrong}=${place[wrong]} is not a time` : (isReversed("start", "end") || isReversed("from", "to")) && "a range ends before it starts";
}

function useChart(matrix, place) {
  const zoom = place.from ? { start: iso(timeOf(place.from)), end: place.to ? iso(timeOf(place.to)) : null } : {};
  const params = { ...zoom, around: place.at === "newest" ? "newest" : place.at && iso(timeOf(place.at)) };
  const bars = Math.round(Math.min(innerWidth, 1400) / PIXELS_PER_BAR);
  const ask = (signal) => request(`dashboard/chart/${matrix.name}`, { params: { ...params, bars }, signal, timeout: 10_000 });
  return useAnswer(matrix.window && !matrix.error ? ask : null, { question: params, stamp: `${matrix.version}/${matrix.unjudged}`, extent: matrix.outdated, every: 3000 });
}

/** The whole windows that the URL chooses: null for all time, or undefined while that is not known. */
function chosenBy(place, seconds, chart) {
  if (!seconds || !(place.at || place.start || place.end)) return null;
  if (place.at === "newest" && chart) return chart.newest === null || !chart.count ? null : { start: chart.newest, end: chart.newest + seconds };
  const first = place.at || place.start;
  const start = Math.floor((first ? timeOf(first) : chart?.first) / seconds) * seconds;
  const end = place.at ? start + seconds : Math.ceil((place.end ? timeOf(place.end) : chart?.last) / seconds) * seconds;
  return Number.isNaN(start + end) ? (chart ? null : undefined) : { start, end: Math.max(end, start + seconds) };
}

function metadata(matrix, info, now) {
  const shape = info.shape?.map((side) => (side === null ? "any" : whole(side))).join(" × ");
  return [
    info.kind === "rows" ? "whole rows" : info.kind !== "general" && info.kind,
    info.symmetric && "symmetric",
    info.keys === "text" ? "text keys" : (shape ?? "integer keys"),
    matrix.window && `windows of ${duration(matrix.window)}`,
    info.since && `kept since ${brief(timeOf(info.since))}`,
    counted(matrix.updates, "update", compact),
    matrix.updated && `updated ${ago(now - matrix.updated)}`,
  ].filter(Boolean).join(" · ");
}

function Heading({ matrix, info, service, onChange }) {
  const [dialog, setDialog] = useState();
  async function copy() {
    const name = `${matrix.name.slice(0, 110)}-${iso(Math.floor(service.now)).replace(/[-:Z]/g, "")}`;
    await request(matrixPath(name), { method: "PUT", json: { copy_of: matrix.name } });
    announce(`Its total is kept as ${name}.`, { action: ["Compare", () => (location.hash = link({ name: matrix.name, minus: name }))] });
  }
  const onClose = () => setDialog();
  return html`
    <div class="heading">
      <div>
        <h1 id="name">${matrix.name}</h1>
        <p id="metadata" class="muted">${info ? metadata(matrix, info, service.now) : "\u00a0"}</p>
      </div>
      <div class="row">
        ${!matrix.error && html`<button id="open-settings" disabled=${!info} onClick=${() => setDialog("settings")}>Settings</button>`}
        ${service.mayWrite && html`
          ${!matrix.error && html`<button id="copy" title="Keep its total, to compare with later" onClick=${() => copy().catch(announceError)}>Copy</button>`}
          <button id="delete" onClick=${() => setDialog("delete")}>Delete…</button>`}
      </div>
    </div>
    ${dialog === "settings" && html`<${Settings} ...${{ matrix, info, service, onChange, onClose }} />`}
    ${dialog === "delete" && html`<${Deletion} ...${{ matrix, service, onClose }} />`}`;
}

/** The bars that hold all the windows of a range, or null if some lie outside the chart. */
function barsOver(range, { count, first, last, start, end, origin, step }) {
  const [from, to] = [Math.max(range.start, first), Math.min(range.end, last)];
  if (!count || from >= to) return [];
  const low = Math.floor((from - origin) / step);
  return from < start || to > end ? null : Array.from({ length: Math.ceil((to - origin) / step) - low }, (_, i) => low + i);
}

/** Says why a time range has no findings: it may be empty or not judged yet, rather than normal. */
function whyNoFindings(chosen, chart, matrix) {
  if (matrix.unjudged > 2) return "Nothing so far: the windows are still being judged.";
  const bars = chosen && chart && barsOver(chosen, chart);
  if (bars?.every((bar) => !chart.windows[bar])) return "There were no updates.";
  if (bars?.every((bar) => chart.score[bar] === null)) return "It has no verdict yet. A window needs 24 before it.";
  if (!chosen && chart?.count && chart.last - chart.first <= 24 * matrix.window) return "None yet. A matrix needs 24 windows before it can have one.";
  return chosen?.end > chart?.settled ? "Nothing unusual so far; it may still be filling." : "Nothing unusual.";
}

function FindingsAndKey({ matrix, info, service, place, chosen, chart, changes, onChange }) {
  const [limit, setLimit] = useState(LISTED);
  const params = { matrix: matrix.name, limit, ...isoRange(chosen) };
  const ask = matrix.window && ((signal) => request("dashboard/findings", { params, signal }));
  const { value, error } = useAnswer(ask, { question: chosen, extent: `${limit}/${changes}/${matrix.outdated}`, every: 2000 });
  const isOneWindow = chosen?.end - chosen?.start === matrix.window;
  const culprit = isOneWindow && value?.findings.find(({ key }) => key !== null);
  const side = ["row", "col"].find((name) => name in place);
  const selectedKey = side ? { side, key: place[side] } : culprit && { side: culprit.side, key: `${culprit.key}` };
  const isSelected = (one) => one[`${selectedKey.side}s`].some((key) => `${key}` === selectedKey.key);
  const cause = chosen && selectedKey && value?.findings.find(isSelected);

  // On a phone the findings lie below the timeline. One who moves by keys must keep that in view.
  const toShow = value?.findings.length && chart && chosen && place.at !== "newest" ? `${chosen.start}/${chosen.end}` : null;
  useEffect(() => {
    if (toShow && !document.activeElement.matches("[role=slider]:focus-visible")) {
      document.querySelector(".finding, .findings li")?.scrollIntoView({ block: "nearest" });
    }
  }, [toShow]);

  const body = () =>
    !value.findings.length ? html`<p class="muted">${whyNoFindings(chosen, chart, matrix)}</p>`
    : isOneWindow ? value.findings.map((finding) => html`<${Finding} key=${`${finding.start}/${finding.type}/${finding.key}`} ...${{ finding, selectedKey }} />`)
    : html`<${FindingList} findings=${value.findings} now=${service.now} />`;
  return html`
    ${matrix.window && html`
      <${Card} id="findings" title=${html`Findings <span id="chosen" class="muted">${chosen ? timeRange(chosen.start, chosen.end) : "of all time"}</span>`}>
        ${(!value || error) && html`<${Awaited} error=${error} />`}
        ${value && html`<${Judged} isOutdated=${matrix.outdated}>${body()}<//>`}
        ${value?.more && limit < 2000 && html`<button onClick=${() => setLimit(4 * limit)}>Show older ones</button>`}
      <//>`}
    ${selectedKey && info.kind !== "rows" && html`
      <${KeyPanel} key=${selectedKey.side + selectedKey.key} side=${selectedKey.side} name=${selectedKey.key}
        ...${{ matrix, info, service, place, chosen, chart, cause, onChange }} follows=${place.at === "newest"} />`}`;
}

export function MatrixPage({ matrix, service, place: given }) {
  const [changes, setChanges] = useState(0);
  const described = useAnswer((signal) => request(matrixPath(matrix.name), { signal }), { question: changes, every: 10_000 });
  const info = described.value ?? described.earlier;
  const wrong = faultIn(given, matrix.newest);
  const place = wrong ? { ...given, ...Object.fromEntries(TIMES.map((name) => [name, undefined])) } : given;
  const answer = useChart(matrix, place);
  const chart = answer.value ?? answer.earlier;
  const asked = chosenBy(place, matrix.window, chart);
  const since = info?.since ? timeOf(info.since) : -Infinity;
  const isGone = asked?.end <= since;
  const chosen = asked && !isGone ? { ...asked, start: Math.max(asked.start, since) } : asked;
  const onChange = () => service.refresh().then(() => setChanges((count) => count + 1));
  const shared = { matrix, info, service, place, chosen, chart, changes, onChange };
  return html`
    <${Heading} ...${shared} />
    <${Refusal} error=${matrix.error} />
    <${Refusal} error=${wrong && `In this link ${wrong}, so all time is shown.`} />
    ${service.stopped.filter((one) => one.matrix === matrix.name).map(({ source, error }) => html`<${Refusal} error=${`The source ${source}: ${error}`} />`)}
    ${!info && html`<${Awaited} error=${described.error} />`}
    ${info && !matrix.error && html`
      ${matrix.window && html`<${Timeline} seconds=${matrix.window} holdsRows=${info.kind === "rows"} ...${{ answer, place, chosen }} />`}
      ${asked?.start < since && html`<p id="dropped" class="card">The windows before ${brief(since)} UTC are no longer kept.</p>`}
      ${chosen !== undefined && !isGone && html`<${FindingsAndKey} ...${shared} />`}
      ${matrix.window && html`<${Incidents} matrix=${matrix.name} service=${service} />`}
      ${chosen !== undefined && !isGone && html`<${Answers} ...${shared} />`}`}
    <${Sources} matrix=${matrix} />`;
}
