// The first records of a file as they will be read, and the options that change that.

import { brief, counted, duration, number, timeRange, whole } from "./format.js";
import { Check, Choice, Field, html, Key, Table, visible } from "./ui.js";

const MUCH = 0.01; // of the lines: to skip more is a loss that the user must be made to see

export const loss = ({ skipped = 0, count }) => (skipped > MUCH * (skipped + count) ? `${Math.round((100 * skipped) / (skipped + count))}%` : null);

/** Each suggestion is a button that changes the options, and so the preview. Nothing is stored by it. */
export function Suggestions({ suggestions, apply }) {
  const spelt = (options) => Object.entries(options).map(([name, value]) => (value === true ? name : value === false ? `no ${name}` : `${name} ${value}`)).join(", ").replaceAll("_", " ");
  return suggestions?.length > 0 && html`
    <div class="suggestions stack">
      ${suggestions.map(({ options, reason }) => html`
        <button type="button" onClick=${() => apply(options)}>${visible(reason)} <small>${visible(spelt(options))}</small></button>`)}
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

/** The options that both an upload and a matrix's settings have. `bound(name)` gives a field its value. */
export function ReadingFields({ bound }) {
  const header = bound("header");
  const headers = [["", "from the file"], ["true", "names the columns"], ["false", "is a record"]];
  return html`
    <${Field} label="Columns" placeholder="row:src,col:dst,time:ts" ...${bound("columns")} />
    <${Field} label="Where" placeholder="status >= 400" autocapitalize="off" ...${bound("where")} />
    <${Field} label="Select" placeholder="src as row, dst || ':' || port as col" autocapitalize="off" ...${bound("select")} />
    <${Field} label="Pattern" placeholder="none" ...${bound("pattern")} />
    <${Choice} label="The first line" name="header" options=${headers} value=${`${header.value}`} onValue=${(text) => header.onValue(text && text === "true")} />
    <${Field} label="Time format" placeholder="RFC 3339 or Unix time" ...${bound("time_format")} />
    <${Field} label="Separator" placeholder="from the file" ...${bound("separator")} />
    <${Field} label="Decimal mark" placeholder="from the file" ...${bound("decimal")} />
    <${Field} label="Encoding" placeholder="UTF-8, 16 or 32" autocapitalize="off" ...${bound("encoding")} />`;
}

export function ReadingOptions({ options, apply, isNew }) {
  const bound = (name) => ({ name, value: options[name] ?? "", onValue: (value) => apply({ [name]: value }) });
  const fromFile = ["", "from the file"];
  return html`
    <details>
      <summary>Read it in another way</summary>
      <div class="fields">
        <${ReadingFields} bound=${bound} />
        <${Choice} label="Layout" options=${[fromFile, ["updates", "a list of updates"], ["dense", "the matrix itself"]]} ...${bound("layout")} />
        <${Choice} label="First index" options=${[fromFile, ["0"], ["1"]]} ...${bound("base")} />
        ${isNew && html`
          <${Choice} label="It holds" options=${[fromFile, ["updates", "entries of a matrix"], ["vectors", "vectors, such as embeddings"]]} ...${bound("holds")} />
          <${Choice} label="Keys" options=${[fromFile, ["text"], ["integer", "integers"]]} ...${bound("keys")} />`}
        ${isNew && html`<${Check} label="Symmetric: each edge counts both ways" name="symmetric" checked=${!!options.symmetric} onValue=${bound("symmetric").onValue} />`}
        <${Check} label="Skip bad lines" name="skip_bad_lines" checked=${!!options.skip_bad_lines} onValue=${bound("skip_bad_lines").onValue} />
      </div>
    </details>`;
}
