// The page as a whole: the list of matrices, the workers, the rate of ingest and the token.

import { request, token } from "./api.js";
import * as chosen from "./matrix.js";
import { place } from "./place.js";
import "./upload.js";
import { $, compact, counted, element, fill } from "./view.js";

const PERIOD = 1000; // milliseconds between looks
const IDLE_SHARE = 2; // after asking, rest this many times as long, to leave the service to its ingest

let matrices = [];
let previous; // the time of the last look, and each matrix's count of updates then

function rate() {
  const now = { time: performance.now(), counts: new Map(matrices.map(({ name, updates }) => [name, updates])) };
  let added = 0;
  for (const [name, count] of now.counts) added += Math.max(count - (previous?.counts.get(name) ?? count), 0);
  const perSecond = added && (1000 * added) / (now.time - previous.time);
  previous = now;
  return perSecond;
}

function commands() {
  const url = new URL("v1/matrices/first", location).href;
  const curl = token.get() ? 'curl -H "Authorization: Bearer $SCHATTEN_TOKEN"' : "curl";
  return [`${curl} -X PUT ${url}`, `${curl} ${url}/updates -d '{"updates": [[0, 0, 3], [1, 1, 4]]}'`, `${curl} '${url}/schatten?p=2'`].join("\n");
}

function showMatrices() {
  const matrix = matrices.find(({ name }) => name === place().name) ?? matrices[0];
  const link = ({ name, updates }) =>
    element("a", { href: `#${name}`, "aria-current": name === matrix.name ? "page" : null }, name, element("small", {}, counted(updates, "update")));
  fill($("matrices"), matrices.map((one) => element("li", {}, link(one))));
  $("missing").textContent = matrix && place().name && place().name !== matrix.name ? `There is no matrix named ${place().name}.` : "";
  $("matrix").hidden = !matrix || !!$("missing").textContent;
  $("empty").hidden = !!matrix;
  if (matrix) chosen.describe(matrix, matrices);
  else fill($("commands"), [new Text(commands())]);
}

async function look() {
  let workers;
  try {
    [{ matrices }, { workers }] = await Promise.all([request("matrices"), request("cluster")]);
  } catch (error) {
    const locked = error.status === 401;
    $("login").hidden = !locked;
    $("content").hidden ||= locked;
    $("status").textContent = locked ? (token.get() ? "That token is wrong." : "Locked") : "The service does not answer.";
    $("status").className = "error";
    return;
  }
  $("login").hidden = true;
  $("content").hidden = false;
  $("status").textContent = `${counted(workers.length, "worker")} · ${compact(rate())} updates a second`;
  $("status").className = workers.length ? "" : "error";
  const row = ({ address, pid, updates }) => element("tr", {}, ...[address, `${pid}`, updates.toLocaleString("en")].map((cell) => element("td", {}, cell)));
  fill($("workers"), workers.map(row));
  showMatrices();
}

let asking = false;
let restUntil = 0;

async function ask(now) {
  if (asking || $("content").hidden || !matrices.length || (!now && performance.now() < restUntil)) return;
  asking = true;
  const started = performance.now();
  try {
    await chosen.refresh(matrices);
    $("fault").textContent = "";
  } catch (error) {
    $("fault").textContent = error.message;
  }
  restUntil = performance.now() + Math.min(IDLE_SHARE * (performance.now() - started), 5000);
  asking = false;
}

$("login").onsubmit = async (event) => {
  event.preventDefault();
  token.set($("token").value.trim());
  await look();
  ask(true);
};
addEventListener("hashchange", () => {
  showMatrices();
  ask(true);
});

for (;;) {
  if (!document.hidden) await look().then(() => void ask());
  await new Promise((resolve) => setTimeout(resolve, PERIOD));
}
