// The first records of a file as they will be read, and the options that change that.

import { brief, counted, duration, number, timeRange, whole } from "./format.js";
import { bound, FROM_THE_FILE, ReadingFields, spelt } from "./reading.js";
import { needsNewMatrix } from "./sending.js";
import { Check, Choice, html, Key, Table, visible } from "./ui.js";

const MUCH = 0.01; // of the lines: to skip more is a loss that the user must be made to see

export const loss = ({ skipped = 0, count }) => (skipped > MUCH * (skipped + count) ? `${Math.round((100 * skipped) / (skipped + count))}%` : null);

/** Each suggestion is a button that changes the options, and so the preview. Nothing is stored by it. */
export function Suggestions({ suggestions, apply, isNew }) {
  return suggestions?.length > 0 && html`
    <div class="suggestions stack">
      ${suggestions.map(({ options, reason }) => html`
        <button type="button" onClick=${() => apply(options.columns ? { ...options, select: "" } : options)}>
          ${visible(reason)} <small>${visible(spelt(options))}${!isNew && needsNewMatrix(options) && ", in a new matrix"}</small>
        </button>`)}
    </div>`;
}

export function Preview({ read, seconds }) {
  const { route, records, count, skipped, filtered, times, warnings, spec, since, isWhole } = read;
  if (route === "sketch") {
    return html`<p id="preview">This is a sketch file. It holds no times${seconds ? ", so all of it counts in the present window" : ""}.</p>`;
  }
  const hasTimes = times.length > 0;
  const heads = route === "rows" ? ["first values"] : ["row", "col", "delta"];
  const cells = (rest) => (route === "rows" ? [rest.map((value) => number(value, 3)).join("  ")] : [html`<${Key} of=${rest[0]} />`, html`<${Key} of=${rest[1]} />`, number(rest[2])]);
  const rows = records.map(([time, ...rest]) => [...(hasTimes ? [time === null ? "on arrival" : brief(time)] : []), ...cells(rest)]);
  const what = `${counted(count, route === "rows" ? "vector" : "update")}${isWhole ? "" : " in the first part of the file"}`;
  const windows = seconds ? `in windows of ${duration(seconds)}${hasTimes ? "" : ", all in the present one"}` : "with no windows";
  return html`
    <div id="preview" class="stack">
      ${loss(read) && html`<p class="refusal" role="alert">This leaves out ${loss(read)} of the lines: ${whole(skipped)} of ${whole(skipped + count)}.</p>`}
      <p>${what}${hasTimes && `, from ${timeRange(...times)}`}, ${windows}${spec?.keys === "text" && ", with text keys"}.</p>
      ${since && times[0] < since && html`<p class="doubt">This matrix keeps no windows before ${brief(since)}. What is older counts only in its total.</p>`}
      ${rows.length > 0 && html`<${Table} heads=${hasTimes ? ["time, UTC", ...heads] : heads} rows=${rows} />`}
      ${[read.description, filtered > 0 && `where leaves out ${counted(filtered, "record")}`, ...read.left_out].map((text) => text && html`<small>${visible(text)}</small>`)}
      ${warnings.map((text) => html`<p class="doubt">${visible(text)}</p>`)}
    </div>`;
}

export function ReadingOptions({ options, apply, isNew }) {
  return html`
    <details>
      <summary>Read it in another way</summary>
      <div class="fields">
        <${ReadingFields} ...${{ options, apply }} />
        ${isNew && html`
          <${Choice} label="It holds" options=${[FROM_THE_FILE, ["updates", "entries of a matrix"], ["vectors", "vectors, such as embeddings"]]} ...${bound("holds", options, apply)} />
          <${Choice} label="Keys" options=${[FROM_THE_FILE, ["text"], ["integer", "integers"]]} ...${bound("keys", options, apply)} />
          <${Check} label="Symmetric: each edge counts both ways" name="symmetric" checked=${!!options.symmetric} onValue=${(symmetric) => apply({ symmetric })} />`}
      </div>
    </details>`;
}
