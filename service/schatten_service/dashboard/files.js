// Takes the files that are chosen or dropped on the page, and opens the dialog for each in turn.

import { announce, html, useEvent, useRef, useState } from "./ui.js";
import { randomKey, Upload } from "./upload.js";

export function Uploader({ service }) {
  const [queue, setQueue] = useState([]);
  const [input, isHeld] = [useRef(), useRef(false)];
  const [first, ...waiting] = queue;

  /** New files take the place of the one that is shown, unless that is on its way or is one of several. */
  function choose(files) {
    const added = [...files].map((file) => ({ file, key: randomKey() }));
    if (added.length) setQueue((old) => (isHeld.current || old.length > 1 ? [...old, ...added] : added));
  }
  function onDrag(event) {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dragging", event.type === "dragover");
    if (event.type === "drop") choose(event.dataTransfer.files);
  }
  for (const type of ["dragover", "dragleave", "drop"]) useEvent(window, type, onDrag);
  useEvent(window, "beforeunload", (event) => isHeld.current && event.preventDefault());

  function onChange({ target }) {
    choose(target.files);
    target.value = "";
  }
  const names = waiting.map(({ file }) => file.name);
  const onDone = () => setQueue((old) => old.filter((one) => one !== first));
  function onCancel(doubt) {
    const remarks = [doubt, names.length > 0 && `Not added: ${[...(doubt ? [] : [first.file.name]), ...names].join(", ")}.`].filter(Boolean);
    if (remarks.length) announce(remarks.join(" "), { failed: true });
    setQueue([]);
  }
  return html`
    <button id="choose-file" onClick=${() => input.current.click()}>Add files</button>
    <input id="file" ref=${input} type="file" multiple hidden onChange=${onChange} />
    ${first && html`<${Upload} key=${first.key} file=${first.file} waiting=${names} ...${{ service, isHeld, onDone, onCancel }} />`}`;
}
