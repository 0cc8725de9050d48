// Ignore rules: how one is written and changed, and the list of them in a matrix's settings.

import { matrixPath, request } from "./api.js";
import { brief, iso, timeOf } from "./format.js";
import { Choice, Field, html, Key } from "./ui.js";

const SIDES = ["row", "col"];
const DAY = 86400;
const ENDS = [["", "never"], [3600, "in an hour"], [DAY, "in a day"], [7 * DAY, "in a week"], [30 * DAY, "in 30 days"]];
const AT_THE_ENDS = /^[\s\p{Cf}]+|[\s\u200b\u200e\u200f\u202c\u2060\ufeff]+$/gu;
const LIKE_A_NETWORK = /^[\da-f]*[.:][\da-f.:\s]+\/\s*\d+$/i;

export const isOneSided = (rule) => !SIDES.every((side) => side in rule);
export const isRuleFor = (side, keys) => (rule) => side in rule && isOneSided(rule) && keys.some((key) => `${key}` === `${rule[side]}`);
export const isSame = (rule) => (other) => SIDES.every((side) => String(rule[side] ?? "") === String(other[side] ?? ""));

/** Returns the rules with some removed and others added. One that is added replaces any with the same patterns, so a second try adds nothing. */
export const changedRules = (rules, isRemoved, added) => [...rules.filter((rule) => !isRemoved(rule) && !added.some(isSame(rule))), ...added];

/** Changes a matrix's rules, and returns those that it removed. It fetches them first, so nobody else's change is undone. */
export async function changeRules(matrix, isRemoved, added) {
  const { ignore } = await request(matrixPath(matrix));
  await request(matrixPath(matrix), { method: "PATCH", json: { ignore: changedRules(ignore, isRemoved, added) } });
  return ignore.filter(isRemoved);
}

/** Returns a typed pattern without the blanks that come with pasting. */
function patternOf(text = "") {
  const bare = text.replace(AT_THE_ENDS, "");
  return LIKE_A_NETWORK.test(bare) ? bare.replace(/\s/g, "") : bare;
}

/** Returns the `reason` and the `until` of a rule, from what was typed in `RuleDetails`. */
export function detailsOf({ reason = "", lasting }) {
  return { ...(reason.trim() && { reason: reason.trim() }), ...(lasting && { until: iso(Math.floor(Date.now() / 1000) + Number(lasting)) }) };
}

/** Returns a list of the rule that was typed in `Rules`, or an empty one. */
export function drafted(draft) {
  const patterns = SIDES.map((side) => [side, patternOf(draft[side])]).filter(([, pattern]) => pattern);
  return patterns.length ? [{ ...Object.fromEntries(patterns), ...detailsOf(draft) }] : [];
}

export function RuleText({ of: rule }) {
  const pattern = (side) => (side in rule ? html`${side} <${Key} of=${rule[side]} />` : `any ${side}`);
  return html`${pattern("row")}, ${pattern("col")}${rule.until && `, until ${brief(timeOf(rule.until))} UTC`}${rule.reason && html` (<${Key} of=${rule.reason} />)`}`;
}

export const RuleDetails = ({ draft, setDraft, autofocus }) => html`
  <${Field} label="Reason" name="reason" maxlength="1000" autofocus=${autofocus} value=${draft.reason ?? ""} onValue=${(reason) => setDraft({ ...draft, reason })} />
  <${Choice} label="The rule ends" name="until" options=${ENDS} value=${draft.lasting ?? ""} onValue=${(lasting) => setDraft({ ...draft, lasting })} />`;

export function Rules({ rules, setRules, draft, setDraft, mayWrite }) {
  return html`
    <fieldset id="rules" name="ignore" class="stack">
      <legend>Findings leave out</legend>
      ${!rules.length && html`<p class="muted">Nothing.</p>`}
      ${rules.map((rule) => html`
        <div class="heading">
          <span><${RuleText} of=${rule} /></span>
          ${mayWrite && html`<button type="button" onClick=${() => setRules(rules.filter((other) => other !== rule))}>Remove</button>`}
        </div>`)}
      ${mayWrite && html`
        <div class="fields">
          ${SIDES.map((side) => html`
            <${Field} label="A new rule's ${side}" name=${side} placeholder="any" autocapitalize="off" value=${draft[side] ?? ""}
              onValue=${(text) => setDraft({ ...draft, [side]: text })} />`)}
          ${drafted(draft).length > 0 && html`<${RuleDetails} ...${{ draft, setDraft }} />`}
        </div>
        <small>A row or a col may be a key, a glob such as backup-*, or a network such as 10.9.0.0/16.</small>`}
    </fieldset>`;
}
