// Adding a dropped file to a matrix, new or old.

import { matrixPath, request } from "./api.js";
import { suggestedWindow } from "./times.js";
import { $ } from "./view.js";

const KEEP = 10_000; // windows of a matrix that is made for a file

let file;
let key; // stays with the file, so that trying again after a lost reply cannot add it twice

async function choose(chosen) {
  if (!chosen) return;
  const window = await suggestedWindow(chosen);
  file = chosen;
  key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  $("upload").reset();
  $("upload-file").textContent = file.name;
  $("upload-name").value = file.name.split(".")[0].replace(/[^\w-]+/g, "-").replace(/^[_-]+/, "").slice(0, 128) || "matrix";
  $("upload-window").value = window;
  $("upload").hidden = false;
  report("");
  $("upload-name").focus();
}

// The field of the form that holds each option of a cure.
const FIELDS = {
  columns: "upload-columns",
  layout: "upload-layout",
  base: "upload-base",
  keys: "upload-text",
  time_format: "upload-time-format",
  skip_bad_lines: "upload-skip",
};

function report(text, failed, cures = []) {
  $("upload-result").textContent = text;
  $("upload-result").className = failed ? "error" : "muted";
  const usable = cures.filter(({ options }) => Object.keys(options).every((name) => name in FIELDS));
  $("upload-cures").replaceChildren(...usable.map(cureButton));
}

function cureButton({ options, reason }) {
  const button = Object.assign(document.createElement("button"), { className: "quiet", textContent: `Try again: ${reason}` });
  button.onclick = () => {
    for (const [name, value] of Object.entries(options)) {
      const field = $(FIELDS[name]);
      field[field.type === "checkbox" ? "checked" : "value"] = value;
    }
    $("upload").requestSubmit();
  };
  return button;
}

async function send(name) {
  const head = await file.slice(0, 4096).text();
  const isSketch = head.startsWith("SCHATTEN\x01");
  const window = $("upload-window").value.trim();
  const fields = { ...($("upload-text").checked && { keys: "text" }), ...(window && { window, keep: KEEP }) };
  const spec = isSketch ? head.match(/"spec": *(\{.*?\})/)?.[1] : JSON.stringify(fields);
  const existing = (await request("matrices")).matrices.find((matrix) => matrix.name === name);
  if (!existing) await request(matrixPath(name), { method: "PUT", body: spec });
  const reading = {
    base: $("upload-base").checked && 1,
    columns: $("upload-columns").value.trim(),
    layout: $("upload-layout").value,
    time_format: $("upload-time-format").value.trim(),
    skip_bad_lines: $("upload-skip").checked,
  };
  const route = isSketch ? "sketch" : existing?.kind === "rows" ? "rows" : "updates";
  const headers = { "Idempotency-Key": key, "Content-Type": "application/octet-stream" };
  try {
    return await request(matrixPath(name, route), { method: "POST", body: file, params: isSketch ? {} : reading, headers });
  } catch (error) {
    if (existing) error.cures = error.cures?.filter(({ options }) => !options.keys);
    if (existing || !(error.status < 500)) throw error;
    await request(matrixPath(name), { method: "DELETE" });
    if (error.cures[0]?.options.keys !== "text" || $("upload-text").checked) throw error;
    $("upload-text").checked = true;
    return send(name);
  }
}

$("upload").onsubmit = async (event) => {
  event.preventDefault();
  const name = $("upload-name").value;
  report("Sending…");
  $("upload").inert = true;
  try {
    const { accepted, note } = await send(name);
    report(`Added ${accepted.toLocaleString("en")} updates to ${name}.${note ? ` Note: ${note}.` : ""}`);
    $("upload").hidden = true;
    location.hash = name;
  } catch (error) {
    report(`${file.name}: ${error.message}`, true, error.cures);
  }
  $("upload").inert = false;
};
$("upload-cancel").onclick = () => {
  $("upload").hidden = true;
  report("");
};
$("file").onchange = ({ target }) => {
  choose(target.files[0]);
  target.value = "";
};
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    event.preventDefault();
    document.body.classList.toggle("dragging", type === "dragover");
    if (type === "drop") choose(event.dataTransfer.files[0]);
  });
}
