// The chosen matrix, or a range of it: its answers, its spectrum, its keys, and the history of one answer.

import { matrixPath, request } from "./api.js";
import { chart } from "./chart.js";
import * as keys from "./keys.js";
import { go, place } from "./place.js";
import * as timeline from "./timeline.js";
import { $, counted, duration, element, figures, fill } from "./view.js";

const QUESTIONS = {
  "Nuclear norm": ["schatten", { p: 1 }],
  "Frobenius norm": ["schatten", { p: 2 }],
  "Schatten-4": ["schatten", { p: 4 }],
  "Operator norm": ["schatten", { p: "inf" }],
  "Ky Fan 10": ["ky-fan", { k: 10 }],
  Rank: ["rank", {}],
  "Stable rank": ["stable-rank", {}],
  "Effective rank": ["effective-rank", {}],
};
const SPECTRUM = ["singular-values", { k: 40 }];
const KEPT = 300; // points of history
const SPEC = ["shape", "size", "blocks", "seed", "kind", "symmetric", "keys"];
const WINDOWS = 2000; // the newest so many are listed
const RELIST = 10_000; // milliseconds: the clock alone may complete a window

let matrix = {};
let listing = {}; // the matrix's windows, with the version and the time at which they were listed
let shown = {}; // the subject, the versions last asked about, the replies and the history
let watched = "Frobenius norm";

function range() {
  const { start, end, at } = place();
  if (!matrix.window) return {};
  const time = at && at !== "newest" && Date.parse(at); // an alert's link has only the start of its window
  if (time) return { start: at, end: new Date(time + 1000 * matrix.window).toISOString().replace(".000", "") };
  const newest = at === "newest" && listing.windows?.at(-1);
  return newest ? { start: newest.start, end: newest.end, follows: true } : start ? { start, end } : {};
}

/** What the questions are about. */
function subject() {
  const { start, end } = range();
  return { name: matrix.name, minus: $("minus").value, start, end };
}

export function describe(chosen, matrices) {
  if (chosen.name !== matrix.name || chosen.window !== matrix.window) listing = {};
  matrix = chosen;
  const shape = matrix.shape?.map((side) => side?.toLocaleString("en") ?? "any").join(" × ");
  const facts = [matrix.kind, matrix.symmetric && "symmetric", matrix.keys === "text" ? "text keys" : (shape ?? "any shape")];
  facts.push(matrix.window && `windows of ${duration(matrix.window)}`, matrix.since && `kept since ${timeline.brief(matrix.since)}`);
  facts.push(counted(matrix.updates, "update"), `version ${matrix.version}`);
  $("name").textContent = matrix.name;
  $("facts").textContent = facts.filter(Boolean).join(" · ");
  const alike = matrices.filter((other) => other !== matrix && SPEC.every((field) => `${other[field]}` === `${matrix[field]}`));
  fill($("minus"), [element("option", { value: "" }, "nothing"), ...alike.map(({ name }) => element("option", { value: name }, name))]);
  $("minus").value = alike.find(({ name }) => name === place().minus)?.name ?? "";
  $("vector").value = /^[1-5]$/.test(place().vector) ? place().vector : 1;
  follow();
}

/** Starts afresh if the subject has changed. The newest window's answers stay until the next one's have come. */
function follow() {
  const about = JSON.stringify([subject(), $("vector").value]);
  if (about !== shown.about) {
    const moved = range().follows && shown.follows && shown.name === matrix.name;
    shown.asking?.abort();
    shown = { ...(moved ? shown : { answers: {}, history: [] }), about, name: matrix.name, versions: null, asking: new AbortController() };
    $("fault").textContent = "";
  }
  shown.follows = range().follows;
  draw();
}

