// The norms of the chosen windows, their spectrum, and the keys behind it. Each answer is refreshed separately.

import { matrixPath, request } from "./api.js";
import { queueOf, useAnswer } from "./asking.js";
import { KeyLink } from "./findings.js";
import { ago, brief, figures, isoRange, number, timeRange } from "./format.js";
import { go } from "./place.js";
import { Band, Plot } from "./plot.js";
import { Awaited, Card, Choice, html, Refusal, useLayoutEffect, useState } from "./ui.js";

// The quick ones come first, since only a few are asked at a time.
const QUESTIONS = {
  "Frobenius norm": ["schatten", { p: 2 }],
  "Operator norm": ["schatten", { p: "inf" }],
  "Schatten-4": ["schatten", { p: 4 }],
  "Stable rank": ["stable-rank", {}],
  "Ky Fan 10": ["ky-fan", { k: 10 }],
  Rank: ["rank", {}],
  "Nuclear norm": ["schatten", { p: 1 }],
  "Effective rank": ["effective-rank", {}],
};
const OLD = 10_000; // milliseconds after which an answer that later batches have outdated is marked
const KEPT = 300; // points of the watched answer

const inTurn = queueOf(3);

/** Keeps one answer up to date. Under Newest, a request for the previous window may finish, and is labelled with that window. */
function useQuestion({ matrix, chosen, follows, minus }, route, own, other = minus) {
  const params = { minus: minus?.name, ...own, ...isoRange(chosen) };
  const ask = (signal) => inTurn(() => request(matrixPath(matrix.name, route), { params, signal })).then((reply) => ({ ...reply, chosen }));
  const stamp = JSON.stringify([matrix.version, other?.version, chosen]);
  const answer = useAnswer(ask, { question: [own, follows || chosen, other?.id], stamp });
  const age = performance.now() - answer.time;
  const old = !answer.value ? null
    : answer.value.chosen?.start !== chosen?.start ? `of ${answer.value.chosen ? brief(answer.value.chosen.start) : "all time"}`
    : (answer.error || (answer.stamp !== stamp && age > OLD)) && `as it was ${ago(age / 1000)}`;
  return { ...answer, old };
}

function Tile({ title, answer: { value, error, old }, isWatched, onClick }) {
  const [estimate, interval] = value ? figures(value) : error ? ["–", error.status === 422 ? "not answered" : "failed"] : ["…", "\u00a0"];
  return html`
    <button class="tile ${value?.note ? "wide" : ""} ${old ? "old" : ""}" data-name=${title} aria-pressed=${isWatched} onClick=${onClick}>
      <small>${title}</small><strong>${estimate}</strong><small>${old || interval}</small>
    </button>`;
}

/** `points` are answers, each with an `x`. */
function Estimates({ points, label, describe, ...plot }) {
  const column = (name) => points.map((point) => point[name]);
  const series = [
    { values: column("estimate"), style: "line", hue: "accent", label },
    { values: column("upper"), style: "edge" },
    { values: column("lower"), style: "edge", hue: "pale", label: "95% interval" },
  ];
  return html`<${Plot} height=${200} xs=${column("x")} describe=${(i) => `${describe(points[i].x)}: ${figures(points[i]).join(", ")}`} ...${{ series, label, ...plot }} />`;
}

function Spectrum({ subject }) {
  const { value, error, old } = useQuestion(subject, "singular-values", { k: 40 });
  const points = value?.values.map((one, i) => ({ ...one, x: i + 1 })).filter(({ estimate, x }) => estimate > 0 || x === 1);
  const span = points && [0.5, points.length + 0.5];
  const resolved = points?.findIndex(({ note }) => note);
  return html`
    <div id="spectrum" class="stack ${old ? "old" : ""}">
      <h3>Largest singular values <span class="muted">${old}</span></h3>
      ${value ? html`
        <${Estimates} mayBeLogarithmic points=${points} label="estimate" span=${span} describe=${(x) => `σ${x}`}>
          ${resolved >= 0 && html`<${Band} of=${{ start: resolved + 0.5, end: span[1] }} within=${span} />`}
        <//>
        ${resolved >= 0 && html`<small id="resolved">${resolved ? `Resolved up to σ${resolved}` : "None is resolved"}: in the shaded part, the intervals are wide.</small>`}`
        : html`<${Awaited} error=${error} />`}
    </div>`;
}

function Watched({ title, answer: { value, error }, now }) {
  const [points, setPoints] = useState([]);
  useLayoutEffect(() => {
    if (value) setPoints((earlier) => [...earlier.slice(1 - KEPT), { ...value, time: now }]);
  }, [now, !value]);
  const shown = points.map((point) => ({ ...point, x: point.time - now }));
  const when = (x) => (x > -0.5 ? "now" : `${Math.round(-x)} s ago`);
  return html`
    <div id="watched" class="stack">
      <h3>${title} while you watch</h3>
      ${value && shown.length ? html`<${Estimates} points=${shown} label="estimate" span=${[Math.min(shown[0].x, -10), 0]} xLabel=${when} describe=${when} />`
        : html`<${Awaited} error=${error} />`}
      ${value?.note && html`<small>${value.note}</small>`}
    </div>`;
}

