// The selected key: has it done this before, what did it touch, and should it be ignored?

import { matrixPath, request } from "./api.js";
import { queueOf, useAnswer } from "./asking.js";
import { KeyLink } from "./findings.js";
import { counted, isoRange, number, timeRange, timeOf, whole } from "./format.js";
import { IgnoreDialog } from "./ignoring.js";
import { among, go } from "./place.js";
import { Band, Plot } from "./plot.js";
import { changeRules, isOneSided, isRuleFor, isSame, RuleText } from "./rules.js";
import { announce, Awaited, Card, Choice, announceError, html, Key, Refusal, Table, useState } from "./ui.js";

const BEFORE = 168; // windows of history before the chosen one
const AFTER = 24;
const PARTNERS = 10;
const OTHER = { row: "col", col: "row" };

const inTurn = queueOf(1);

/** `cause` is the finding that names the key, if there is one. The history opens on what that is about. */
function History({ matrix, side, name, place, chosen, follows, chart, cause }) {
  const measure = among(place.history, cause && cause.type !== "reach" ? ["total", "partners"] : ["partners", "total"]);
  const seconds = matrix.window;
  const end = Math.min((chosen?.end ?? chart.end) + AFTER * seconds, chart.last);
  const start = Math.max(end - (BEFORE + AFTER) * seconds, chart.first);
  const params = { [side]: name, ...isoRange({ start, end }) };
  const ask = (signal) => inTurn(() => request(matrixPath(matrix.name, "history"), { params, signal })).then((reply) => ({ ...reply, start, end }));
  const { value, error } = useAnswer(start < end ? ask : null, { question: follows || chosen, stamp: `${matrix.version}/${start}/${end}` });
  if (start >= end) return html`<p class="muted">No window of that time is kept.</p>`;
  if (!value) return html`<${Awaited} error=${error} />`;

  const found = new Map(value.windows.map((window) => [timeOf(window.start), window]));
  const starts = Array.from({ length: (value.end - value.start) / seconds }, (_, i) => value.start + i * seconds);
  const [known, guessed, vague] = measure === "partners" ? ["partners", "partners_about", "estimated"] : ["total", "most", "at most"];
  const column = (field) => starts.map((time) => found.get(time)?.[field] ?? null);
  const isVague = value.windows.some((window) => !window.whole);
  const series = [
    { values: column(known).map((one) => one && Math.abs(one)), label: measure === "total" ? "the size of its total" : "partners", hue: "accent", style: "bars" },
    { values: column(guessed), label: isVague && `${vague}, in a sketch`, hue: "pale", style: "bars" },
  ];
  function describe(i) {
    const window = found.get(starts[i]);
    const did = !window ? "nothing" : window.whole ? `${counted(window.partners, "partner")}, total ${number(window.total)}` : `total at most ${number(window.most)}`;
    return `${timeRange(starts[i], starts[i] + seconds)}: ${did}`;
  }
  return html`
    <div id="key-history" class=${error ? "stack old" : "stack"}>
      <${Refusal} error=${error} />
      <div class="heading">
        <h3>Has it done this before?</h3>
        <${Choice} inline id="history" label="Show" value=${measure} onValue=${(history) => go({ history })} options=${[["partners"], ["total"]]} />
      </div>
      <${Plot} isTime height=${190} label="The key's history" xs=${starts.map((time) => time + seconds / 2)} span=${[value.start, value.end]}
        ...${{ series, describe }}>
        ${chosen && html`<${Band} of=${chosen} within=${[value.start, value.end]} />`}
      <//>
      <small>It ${isVague ? "may have been" : "was"} active in ${whole(found.size)} of the ${counted(starts.length, "window")} from ${timeRange(value.start, value.end)}.</small>
    </div>`;
}

