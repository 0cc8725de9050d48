// The dialogs that change a matrix's settings, and that delete it.

import { matrixPath, request } from "./api.js";
import { counted } from "./format.js";
import { ReadingFields } from "./preview.js";
import { announce, Check, Choice, Dialog, Field, html, Key, Refusal, useAttempt, useState } from "./ui.js";

/** Parses a number, or returns null for blank text. Other text is sent as typed, so that the service's error can show it. */
const numeric = (text) => (text.trim() === "" ? null : Number.isFinite(Number(text)) ? Number(text) : text);

function parsed(name, text) {
  if (name === "watch") return text.trim() ? text.split(/[\s,]+/).filter(Boolean) : null;
  return ["lateness", "reference", "zone"].includes(name) ? text.trim() || null : numeric(text);
}

function Rules({ rules, setRules, draft, setDraft, mayWrite }) {
  const pattern = (rule, side) => (side in rule ? html`${side} <${Key} of=${rule[side]} />` : `any ${side}`);
  const remove = (rule) => setRules(rules.filter((other) => other !== rule));
  return html`
    <fieldset id="rules" class="stack">
      <legend>Findings leave out</legend>
      ${!rules.length && html`<p class="muted">Nothing.</p>`}
      ${rules.map((rule) => html`
        <div class="heading">
          <span>${pattern(rule, "row")}, ${pattern(rule, "col")}${rule.until && `, until ${rule.until}`}${rule.reason && html` (<${Key} of=${rule.reason} />)`}</span>
          ${mayWrite && html`<button type="button" onClick=${() => remove(rule)}>Remove</button>`}
        </div>`)}
      ${mayWrite && html`
        <div class="fields">
          ${["row", "col"].map((side) => html`
            <${Field} label="A new rule's ${side}" name=${side} placeholder="any" value=${draft[side]} onValue=${(text) => setDraft({ ...draft, [side]: text })} />`)}
        </div>
        <small>A key, a glob such as backup-*, or a network such as 10.9.0.0/16.</small>`}
    </fieldset>`;
}

export function Settings({ info: latest, service, onChange, onClose }) {
  const [info] = useState(latest); // only what differs from this is sent, so nobody else's change is undone
  const [texts, setTexts] = useState({});
  const [reading, setReading] = useState(info.reading);
  const [rules, setRules] = useState(info.ignore);
  const [draft, setDraft] = useState({ row: "", col: "" });
  const holdsRows = info.kind === "rows";

  const { error, isBusy, attempt } = useAttempt(async () => {
    const typed = Object.entries(texts).filter(([name, text]) => text !== `${info[name] ?? ""}`);
    const json = Object.fromEntries(typed.map(([name, text]) => [name, parsed(name, text)]));
    const added = Object.entries(draft).filter(([, text]) => text);
    if (rules !== info.ignore || added.length) {
      const removed = info.ignore.filter((rule) => !rules.includes(rule)).map((rule) => JSON.stringify(rule));
      const kept = (await request(matrixPath(info.name))).ignore.filter((rule) => !removed.includes(JSON.stringify(rule)));
      json.ignore = added.length ? [...kept, Object.fromEntries(added)] : kept;
    }
    if (reading !== info.reading) json.reading = reading;
    await request(matrixPath(info.name), { method: "PATCH", json });
    onChange();
    onClose();
    announce(`The settings of ${info.name} are saved.`);
  });

  const bound = (name) => ({ name, value: texts[name] ?? `${info[name] ?? ""}`, onValue: (text) => setTexts({ ...texts, [name]: text }) });
  const option = (name) => ({ name, value: reading[name] ?? "", onValue: (value) => setReading({ ...reading, [name]: value || (name === "header" && value === false ? false : null) }) });
  const isLower = "keep" in texts && (numeric(texts.keep) ?? 1440) < info.keep;
  const others = service.matrices.filter(({ name }) => name !== info.name).map(({ name }) => [name]);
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
            <${Field} label="Time zone" hint="Of its daily habits, such as Europe/Berlin." autocapitalize="off" ...${bound("zone")} />
            <${Field} label="Watch for" hint="Types of finding, such as reach:row,volume,drop." autocapitalize="off" ...${bound("watch")} />`}
          ${!holdsRows && html`
            ${info.window && html`<${Field} label="Least volume" hint="A volume finding needs at least this total." ...${bound("least")} />
              <${Field} label="Limit of a key" hint="A total that reaches this is always a finding." ...${bound("most")} />`}
            <${Field} label="Most entries" hint="Past so many, a sum becomes a sketch." inputmode="numeric" ...${bound("max_entries")} />`}
          ${holdsRows && info.window && html`<${Choice} label="The normal for drift" options=${[["", "its own past"], ...others]} ...${bound("reference")} />`}
        </div>
        ${info.window && !holdsRows && html`<${Rules} mayWrite=${service.mayWrite} ...${{ rules, setRules, draft, setDraft }} />`}
        <details>
          <summary>How its batches are read</summary>
          <div class="fields">
            <${ReadingFields} bound=${option} />
            <${Check} label="Skip bad lines" checked=${!!reading.skip_bad_lines} onValue=${option("skip_bad_lines").onValue} />
          </div>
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
