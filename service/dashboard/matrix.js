// The chosen matrix: its answers, its spectrum, and the history of one answer.

import { matrixPath, request } from "./api.js";
import { chart } from "./chart.js";
import { $, counted, element, figures, fill } from "./view.js";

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

let shown = {}; // name, minus, the versions last asked about, answers, spectrum and history
let watched = "Frobenius norm";

export function describe(matrix, matrices) {
  if (shown.name !== matrix.name) start(matrix.name, "");
  const shape = matrix.shape?.map((side) => side?.toLocaleString("en") ?? "any").join(" × ");
  const facts = [matrix.kind, matrix.symmetric && "symmetric", matrix.keys === "text" ? "text keys" : (shape ?? "any shape")];
  facts.push(counted(matrix.updates, "update"), `version ${matrix.version}`, `${(matrix.bytes / 1e6).toPrecision(2) * 1} MB`);
  $("name").textContent = matrix.name;
  $("facts").textContent = facts.filter(Boolean).join(" · ");
  const alike = matrices.filter((other) => other !== matrix && SPEC.every((field) => `${other[field]}` === `${matrix[field]}`));
  if (shown.minus && !alike.some((other) => other.name === shown.minus)) start(matrix.name, "");
  fill($("minus"), [element("option", { value: "" }, "nothing"), ...alike.map(({ name }) => element("option", { value: name }, name))]);
  $("minus").value = shown.minus;
}

export function start(name, minus) {
  shown = { name, minus, answers: {}, history: [] };
  $("fault").textContent = "";
  draw();
}

/** Asks again only if a version has changed. A question that this kind cannot answer shows the reason instead. */
export async function refresh(matrices) {
  const view = shown;
  const versions = matrices.filter(({ name }) => name === view.name || name === view.minus).map((m) => `${m.version}/${m.updates}`).join();
  if (versions && versions !== view.versions) {
    const ask = ([route, params]) =>
      request(matrixPath(view.name, route), { params: { ...params, minus: view.minus } }).catch((error) => {
        if (error.status !== 422) throw error;
        return { refusal: error.message };
      });
    const [spectrum, ...answers] = await Promise.all([SPECTRUM, ...Object.values(QUESTIONS)].map(ask));
    Object.assign(view, { versions, spectrum, answers: Object.fromEntries(Object.keys(QUESTIONS).map((name, i) => [name, answers[i]])) });
  }
  if (view.versions) view.history = [...view.history.slice(1 - KEPT), { time: Date.now(), answers: view.answers }];
  draw();
}

function card(name) {
  const answer = shown.answers[name];
  const [estimate, interval] = !answer ? ["…", "\u00a0"] : answer.refusal ? ["–", "not answered"] : figures(answer);
  const attributes = { class: "card", "data-name": name, "aria-pressed": name === watched, title: answer?.refusal ?? answer?.note };
  return element("button", attributes, element("small", {}, name), element("strong", {}, estimate), element("small", {}, interval));
}

function draw() {
  const plot = (id, points, label, title, otherwise) =>
    fill($(id), [points.length ? chart(points, $(id).clientWidth, label, title) : element("p", { class: "muted" }, otherwise ?? "")]);
  fill($("answers"), Object.keys(QUESTIONS).map(card));
  const values = (shown.spectrum?.values ?? []).map((answer, i) => ({ ...answer, x: i + 1 }));
  plot("spectrum", values.filter(({ estimate, x }) => estimate > 0 || x === 1), String, "Singular values", shown.spectrum?.refusal);
  const now = shown.history.at(-1)?.time;
  const history = shown.history.map(({ time, answers }) => ({ ...answers[watched], x: (time - now) / 1000 }));
  const ago = (x) => (x ? `${Math.round(-x)} s ago` : "now");
  plot("history", history.filter((point) => !point.refusal), ago, watched, shown.answers[watched]?.refusal);
  $("watched").textContent = watched;
}

$("answers").onclick = ({ target }) => {
  watched = target.closest("button")?.dataset.name ?? watched;
  draw();
};
$("minus").onchange = () => start(shown.name, $("minus").value);
$("copy").onclick = async () => {
  const { name } = shown;
  const copy = `${name.slice(0, 110)}-${new Date().toISOString().replace(/[-:]|\..*/g, "")}`;
  await request(matrixPath(copy), { method: "PUT", body: JSON.stringify({ copy_of: name }) }).catch((error) => {
    $("fault").textContent = error.message;
  });
};
addEventListener("resize", () => shown.name && draw());