export function Touched({ matrix, side, name, chosen, first = PARTNERS }) {
  const [limit, setLimit] = useState(first);
  const params = { [side]: name, limit, ...isoRange(chosen) };
  const ask = (signal) => inTurn(() => request(matrixPath(matrix.name, "entries"), { params, signal }));
  const { value, error } = useAnswer(ask, { question: chosen, extent: limit, stamp: matrix.version });
  if (!value) return html`<${Awaited} error=${error} />`;
  const { entries, count, note } = value;
  const rows = entries.map((entry) => [html`<${KeyLink} side=${OTHER[side]} of=${entry[OTHER[side]]} />`, number(entry.value)]);
  return html`
    <div id="touched" class=${error ? "stack old" : "stack"}>
      <${Refusal} error=${error} />
      <h3>What did it touch? <span class="muted">${count === null ? "only some are known" : counted(count, OTHER[side])}${chosen ? "" : ", in all time"}</span></h3>
      ${rows.length > 0 && html`<div class="scrolling" tabindex="0"><${Table} heads=${[OTHER[side], "total"]} rows=${rows} /></div>`}
      ${note && html`<small>A sketch has forgotten the rest, and these totals may be incomplete. A shorter range may know more; so will later windows, if Most entries is raised in the settings.</small>`}
      ${entries.length === limit && count !== limit && html`
        <div class="row">
          ${count !== null && html`<span class="muted">${whole(count - limit)} more</span>`}
          ${limit < 1000 && html`<button onClick=${() => setLimit(10 * limit)}>Show more</button>`}
        </div>`}
    </div>`;
}

/** Returns the rules that name a key in the chosen window, or now. The service matches them, as it does for findings. */
function useRulesOn({ matrix, info, service, side, name, chosen }) {
  const params = { side, key: name, time: chosen?.start ?? Math.floor(service.now) };
  const ask = (signal) => request(`dashboard/rules/${matrix.name}`, { params, signal });
  const { value, earlier } = useAnswer(matrix.window ? ask : null, { question: chosen?.start, extent: JSON.stringify(info.ignore), every: 60_000 });
  return (value ?? earlier)?.rules;
}

export function KeyPanel(props) {
  const { matrix, service, side, name, chart, onChange } = props;
  const [isAsking, setAsking] = useState(false);
  const rules = useRulesOn(props);
  const isOwn = isRuleFor(side, [name]);
  const whollyBy = rules?.filter(isOneSided) ?? [];
  const isIgnored = whollyBy.length > 0;

  function ask() {
    go({ [side]: name }); // it stays selected when its finding has gone
    setAsking(true);
  }
  async function remove(isRemoved, done) {
    const removed = await changeRules(matrix.name, isRemoved, []);
    await onChange();
    announce(done, { action: ["Undo", () => changeRules(matrix.name, () => false, removed).then(onChange, announceError)] });
  }
  const toggle = () => (isIgnored ? remove(isOwn, `The rule for the ${side} ${name} is removed.`).catch(announceError) : ask());
  const wider = (rule) => html`
    <div class="heading rule">
      <span>Findings leave out <${RuleText} of=${rule} /></span>
      ${service.mayWrite && html`<button onClick=${() => remove(isSame(rule), "The rule is removed, for every key that it covered.").catch(announceError)}>Remove this rule</button>`}
    </div>`;
  const aside = rules && html`
    ${rules.length > 0 && html`<span class="tag">${isIgnored ? "ignored" : "partly ignored"}</span>`}
    ${service.mayWrite && whollyBy.every(isOwn) && html`<button id="ignore" onClick=${toggle}>${isIgnored ? "Stop ignoring it" : `Ignore this ${side}…`}</button>`}
    ${isAsking && html`<${IgnoreDialog} matrix=${matrix.name} keys=${[name]} ...${{ side, onChange }} onClose=${() => setAsking(false)} />`}`;
  return html`
    <${Card} id="key" title=${html`The ${side} <${Key} of=${name} />`} aside=${aside}>
      ${rules?.filter((rule) => !(isOwn(rule) && whollyBy.every(isOwn))).map(wider)}
      <div class="columns">
        ${chart?.count > 0 && html`<${History} ...${props} />`}
        <${Touched} ...${props} />
      </div>
    <//>`;
}
