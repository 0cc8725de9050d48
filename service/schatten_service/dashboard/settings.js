// The dialogs that change a matrix's settings, and that delete it.

import { matrixPath, request } from "./api.js";
import { counted } from "./format.js";
import { given, ReadingFields } from "./reading.js";
import { changedRules, drafted, isSame, Rules } from "./rules.js";
import { announce, Choice, Dialog, Field, html, Refusal, useAttempt, useState } from "./ui.js";

/** Parses a number, or returns null for blank text. Other text is sent as typed, so that the service's error can show it. */
const numeric = (text) => (text.trim() === "" ? null : Number.isFinite(Number(text)) ? Number(text) : text);

const parsed = (name, text) => (["lateness", "reference", "zone"].includes(name) ? text.trim() || null : numeric(text));

const WATCHED = { reach: "many new partners", volume: "a key's total rises", drop: "a fall or a gap", drift: "the rows change", norm: "the stream surges" };

/** `watch` lists types of finding, each perhaps with a side. */
function Watch({ watch, setWatch, holdsRows }) {
  function choice(type) {
    const [own, others] = [true, false].map((isOwn) => watch.filter((one) => one.startsWith(type) === isOwn));
    const sides = holdsRows || type === "norm" ? [] : [[`${type}:row`, "only of rows"], [`${type}:col`, "only of cols"]];
    const options = [[type, "on"], ...sides, ["", "off"]];
    const value = own.includes(type) ? type : own.join();
    return html`
      <${Choice} label="${type}: ${WATCHED[type]}" name="watch-${type}" value=${value} options=${options.some(([one]) => one === value) ? options : [...options, [value]]}
        onValue=${(chosen) => setWatch([...others, ...chosen.split(",").filter(Boolean)])} />`;
  }
  return html`
    <fieldset name="watch">
      <legend>Watch for</legend>
      <div class="fields">${(holdsRows ? ["drift", "drop", "norm"] : ["reach", "volume", "drop", "norm"]).map(choice)}</div>
    </fieldset>`;
}

export function Settings({ matrix, info: latest, service, onChange, onClose }) {
  const [info] = useState(latest); // only what differs from this is sent, so nobody else's change is undone
  const [texts, setTexts] = useState({});
  const [reading, setReading] = useState(info.reading);
  const [rules, setRules] = useState(info.ignore);
  const [draft, setDraft] = useState({});
  const [watch, setWatch] = useState(info.watch);
  const holdsRows = info.kind === "rows";

  const { error, isBusy, attempt } = useAttempt(async () => {
    const typed = Object.entries(texts).filter(([name, text]) => text !== `${info[name] ?? ""}`);
    const json = Object.fromEntries(typed.map(([name, text]) => [name, parsed(name, text)]));
    const [added, removed] = [drafted(draft), info.ignore.filter((rule) => !rules.includes(rule))];
    if (added.length || removed.length) {
      json.ignore = changedRules((await request(matrixPath(info.name))).ignore, (rule) => removed.some(isSame(rule)), added);
    }
    if (watch !== info.watch) json.watch = watch;
    if (reading !== info.reading) json.reading = given(reading);
    await request(matrixPath(info.name), { method: "PATCH", json });
    await onChange();
    onClose();
    announce(`The settings of ${info.name} are saved.`);
  });

  const bound = (name) => ({ name, value: texts[name] ?? `${info[name] ?? ""}`, onValue: (text) => setTexts({ ...texts, [name]: text }) });
  const isLower = "keep" in texts && (numeric(texts.keep) ?? 1440) < info.keep;
  const mayBeReference = ({ name, width, error }) => name === info.reference || (name !== info.name && width && width === matrix.width && !error);
  const others = service.matrices.filter(mayBeReference).map(({ name }) => [name]);
  const actions = html`
    <button type="button" onClick=${onClose}>${service.mayWrite ? "Cancel" : "Close"}</button>
    ${service.mayWrite && html`<button class=${isLower ? "danger" : "primary"} aria-disabled=${isBusy}>${isLower ? "Save, and drop older windows" : "Save"}</button>`}`;
  return html`
    <${Dialog} id="settings" title="Settings of ${info.name}" notice=${html`<${Refusal} error=${error} />`} onSubmit=${attempt} ...${{ actions, onClose }}>
      <fieldset class="stack" disabled=${!service.mayWrite}>
        <div class="fields">
          ${info.window && html`
            <${Field} label="Windows to keep" hint="Those beyond it are dropped for good." inputmode="numeric" ...${bound("keep")} />
            <${Field} label="Lateness" hint="How long after its end a window may still fill, such as 5m." ...${bound("lateness")} />
            <${Field} label="Alarms a week" hint="Raise it to find smaller events." ...${bound("alarms_per_week")} />
            <${Field} label="Time zone" hint="Of its daily habits, such as Europe/Berlin." autocapitalize="off" ...${bound("zone")} />`}
          ${!holdsRows && html`
            ${info.window && html`<${Field} label="Least volume" hint="A volume finding needs at least this total." ...${bound("least")} />
              <${Field} label="Limit of a key" hint="A total that reaches this is always a finding." ...${bound("most")} />`}
            <${Field} label="Most entries" hint="Past so many, a sum becomes a sketch." inputmode="numeric" ...${bound("max_entries")} />`}
          ${holdsRows && info.window && html`<${Choice} label="The normal for drift" options=${[["", "its own past"], ...others]} ...${bound("reference")} />`}
        </div>
        ${info.window && html`<${Watch} ...${{ watch, setWatch, holdsRows }} />`}
        ${info.window && !holdsRows && html`<${Rules} mayWrite=${service.mayWrite} ...${{ rules, setRules, draft, setDraft }} />`}
        <details>
          <summary>How its batches are read</summary>
          <div class="fields"><${ReadingFields} options=${reading} apply=${(changes) => setReading({ ...reading, ...changes })} /></div>
        </details>
      </fieldset>
    <//>`;
}

export function Deletion({ matrix, service, onClose }) {
  const [typed, setTyped] = useState("");
  const { error, attempt } = useAttempt(async () => {
    await request(matrixPath(matrix.name), { method: "DELETE" });
    location.hash = "";
    service.refresh();
    announce(`${matrix.name} is deleted.`);
  });
  const actions = html`
    <button type="button" onClick=${onClose}>Cancel</button>
    <button class="danger" disabled=${typed.trim() !== matrix.name}>Delete</button>`;
  return html`
    <${Dialog} id="deletion" title="Delete ${matrix.name}?" notice=${html`<${Refusal} error=${error} />`} onSubmit=${attempt} ...${{ actions, onClose }}>
      <p>Its ${counted(matrix.updates, "update")}, its windows, its incidents and its sources go with it. This cannot be undone.</p>
      <${Field} label="Type its name to confirm" name="confirm" autocapitalize="off" value=${typed} onValue=${setTyped} />
    <//>`;
}
