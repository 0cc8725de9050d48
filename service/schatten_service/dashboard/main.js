// The page as a whole: it polls the service every second, and shows the screen that the URL names.

import { request, token } from "./api.js";
import { sleep } from "./asking.js";
import { Uploader } from "./files.js";
import { brief, compact, counted } from "./format.js";
import { Home } from "./home.js";
import { IncidentPage } from "./incident.js";
import { MatrixPage } from "./matrix.js";
import { usePlace } from "./place.js";
import { Sidebar } from "./sidebar.js";
import { Field, html, keepFocus, Notice, useEffect, useRef, useState, visible } from "./ui.js";
import { render } from "./vendor/preact.js";

const PERIOD = 1000; // milliseconds between polls
const HIDDEN_PERIOD = 15_000; // in a tab that is not in view, whose title still counts the open incidents
const TIMEOUT = 5000; // milliseconds after which the service is taken to hang

function rateBetween(before, after) {
  const earlier = new Map(before?.matrices.map(({ id, updates }) => [id, updates]));
  const added = after.matrices.reduce((sum, { id, updates }) => sum + Math.max(updates - (earlier.get(id) ?? updates), 0), 0);
  return added && added / Math.max(after.now - before.now, 0.1);
}

/** Returns the last overview that came, the `error` of a later poll that failed, and `refresh`, which polls at once. */
function useOverview() {
  const [state, setState] = useState({});
  const polls = useRef({ begun: 0, shown: 0 }).current;
  async function refresh() {
    const own = ++polls.begun;
    const found = await request("dashboard/overview", { timeout: TIMEOUT }).then((overview) => ({ overview }), (error) => ({ error }));
    if (own < polls.shown) return;
    polls.shown = own;
    setState((old) => (found.error ? { ...old, ...found } : { ...found, rate: rateBetween(old.overview, found.overview) }));
  }
  useEffect(() => {
    (async () => {
      for (;;) {
        await refresh();
        for (let waited = 0; waited < (document.hidden ? HIDDEN_PERIOD : PERIOD); waited += PERIOD) await sleep(PERIOD);
      }
    })();
  }, []);
  return { ...state, refresh };
}

function Login({ error, refresh }) {
  const [text, setText] = useState("");
  const submit = (event) => {
    event.preventDefault();
    token.set(text.trim());
    refresh();
  };
  const refusal = error.status === 403 ? error.message : token.get() && "That token is wrong.";
  return html`
    <form id="login" class="card" onSubmit=${submit}>
      <input name="user" autocomplete="username" value="schatten" hidden />
      <${Field} label="This service needs a token" id="token" type="password" autocomplete="current-password" required autofocus
        value=${text} onValue=${setText} />
      ${refusal && html`<p class="refusal" role="alert">${refusal}</p>`}
      <button class="primary">Open</button>
    </form>`;
}

function Status({ overview, error, rate, isLocked }) {
  const [tone, text] = isLocked ? ["", "Locked"]
    : error ? ["bad", "No answer"]
    : !overview ? ["", "Connecting…"]
    : overview.readiness_failures.length ? ["bad", "Not ready"]
    : ["good", `${counted(overview.workers.length, "worker")} · ${compact(rate)} updates/s`];
  return html`<p id="status" class=${tone}>${text}</p>`;
}

function Trouble({ overview, error }) {
  const since = overview ? ` What you see is from ${brief(Math.floor(overview.now))} UTC.` : "";
  const text = error ? error.message + since : overview?.readiness_failures.length && `The service is not ready: ${overview.readiness_failures.join("; ")}.`;
  return !!text && html`<p id="trouble" role="alert">${text}</p>`;
}

function App() {
  const { overview, error, rate, refresh } = useOverview();
  const place = usePlace();
  const main = useRef();
  const isLocked = [401, 403].includes(error?.status);
  const open = !isLocked && overview?.matrices.reduce((sum, one) => sum + one.open, 0);
  const outdated = overview?.matrices.filter((one) => one.outdated).map(({ name }) => name);
  const service = !isLocked && overview && { ...overview, rate, open, outdated, refresh, mayWrite: overview.role === "all" };
  const matrix = service && service.matrices.find(({ name }) => name === place.name);

  useEffect(() => {
    document.title = `${error && !isLocked ? "(no answer) " : open ? `(${open}) ` : ""}${matrix ? `${matrix.name} · ` : ""}Schatten`;
  });
  useEffect(() => {
    scrollTo(0, 0);
    if (document.activeElement.id !== "search") main.current?.focus({ preventScroll: true });
  }, [place.name, place.incident]);

  const signOut = () => {
    token.clear();
    location.reload();
  };
  const screen = () =>
    place.incident ? html`<${IncidentPage} key=${place.incident} id=${place.incident} service=${service} />`
    : matrix ? html`<${MatrixPage} key=${matrix.id} ...${{ matrix, service, place }} />`
    : place.name ? html`<p id="missing" class="card">There is no matrix named ${visible(place.name)}. <a href="#">See all incidents</a></p>`
    : html`<${Home} ...${{ service, place }} />`;
  return html`
    ${service && html`<button id="skip" onClick=${() => main.current.focus()}>Skip to the content</button>`}
    <div id="top">
      <header class="row">
        <a id="brand" href="#"><img src="dashboard/icon.svg" alt="" width="18" height="18" />Schatten</a>
        <${Status} ...${{ overview, error, rate, isLocked }} />
        ${service && (service.mayWrite ? html`<${Uploader} service=${service} />` : html`<span class="tag">read only</span>`)}
        <a id="api" href="docs">API</a>
        ${!isLocked && token.get() && html`<button id="sign-out" class="link" onClick=${signOut}>Sign out</button>`}
      </header>
      ${!isLocked && html`<${Trouble} ...${{ overview, error }} />`}
    </div>
    ${isLocked && html`<${Login} ...${{ error, refresh }} />`}
    ${service && html`
      <div id="content" class=${error ? "old" : ""}>
        <${Sidebar} matrices=${service.matrices} stopped=${service.stopped} chosen=${place.name} />
        <main ref=${main} tabindex="-1" class="stack">${screen()}</main>
      </div>`}
    <${Notice} />`;
}

keepFocus();
render(html`<${App} />`, document.body);
