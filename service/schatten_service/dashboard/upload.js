// Adding a file: the user sees how it will be read, and chooses where it goes, before anything is stored.

import { Problem } from "./api.js";
import { sleep } from "./asking.js";
import { counted, number } from "./format.js";
import { link } from "./place.js";
import { Suggestions, loss, Preview, ReadingOptions } from "./preview.js";
import { given, spelt } from "./reading.js";
import { needsNewMatrix, preview, send, takeBack } from "./sending.js";
import { announce, Check, Dialog, Field, html, Refusal, useEffect, useLayoutEffect, useRef, useState, visible } from "./ui.js";

const TYPING = 250; // milliseconds for which a preview waits for the next keystroke
const RETRY = 2000; // milliseconds before a preview that got no answer is first asked for again
const MAX_RETRY = 30_000;
const NAMED = 5; // of the files that wait
const NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$/;

const megabytes = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${number(bytes / 1e6, 3)} MB`);
const withoutSuggestions = (error) => (error?.suggestions?.length ? error.message.replace(/; try [a-z_]+=.*/s, "") : error); // they are buttons
export const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

function nameFor(file) {
  const stem = file.name.replace(/\.(gz|bz2|xz|zst|zip)$/i, "").replace(/\.[a-z]\w{0,7}$/i, "");
  return stem.replace(/[^\w.-]+/g, "-").replace(/^[._-]+/, "").slice(0, 120) || "matrix";
}

function freeName(name, matrices) {
  const taken = new Set(matrices.map((one) => one.name));
  for (let number = 2; ; number++) if (!taken.has(`${name.slice(0, 120)}-${number}`)) return `${name.slice(0, 120)}-${number}`;
}

/** Returns the preview for just these options, or its error, or the progress of its upload; and the options that it inherits. */
function usePreview(file, into, options, isWhole, limit) {
  const [result, setResult] = useState({});
  const question = JSON.stringify([into, options, isWhole]);
  useEffect(() => {
    const asking = new AbortController();
    const { signal } = asking;
    const keep = (found) => signal.aborted || setResult((old) => ({ inherited: old.into === into ? old.inherited : {}, question, into, ...found }));
    async function keepAsking() {
      await sleep(result.question ? TYPING : 0);
      for (let error, pause = RETRY; !signal.aborted; await sleep(pause), pause = Math.min(2 * pause, MAX_RETRY)) {
        const how = { isWhole, signal, onProgress: (progress) => keep({ progress, error }) };
        const found = await preview(file, into, options, how).catch((failed) => ({ error: failed }));
        keep(found);
        error = found.error;
        if (!error || error.isFinal || error.status === 500) return;
      }
    }
    const tooLarge = `This file has ${megabytes(file.size)}, and one request may have ${megabytes(limit)}. "schatten push" sends any size.`;
    if (file.size > limit) keep({ error: new Problem(413, tooLarge) });
    else keepAsking();
    return () => asking.abort();
  }, [question]);
  return { ...(result.question === question && result), inherited: result.into === into ? result.inherited : {} };
}

function Collision({ existing, other, way, setWay }) {
  const ways = {
    new: `Make a new matrix, ${other}`,
    add: "Add the file to it. What is in both counts twice.",
    replace: "Replace it. It is deleted, with its settings and sources, once the file has been accepted.",
  };
  return html`
    <fieldset id="collision" class="stack">
      <legend>${existing.name} exists, with ${counted(existing.updates, "update")}</legend>
      ${Object.entries(ways).map(([own, label]) => html`<${Check} type="radio" name="way" value=${own} checked=${way === own} onValue=${() => setWay(own)} label=${label} />`)}
    </fieldset>`;
}

/**
 * The dialog for one file. `waiting` names those that come next.
 *
 * A `job` is fixed from its first try until its outcome is known, and `isHeld.current` is set for as long. It has a
 * `step` while it runs.
 */
export function Upload({ file, waiting, service, isHeld, onDone, onCancel }) {
  const [typed, setTyped] = useState(() => nameFor(file));
  const [chosenWay, setWay] = useState("new");
  const [options, setOptions] = useState({});
  const [{ job, step, progress, failure }, setState] = useState({});
  const [isWhole, setWhole] = useState(false);
  const [sending, isStored] = [useRef(), useRef(false)];
  useLayoutEffect(() => {
    isHeld.current = !!job;
    return () => (isHeld.current = false);
  }, [!job]);

  const existing = job ? job.existing : service.matrices.find(({ name }) => name === typed);
  const way = existing ? chosenWay : "new";
  const name = job?.name ?? (existing && way === "new" ? freeName(typed, service.matrices) : typed);
  const { read, error, inherited, setAside, progress: previewed } = usePreview(file, way === "add" ? name : null, options, isWhole, service.max_body);
  const used = { ...inherited, ...options };
  const maySend = job ? !step : read && read.count !== 0 && NAME.test(name);
  function apply(changes) {
    if (way === "add" && needsNewMatrix(changes)) setWay("new");
    setOptions({ ...options, ...changes });
    setState({});
  }

  async function submit() {
    if (!maySend) return;
    const own = job ? { ...job, isRepeat: true } : { file, name, way, options: used, read, key: randomKey(), existing };
    const { signal } = (sending.current = new AbortController());
    const onStep = (step) => setState({ job: own, step, progress: 0 });
    const onProgress = (progress) => setState((old) => ({ ...old, progress }));
    onStep("Preparing");
    try {
      const { accepted, skipped } = await send(own, { signal, onStep, onProgress });
      announce(`${file.name}: added ${counted(accepted, own.read.route === "rows" ? "vector" : "update")} to ${name}${skipped ? `, and skipped ${counted(skipped, "line")}` : ""}.`);
      isStored.current = true;
      await service.refresh();
      location.hash = link({ name });
      onDone();
    } catch (failed) {
      if (failed.isInDoubt) return setState({ job: own, failure: signal.aborted ? "Cancelled." : failed });
      await service.refresh();
      setWhole(isWhole || [413, 422].includes(failed.status));
      setState({ failure: signal.aborted ? "Cancelled. Nothing of the file was stored." : withoutSuggestions(failed) });
    }
  }

  const doubt = job && !step && `It is not known whether ${file.name} has reached ${name}.`;
  function cancel() {
    if (isStored.current) return onDone();
    if (step && !sending.current.signal.aborted) return sending.current.abort();
    if (doubt) takeBack(job);
    onCancel(doubt);
  }
  const verb = { new: "Create", add: "Add", replace: "Replace" }[way];
  const notice = html`
    <${Refusal} error=${withoutSuggestions(error) ?? failure} />
    ${doubt && html`<p id="doubt" class="doubt">${visible(doubt)} Another try is safe: it counts only once.</p>`}
    ${step && html`
      <label class="field">
        <span>${step !== "Sending" ? `${step}…` : progress === 1 ? "Adding it up…" : `Sending: ${Math.floor(100 * progress)}%`}</span>
        <progress value=${progress}></progress>
      </label>`}
    ${waiting.length > 0 && html`
      <small id="waiting">Then ${visible(waiting.slice(0, NAMED).join(", "))}${waiting.length > NAMED && ` and ${waiting.length - NAMED} more`}.</small>`}`;
  const actions = html`
    <button type="button" id="upload-cancel" onClick=${cancel}>Cancel${waiting.length > 0 && !step && " all"}</button>
    ${waiting.length > 0 && !job && html`<button type="button" id="upload-skip" onClick=${onDone}>Skip</button>`}
    <button id="upload-send" class=${way === "replace" || (read && loss(read)) ? "danger" : "primary"} disabled=${!maySend}>
      ${doubt ? "Try again" : verb}${read && loss(read) && `, without ${loss(read)} of the lines`}
    </button>`;
  const fromMatrix = spelt(given(inherited));
  return html`
    <${Dialog} id="upload" title=${html`${visible(file.name)} <span class="muted">${megabytes(file.size)}</span>`} onSubmit=${submit} onClose=${cancel} ...${{ notice, actions }}>
      <fieldset class="stack" disabled=${!!job}>
        <${Suggestions} suggestions=${error?.suggestions} apply=${apply} isNew=${way !== "add"} />
        <div class="fields">
          <${Field} label="Matrix" name="name" autocapitalize="off" value=${typed} onValue=${(text) => (setTyped(text), setWay("new"))}
            hint=${!NAME.test(typed) && "Begin with a letter or a digit, and use only those and . _ -"} />
          ${way !== "add" && read?.route !== "sketch" && html`
            <${Field} label="Windows of" name="window" placeholder="from the file; or 30m, 1d, none" autocapitalize="off" value=${options.window ?? ""} onValue=${(window) => apply({ window })} />`}
        </div>
        ${existing && html`<${Collision} other=${way === "new" ? name : freeName(typed, service.matrices)} ...${{ existing, way, setWay }} />`}
        ${read ? html`<${Preview} read=${read} seconds=${way === "add" ? existing.window : read.spec.window} />`
          : !error && html`<p class="loading">Reading the file${previewed < 1 ? `: ${Math.floor(100 * previewed)}%` : "…"}</p>`}
        ${read?.route !== "sketch" && html`
          ${fromMatrix && html`<small id="inherited">From the settings of ${name}: ${visible(fromMatrix)}</small>`}
          ${setAside && html`<p id="set-aside" class="doubt">This file is read by its header, and not by the columns ${visible(setAside)} in the settings of ${name}.</p>`}
          <${ReadingOptions} options=${used} apply=${apply} isNew=${way !== "add"} />`}
      </fieldset>
    <//>`;
}
