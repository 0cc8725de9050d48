// Adding a file: the user sees how it will be read, and chooses where it goes, before anything is stored.

import { Problem } from "./api.js";
import { sleep } from "./asking.js";
import { counted, number } from "./format.js";
import { link } from "./place.js";
import { Suggestions, loss, Preview, ReadingOptions } from "./preview.js";
import { preview, send } from "./sending.js";
import { announce, Check, Dialog, Field, html, Refusal, useEffect, useEvent, useRef, useState, visible } from "./ui.js";

const TYPING = 250; // milliseconds for which a preview waits for the next keystroke
const NAME = /^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$/;

const megabytes = (bytes) => (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${number(bytes / 1e6, 3)} MB`);
const withoutSuggestions = (error) => (error?.suggestions?.length ? error.message.replace(/; try [a-z_]+=.*/s, "") : error); // they are buttons
const randomKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

function nameFor(file) {
  const stem = file.name.replace(/\.(gz|bz2|xz|zst|zip)$/i, "").replace(/\.[a-z]\w{0,7}$/i, "");
  return stem.replace(/[^\w.-]+/g, "-").replace(/^[._-]+/, "").slice(0, 120) || "matrix";
}

function freeName(name, matrices) {
  const taken = new Set(matrices.map((one) => one.name));
  for (let number = 2; ; number++) if (!taken.has(`${name.slice(0, 120)}-${number}`)) return `${name.slice(0, 120)}-${number}`;
}

/** Returns the preview for just these options, or its error, or the progress of its upload. */
function usePreview(file, into, options, isWhole, limit) {
  const [result, setResult] = useState({});
  const question = JSON.stringify([into, options, isWhole]);
  useEffect(() => {
    const asking = new AbortController();
    const keep = (found) => asking.signal.aborted || setResult({ question, ...found });
    const how = { isWhole, signal: asking.signal, onProgress: (progress) => keep({ progress }) };
    const tooLarge = `This file has ${megabytes(file.size)}, and one request may have ${megabytes(limit)}. "schatten push" sends any size.`;
    if (file.size > limit) keep({ error: new Problem(413, tooLarge) });
    else sleep(result.question ? TYPING : 0).then(() => preview(file, into, options, how)).then((read) => keep({ read }), (error) => keep({ error }));
    return () => asking.abort();
  }, [question]);
  return result.question === question ? result : {};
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

/** The dialog for one file, which never changes. `sending.current` is set while the file is being uploaded. */
function Upload({ file, rejectedFile, service, sending, onClose }) {
  const [typed, setTyped] = useState(() => nameFor(file));
  const [chosenWay, setWay] = useState("new");
  const [options, setOptions] = useState({});
  const [{ job, step, progress, failure }, setState] = useState({});
  const [isWhole, setWhole] = useState(false);
  const [key] = useState(randomKey);

  const existing = job ? job.existing : service.matrices.find(({ name }) => name === typed);
  const way = existing ? chosenWay : "new";
  const name = job?.name ?? (existing && way === "new" ? freeName(typed, service.matrices) : typed);
  const { read, error, progress: previewed } = usePreview(file, way === "add" ? name : null, options, isWhole, service.max_body);
  const maySend = read && read.count !== 0 && !job && NAME.test(name);
  const apply = (changes) => {
    setOptions({ ...options, ...changes });
    setState({});
  };

  async function submit() {
    if (!maySend) return;
    const own = { file, name, way, options, read, key, existing };
    const { signal } = (sending.current = new AbortController());
    const onStep = (step) => setState({ job: own, step, progress: 0 });
    const onProgress = (progress) => setState((old) => ({ ...old, progress }));
    onStep("Preparing");
    try {
      const { accepted, skipped } = await send(own, { signal, onStep, onProgress });
      await service.refresh();
      location.hash = link({ name });
      announce(`${file.name}: added ${counted(accepted, read.route === "rows" ? "vector" : "update")} to ${name}${skipped ? `, and skipped ${counted(skipped, "line")}` : ""}.`);
      onClose();
    } catch (failed) {
      await service.refresh();
      const isLost = !failed.status && !signal.aborted && way !== "replace";
      if (isLost) setWay(way === "new" && name !== typed ? "new" : "add"); // the same key then makes a second try count once
      setWhole(isWhole || failed.status === 422);
      setState({ failure: signal.aborted ? "Cancelled. Nothing of the file was stored." : withoutSuggestions(failed) });
    }
    sending.current = null;
  }

  const isPastCancelling = job && step === "Sending" && progress === 1;
  const cancel = () => (job ? isPastCancelling || sending.current?.abort() : onClose());
  const verb = { new: "Create", add: "Add", replace: "Replace" }[way];
  const notice = html`
    <${Refusal} error=${withoutSuggestions(error) ?? failure} />
    ${job && rejectedFile && html`<${Refusal} error="${rejectedFile} was not taken, since this file is on its way." />`}
    ${job && html`<label class="field"><span>${isPastCancelling ? "Adding it up…" : `${step}: ${Math.floor(100 * progress)}%`}</span><progress value=${progress}></progress></label>`}`;
  const actions = html`
    <button type="button" id="upload-cancel" disabled=${isPastCancelling} onClick=${cancel}>Cancel</button>
    <button id="upload-send" class=${way === "replace" || (read && loss(read)) ? "danger" : "primary"} disabled=${!maySend}>
      ${verb}${read && loss(read) && `, without ${loss(read)} of the lines`}
    </button>`;
  return html`
    <${Dialog} id="upload" title=${html`${visible(file.name)} <span class="muted">${megabytes(file.size)}</span>`} onSubmit=${submit} onClose=${cancel} ...${{ notice, actions }}>
      <fieldset class="stack" disabled=${!!job}>
        <${Suggestions} suggestions=${error?.suggestions} apply=${apply} />
        <div class="fields">
          <${Field} label="Matrix" name="name" value=${typed} onValue=${(text) => (setTyped(text), setWay("new"))}
            hint=${!NAME.test(typed) && "Begin with a letter or a digit, and use only those and . _ -"} />
          ${way !== "add" && read?.route !== "sketch" && html`
            <${Field} label="Windows of" name="window" placeholder="from the file; or 30m, 1d, none" value=${options.window ?? ""} onValue=${(window) => apply({ window })} />`}
        </div>
        ${existing && html`<${Collision} other=${way === "new" ? name : freeName(typed, service.matrices)} ...${{ existing, way, setWay }} />`}
        ${read ? html`<${Preview} read=${read} seconds=${way === "add" ? existing.window : read.spec.window} />`
          : !error && html`<p class="loading">Reading the file${previewed < 1 ? `: ${Math.floor(100 * previewed)}%` : "…"}</p>`}
        ${read?.route !== "sketch" && html`<${ReadingOptions} options=${options} apply=${apply} isNew=${way !== "add"} />`}
      </fieldset>
    <//>`;
}

export function Uploader({ service }) {
  const [chosen, setChosen] = useState();
  const [input, sending] = [useRef(), useRef()];
  function choose(file) {
    if (file && sending.current) setChosen({ ...chosen, rejectedFile: file.name });
    else if (file) setChosen({ file, key: randomKey() });
  }
  for (const type of ["dragover", "dragleave", "drop"]) {
    useEvent(window, type, (event) => {
      if (!event.dataTransfer?.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dragging", type === "dragover");
      if (type === "drop") choose(event.dataTransfer.files[0]);
    });
  }
  useEvent(window, "beforeunload", (event) => sending.current && event.preventDefault());
  const onChange = ({ target }) => {
    choose(target.files[0]);
    target.value = "";
  };
  return html`
    <button id="choose-file" onClick=${() => input.current.click()}>Add a file</button>
    <input id="file" ref=${input} type="file" hidden onChange=${onChange} />
    ${chosen && html`<${Upload} key=${chosen.key} file=${chosen.file} rejectedFile=${chosen.rejectedFile} onClose=${() => setChosen()} ...${{ service, sending }} />`}`;
}
