// The first screen: the incidents and the recent findings of all matrices, and what is wrong with the service.

import { request, token } from "./api.js";
import { useAnswer } from "./asking.js";
import { FindingList } from "./findings.js";
import { ago, compact, counted, whole } from "./format.js";
import { Incidents } from "./incidents.js";
import { among, go, link } from "./place.js";
import { Awaited, Card, Choice, html, Judged, Table, useState, visible } from "./ui.js";

const TYPES = [["", "all"], ["reach"], ["volume"], ["drop"], ["drift"], ["norm"]];
const PAGE = 50;
const BEHIND = 5; // windows without a verdict, which is more than a live stream has between two passes

const Tile = ({ label, value, tone }) => html`<div class="tile"><small>${label}</small><strong class=${tone}>${value}</strong></div>`;

function FirstSteps({ mayWrite }) {
  const url = new URL("v1/matrices/first", location).href;
  const curl = token.get() ? 'curl -H "Authorization: Bearer $SCHATTEN_TOKEN"' : "curl";
  const commands = [`-X PUT ${url}`, `${url}/updates -d '{"updates": [[0, 0, 3], [1, 1, 4]]}'`, `'${url}/schatten?p=2'`];
  return html`
    <${Card} id="empty" title="No matrices yet">
      <p>Create one, add some updates and ask for a norm.${mayWrite && " Or drop a log, an edge list or a file of vectors on this page."}</p>
      <pre id="commands" tabindex="0">${commands.map((rest) => `${curl} ${rest}`).join("\n")}</pre>
    <//>`;
}

function Faults({ matrices, stopped, failing_receivers: receivers }) {
  const faults = [
    ...matrices.filter(({ error }) => error).map(({ name, error }) => [name, error]),
    ...stopped.map(({ matrix, source, error }) => [matrix, `the source ${source}: ${error}`]),
    ...Object.entries(receivers).map(([receiver, cause]) => [null, `Notices wait for ${receiver}: ${cause}`]),
  ];
  return faults.length > 0 && html`
    <${Card} id="faults" title="Needs attention">
      ${faults.map(([name, text]) => html`<p class="refusal">${name && html`<a href=${link({ name })}>${name}</a>: `}${visible(text)}</p>`)}
    <//>`;
}

function Latest({ matrices, outdated, now, place }) {
  const type = among(place.type, TYPES.map(([one]) => one));
  const [limit, setLimit] = useState(PAGE);
  const ask = (signal) => request("dashboard/findings", { params: { type: type || null, limit }, signal });
  const { value: listed, error } = useAnswer(ask, { question: type, extent: `${limit}/${outdated}`, every: 2000 });
  const behind = matrices.filter(({ unjudged, error }) => unjudged > BEHIND && !error).length;
  const nothing = matrices.some(({ window }) => window)
    ? `Nothing ${type ? "of this type " : ""}has been found${behind ? " so far" : ""}. A matrix needs 24 windows before it can have a finding.`
    : "No matrix has windows, and findings compare one window with those before it.";
  const choose = (chosen) => {
    go({ type: chosen || null });
    setLimit(PAGE);
  };
  return html`
    <${Card} id="findings" title="Findings" aside=${html`<${Choice} inline id="type" label="Type" value=${type} onValue=${choose} options=${TYPES} />`}>
      ${behind > 0 && html`<p class="muted">The windows of ${whole(behind)} ${behind > 1 ? "matrices" : "matrix"} are still being judged.</p>`}
      ${(!listed || error) && html`<${Awaited} error=${error} />`}
      ${listed && html`
        <${Judged} isOutdated=${listed.findings.some(({ matrix }) => outdated.includes(matrix))}>
          ${listed.findings.length ? html`<${FindingList} findings=${listed.findings} now=${now} namesMatrix />` : html`<p class="muted">${nothing}</p>`}
        <//>`}
      ${listed?.more && limit < 40 * PAGE && html`<button onClick=${() => setLimit(limit + PAGE)}>Show older ones</button>`}
    <//>`;
}

export function Home({ service, place }) {
  const { matrices, workers, copied, now, rate, open } = service;
  return html`
    <h1>What happened lately</h1>
    <div class="tiles">
      <${Tile} label="Open incidents" value=${whole(open)} tone=${open ? "alarm" : ""} />
      <${Tile} label="Updates a second" value=${compact(rate)} />
      <${Tile} label="Matrices" value=${whole(matrices.length)} />
      <${Tile} label="Last backup" value=${copied ? ago(now - copied) : "never"} />
    </div>
    <${Faults} ...${service} />
    ${matrices.length ? html`<${Incidents} service=${service} /><${Latest} ...${service} place=${place} />` : html`<${FirstSteps} ...${service} />`}
    <${Card} id="workers" title=${counted(workers.length, "worker")}>
      <${Table} heads=${["address", "process", "updates"]} rows=${workers.map(([address, pid, updates]) => [address, pid, whole(updates)])} />
    <//>`;
}
