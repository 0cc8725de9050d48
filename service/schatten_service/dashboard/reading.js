// The options that say how a file or a batch is read, as fields. In a field, "" stands for an option that is not given.

import { Check, Choice, Field, html } from "./ui.js";

export const FROM_THE_FILE = ["", "from the file"];

/** Returns the options that are given. Only `header` means something by false. */
export const given = (options) =>
  Object.fromEntries(Object.entries(options).filter(([name, value]) => value || value === 0 || (name === "header" && value === false)));

export const spelt = (options) =>
  Object.entries(options).map(([name, value]) => {
    const words = name.replaceAll("_", " ");
    return value === true ? words : value === false ? `no ${words}` : `${words} ${value}`;
  }).join(", ");

/** Returns the attributes of the field for one option. */
export const bound = (name, options, apply, parse = String) =>
  ({ name, value: `${options[name] ?? ""}`, onValue: (text) => apply({ [name]: text && parse(text) }) });

export function ReadingFields({ options, apply }) {
  const text = (name, label, placeholder) => html`<${Field} autocapitalize="off" ...${{ label, placeholder, ...bound(name, options, apply) }} />`;
  const choice = (name, label, choices, parse) => html`<${Choice} label=${label} options=${[FROM_THE_FILE, ...choices]} ...${bound(name, options, apply, parse)} />`;
  return html`
    ${text("columns", "Columns", "such as row:src,col:dst")}
    ${text("where", "Where", "such as status >= 400")}
    ${text("select", "Select", "such as src as row, dst as col")}
    ${text("pattern", "Pattern", "none")}
    ${choice("header", "The first line", [["true", "names the columns"], ["false", "is a record"]], JSON.parse)}
    ${text("time_format", "Time format", "RFC 3339 or Unix time")}
    ${text("separator", "Separator", "from the file")}
    ${text("decimal", "Decimal mark", "from the file")}
    ${text("encoding", "Encoding", "UTF-8, 16 or 32")}
    ${choice("layout", "Layout", [["updates", "a list of updates"], ["dense", "the matrix itself"]])}
    ${choice("base", "First index", [["0"], ["1"]], Number)}
    <${Check} label="Skip bad lines" name="skip_bad_lines" checked=${!!options.skip_bad_lines} onValue=${(isOn) => apply({ skip_bad_lines: isOn })} />`;
}