async function relist() {
  const [own, { name, version, since }] = [listing, matrix];
  if (!matrix.window || (own.versions === `${version}/${since}` && performance.now() < own.time + RELIST)) return;
  const { windows } = await request(matrixPath(name, "windows"), { params: { limit: WINDOWS } });
  Object.assign(own, { windows, versions: `${version}/${since}`, time: performance.now() });
  follow();
}

/** Asks again only if a version has changed. A question that this kind cannot answer shows the reason instead. */
export async function refresh(matrices) {
  await relist();
  const [view, { name, ...about }] = [shown, subject()];
  const versions = matrices.filter((one) => one.name === name || one.name === about.minus).map((one) => `${one.version}/${one.updates}`).join();
  if (versions && versions !== view.versions) {
    const ask = async ([route, params], keep) => {
      try {
        keep(await request(matrixPath(name, route), { params: { ...params, ...about }, signal: view.asking.signal }));
      } catch (error) {
        if (error.status === 422) keep({ refusal: error.message });
        else if (view === shown) throw error;
      }
      draw();
    };
    // Questions that wait together share one fit.
    await Promise.all([
      ask(["singular-vectors", { k: $("vector").value }], (reply) => (view.vectors = reply)),
      ask(SPECTRUM, (reply) => (view.spectrum = reply)),
      ...Object.entries(QUESTIONS).map(([title, question]) => ask(question, (reply) => (view.answers = { ...view.answers, [title]: reply }))),
    ]);
    view.versions = versions;
  }
  if (view.versions) view.history = [...view.history.slice(1 - KEPT), { time: Date.now(), answers: view.answers }];
  draw();
  if (view !== shown) await refresh(matrices);
}

function card(name) {
  const answer = shown.answers[name];
  const [estimate, interval] = !answer ? ["…", "\u00a0"] : answer.refusal ? ["–", "not answered"] : figures(answer);
  const attributes = { class: answer?.note ? "card wide" : "card", "data-name": name, "aria-pressed": name === watched, title: answer?.refusal ?? answer?.note };
  return element("button", attributes, element("small", {}, name), element("strong", {}, estimate), element("small", {}, interval));
}

function draw() {
  const plot = (id, points, label, title, otherwise) =>
    fill($(id), [points.length ? chart(points, $(id).clientWidth, label, title) : element("p", { class: "muted" }, otherwise ?? "")]);
  timeline.show(matrix.window && (listing.windows ?? []), range());
  keys.show(shown.vectors);
  fill($("answers"), Object.keys(QUESTIONS).map(card));
  const values = (shown.spectrum?.values ?? []).map((answer, i) => ({ ...answer, x: i + 1 }));
  plot("spectrum", values.filter(({ estimate, x }) => estimate > 0 || x === 1), String, "Singular values", shown.spectrum?.refusal);
  const now = shown.history.at(-1)?.time;
  const history = shown.history.map(({ time, answers }) => ({ ...answers[watched], x: (time - now) / 1000 }));
  const ago = (x) => (x > 0 ? "" : x ? `${Math.round(-x)} s ago` : "now");
  plot("history", history.filter((point) => !point.refusal), ago, watched, shown.answers[watched]?.refusal);
  $("watched").textContent = watched;
}

$("answers").onclick = ({ target }) => {
  watched = target.closest("button")?.dataset.name ?? watched;
  draw();
};
$("minus").onchange = () => go({ ...place(), name: matrix.name, minus: $("minus").value });
$("vector").onchange = () => go({ ...place(), name: matrix.name, vector: $("vector").value });
timeline.onChoice((choice, small) => go({ ...place(), name: matrix.name, start: "", end: "", at: "", ...choice }, small));
$("copy").onclick = async () => {
  const { name } = shown;
  const copy = `${name.slice(0, 110)}-${new Date().toISOString().replace(/[-:]|\..*/g, "")}`;
  await request(matrixPath(copy), { method: "PUT", body: JSON.stringify({ copy_of: name }) }).catch((error) => {
    $("fault").textContent = error.message;
  });
};
addEventListener("resize", () => shown.name && draw());
