// Ignore rules for some keys: the dialog that adds them, and their removal.

import { matrixPath, request } from "./api.js";
import { counted, iso } from "./format.js";
import { announce, announceError, Check, Choice, Dialog, Field, html, Key, Refusal, useAttempt, useState } from "./ui.js";

const LIKE_A_PATTERN = /[*?]|^[\d.:a-f]+\/[\d.]+$|^.{60,}…$/is;
const DAY = 86400;
const ENDS = [["", "never"], [3600, "in an hour"], [DAY, "in a day"], [7 * DAY, "in a week"], [30 * DAY, "in 30 days"]];

export const isRuleFor = (side, keys) => (rule) => keys.some((key) => `${key}` === `${rule[side]}`) && side in rule && !("row" in rule && "col" in rule);

/** Puts `rules` in place of those for these keys, and returns the old ones. It fetches first, so nobody else's change is undone. */
export async function replaceRules(matrix, side, keys, rules) {
  const { ignore } = await request(matrixPath(matrix));
  const isOwn = isRuleFor(side, keys);
  await request(matrixPath(matrix), { method: "PATCH", json: { ignore: [...ignore.filter((rule) => !isOwn(rule)), ...rules] } });
  return ignore.filter(isOwn);
}

/** The first of `keys` is the culprit, and any others acted with it. */
export function IgnoreDialog({ matrix, side, keys, onChange, onClose }) {
  const [isWholeGroup, setWholeGroup] = useState(true);
  const [reason, setReason] = useState("");
  const [lasting, setLasting] = useState("");
  const chosen = isWholeGroup ? keys : keys.slice(0, 1);
  const pattern = chosen.find((key) => LIKE_A_PATTERN.test(key));

  const { error, isBusy, attempt } = useAttempt(async () => {
    const details = { ...(reason.trim() && { reason: reason.trim() }), ...(lasting && { until: iso(Math.floor(Date.now() / 1000) + Number(lasting)) }) };
    const before = await replaceRules(matrix, side, chosen, chosen.map((key) => ({ [side]: key, ...details })));
    onChange();
    onClose();
    const undo = () => replaceRules(matrix, side, chosen, before).then(onChange, announceError);
    const whom = chosen.length > 1 ? counted(chosen.length, side) : `the ${side} ${chosen[0]}`;
    announce(`Findings of ${matrix} now leave out ${whom}, in the past too.`, { action: ["Undo", undo] });
  });
  const actions = html`<button type="button" onClick=${onClose}>Cancel</button><button class="primary" aria-disabled=${isBusy}>Ignore</button>`;
  return html`
    <${Dialog} id="ignoring" title=${html`Ignore the ${side} <${Key} of=${keys[0]} />`} notice=${html`<${Refusal} error=${error} />`}
      onSubmit=${attempt} ...${{ actions, onClose }}>
      <p>Its findings are withdrawn, in the past too. Its incidents stay on record, and the sums still count it.</p>
      ${keys.length > 1 && html`
        <${Check} name="group" label=${`Also the ${counted(keys.length - 1, `other ${side}`)} of its group`} checked=${isWholeGroup} onValue=${setWholeGroup} />`}
      ${pattern !== undefined && html`<p class="doubt">As a rule, <${Key} of=${pattern} /> is a pattern, and covers every ${side} that it matches.</p>`}
      <div class="fields">
        <${Field} label="Reason" name="reason" maxlength="1000" autofocus value=${reason} onValue=${setReason} />
        <${Choice} label="The rule ends" name="until" options=${ENDS} value=${lasting} onValue=${setLasting} />
      </div>
    <//>`;
}
