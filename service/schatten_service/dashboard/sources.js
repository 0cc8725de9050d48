// What feeds a matrix, and how far behind it is.

import { matrixPath, request } from "./api.js";
import { useAnswer } from "./asking.js";
import { whole } from "./format.js";
import { Card, html, Key, Refusal, Table, visible } from "./ui.js";

const LISTED = 100;

function cells({ name, topic, lag, skipped, error }) {
  if (lag === undefined) return [html`<${Key} of=${name} />`, "sends its own batches", "–", "–"];
  const doing = topic ? html`reads the topic <${Key} of=${topic} />` : "sends its own batches";
  const state = error ? html`<span class="alarm">${visible(error)}</span>` : doing;
  return [html`<${Key} of=${name} />`, state, lag === null ? "not known" : whole(lag), whole(skipped)];
}

export function Sources({ matrix }) {
  const { value, error } = useAnswer((signal) => request(matrixPath(matrix.name, "sources"), { signal }), { every: 3000 });
  if (!value?.sources.length) return null;
  const sources = value.sources.toSorted((a, b) => !!b.error - !!a.error);
  return html`
    <${Card} id="sources" title="Sources">
      <${Refusal} error=${error} />
      <${Table} heads=${["name", "state", "lag", "skipped"]} rows=${sources.slice(0, LISTED).map(cells)} />
      ${sources.length > LISTED && html`<small>There are ${whole(sources.length - LISTED)} more.</small>`}
    <//>`;
}
