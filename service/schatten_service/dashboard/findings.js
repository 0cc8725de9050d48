// Findings: as a list of links, and in full for the window that is chosen.

import { ago, brief, number, timeOf, whole } from "./format.js";
import { changed, link } from "./place.js";
import { html, Key, useState, visible } from "./ui.js";

const identity = ({ matrix, start, type, rows, cols }) => JSON.stringify([matrix, start, type, rows[0], cols[0]]);

export function FindingList({ findings, now, namesMatrix }) {
  const item = (finding) => {
    const { matrix, start, end, type, score, summary, key, side } = finding;
    return html`
      <li key=${identity(finding)}>
        <a href=${link({ name: matrix, at: start, [side]: key })}>
          <span class="tag">${type}</span>
          <span class="sentence">${visible(summary)}</span>
          <small>
            ${namesMatrix && html`<b>${matrix}</b> · `}${brief(timeOf(start))} UTC · ${ago(now - timeOf(end))} · score ${number(score, 3)}
          </small>
        </a>
      </li>`;
  };
  return html`<ul class="findings">${findings.map(item)}</ul>`;
}

/** A link that selects a key, and leaves the chosen window as it is. */
export function KeyLink({ side, of, selectedKey, ...attributes }) {
  if (of === null) return html`<${Key} of=${of} />`;
  const isCurrent = selectedKey?.side === side && selectedKey.key === `${of}`;
  const href = changed({ incident: null, row: null, col: null, [side]: of });
  return html`<a href=${href} aria-current=${isCurrent || null} ...${attributes}><${Key} of=${of} /></a>`;
}

export function Finding({ finding: { type, score, summary, rows, cols, side: ownSide, unlisted, more }, selectedKey }) {
  const [isWhole, setWhole] = useState(false);
  function chips(side, listed) {
    const hidden = side === ownSide ? unlisted : [];
    const keys = isWhole ? [...listed, ...hidden] : listed;
    const rest = more[side] && more[side] + listed.length - keys.length;
    return keys.length > 0 && html`
      <div class="row chips">
        <small>${side}s</small>${keys.map((key) => html`<${KeyLink} side=${side} of=${key} selectedKey=${selectedKey} />`)}
        ${hidden.length > 0 && !isWhole ? html`<button class="link" onClick=${() => setWhole(true)}>${whole(rest)} more</button>`
          : rest !== 0 && html`<span class="muted">${rest ? `${whole(rest)} more` : "from a sample"}</span>`}
      </div>`;
  }
  return html`
    <article class="finding stack">
      <div class="row"><span class="tag">${type}</span><small>score ${number(score, 3)}; above 4 is a finding</small></div>
      <p class="sentence">${visible(summary)}</p>
      ${chips("row", rows)}${chips("col", cols)}
    </article>`;
}