function Vector({ subject, place, hasKeys }) {
  const k = /^[1-5]$/.test(place.vector) ? place.vector : "1";
  const { value, error, old } = useQuestion(subject, "singular-vectors", { k });
  const { rows = [], cols = [], row_share, col_share, weight_error: doubt, note } = value?.vectors.at(-1) ?? {};
  const list = (side, keys, share) => keys.length > 0 && html`
    <div>
      <h3>These ${side}s <span class="muted">account for ${Math.round(100 * share)}% of the vector</span></h3>
      <ol>
        ${keys.map(({ key, weight }) => html`
          <li>
            ${hasKeys ? html`<${KeyLink} side=${side} of=${key} onClick=${() => setTimeout(reveal, 50)} />` : html`<span>${key}</span>`}
            <meter value=${Math.abs(weight) / (Math.abs(keys[0].weight) || 1)} aria-hidden="true"></meter>
            <span>${doubt ? "≈" : ""}${Math.abs(weight) < 0.01 ? number(weight, 1) : weight.toFixed(2)}</span>
          </li>`)}
      </ol>
    </div>`;
  const reveal = () => document.getElementById("key")?.scrollIntoView({ block: "center" });
  const aside = html`
    <small>${old}</small>
    <${Choice} inline label="Number" id="vector" value=${k} onValue=${(vector) => go({ vector })} options=${[..."12345"].map((one) => [one])} />`;
  return html`
    <${Card} id="keys" title="Behind a singular value" aside=${aside}>
      ${!value && html`<${Awaited} error=${error} />`}
      ${rows.length + cols.length > 0 ? html`<div class="columns ${old ? "old" : ""}">${list("row", rows, row_share)}${list("col", cols, col_share)}</div>`
        : value && !note && html`<p class="muted">This singular value is zero.</p>`}
      ${doubt && html`<small>These come from a sketch, and each may be off by ${number(doubt, 2)}.</small>`}
      ${note && html`<small>${note}</small>`}
    <//>`;
}

function Distance({ subject, reference, matrices }) {
  const to = reference ?? subject.matrix.name;
  const { value, error, old } = useQuestion(subject, "distance", { to, minus: null }, matrices.find(({ name }) => name === to));
  if (!value) return error?.status !== 422 && html`<${Refusal} error=${error} />`; // 422 is for a side with no rows
  return html`
    <p id="distance" class=${old ? "old" : ""}>
      <strong>${(100 * value.estimate).toFixed(1)}%</strong> of the energy lies elsewhere than in ${reference ? `the reference, ${reference}` : "all time"}.
      <small> Chance alone gives a few rows some of that. ${old}</small>
    </p>`;
}

export function Answers({ matrix, info, service, place, chosen }) {
  const [watched, setWatched] = useState(info.kind === "rows" ? "Effective rank" : "Frobenius norm");
  const alike = service.matrices.filter((other) => other.spec === matrix.spec && other.id !== matrix.id);
  const minus = alike.find(({ name }) => name === place.minus);
  const subject = { matrix, chosen, minus, follows: place.at === "newest" };
  const answers = Object.fromEntries(Object.entries(QUESTIONS).map(([title, question]) => [title, useQuestion(subject, ...question)]));
  const options = [["", "nothing"], ...alike.map(({ name }) => [name])];
  const aside = alike.length > 0 && html`
    <${Choice} inline label="Minus" id="minus" value=${minus?.name ?? ""} onValue=${(name) => go({ minus: name || null })} options=${options} />`;
  const about = `${chosen ? timeRange(chosen.start, chosen.end) : "of all time"}${minus ? `, minus ${minus.name}` : ""}`;
  return html`
    <${Card} id="answers" title=${html`Norms <span class="muted">${about}</span>`} aside=${aside}>
      ${place.minus && !minus && html`<p class="refusal">No matrix of that name can be subtracted from this one, so nothing is.</p>`}
      <div class="tiles">
        ${Object.entries(answers).map(([title, answer]) => html`<${Tile} ...${{ title, answer }} isWatched=${title === watched} onClick=${() => setWatched(title)} />`)}
      </div>
      ${info.kind === "rows" && (chosen || info.reference) && html`<${Distance} subject=${subject} reference=${info.reference} matrices=${service.matrices} />`}
      <div class="columns">
        <${Spectrum} subject=${subject} />
        <${Watched} key=${JSON.stringify([watched, subject.follows || chosen, minus?.id])} title=${watched} answer=${answers[watched]} now=${service.now} />
      </div>
    <//>
    <${Vector} subject=${subject} place=${place} hasKeys=${info.kind !== "rows"} />`;
}
