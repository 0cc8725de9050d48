// Adding a dropped file to a matrix, new or old.

import { matrixPath, request } from "./api.js";
import { $ } from "./view.js";

let file;
let key; // stays with the file, so that trying again after a lost reply cannot add it twice

function choose(chosen) {
  if (!chosen) return;
  file = chosen;
  key = crypto.getRandomValues(new Uint32Array(4)).join("-");
  $("upload").reset();
  $("upload-file").textContent = file.name;
  $("upload-name").value = file.name.split(".")[0].replace(/[^\w-]+/g, "-").replace(/^[_-]+/, "").slice(0, 128) || "matrix";
  $("upload").hidden = false;
  report("");
  $("upload-name").focus();
}

function report(text, failed) {
  $("upload-result").textContent = text;
  $("upload-result").className = failed ? "error" : "muted";
}

async function send(name) {
  const head = await file.slice(0, 4096).text();
  const isSketch = head.startsWith("SCHATTEN\x01");
  const spec = isSketch ? head.match(/"spec": *(\{.*?\})/)?.[1] : JSON.stringify($("upload-text").checked ? { keys: "text" } : {});
  const exists = (await request("matrices")).matrices.some((matrix) => matrix.name === name);
  if (!exists) await request(matrixPath(name), { method: "PUT", body: spec });
  const params = isSketch ? {} : { base: $("upload-base").checked && 1, columns: $("upload-columns").value.trim() };
  const headers = { "Idempotency-Key": key, "Content-Type": "application/octet-stream" };
  try {
    return await request(matrixPath(name, isSketch ? "sketch" : "updates"), { method: "POST", body: file, params, headers });
  } catch (error) {
    if (!exists && error.status < 500) await request(matrixPath(name), { method: "DELETE" });
    throw error;
  }
}

$("upload").onsubmit = async (event) => {
  event.preventDefault();
  const name = $("upload-name").value;
  report("Sending…");
  $("upload").inert = true;
  try {
    const { accepted } = await send(name);
    report(`Added ${accepted.toLocaleString("en")} updates to ${name}.`);
    $("upload").hidden = true;
    location.hash = name;
  } catch (error) {
    report(`${file.name}: ${error.message}`, true);
  }
  $("upload").inert = false;
};
$("upload-cancel").onclick = () => ($("upload").hidden = true);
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
