// The dialog that adds ignore rules for some keys.

import { counted } from "./format.js";
import { changeRules, detailsOf, isRuleFor, RuleDetails } from "./rules.js";
import { announce, announceError, Check, Dialog, html, Key, Refusal, useAttempt, useState } from "./ui.js";

const LIKE_A_PATTERN = /[*?]|^[\d.:a-f]+\/[\d.]+$|^.{60,}…$/is;

/** The first of `keys` is the culprit, and any others acted with it. */
export function IgnoreDialog({ matrix, side, keys, onChange, onClose }) {
  const [isWholeGroup, setWholeGroup] = useState(true);
  const [draft, setDraft] = useState({});
  const chosen = isWholeGroup ? keys : keys.slice(0, 1);
  const pattern = chosen.find((key) => LIKE_A_PATTERN.test(key));

  const { error, isBusy, attempt } = useAttempt(async () => {
    const isOwn = isRuleFor(side, chosen);
    const before = await changeRules(matrix, isOwn, chosen.map((key) => ({ [side]: key, ...detailsOf(draft) })));
    await onChange();
    onClose();
    const undo = () => changeRules(matrix, isOwn, before).then(onChange, announceError);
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
      <div class="fields"><${RuleDetails} autofocus ...${{ draft, setDraft }} /></div>
    <//>`;
}
