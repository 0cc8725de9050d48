// The requests behind an upload: a preview, which stores nothing, and then the file itself.

import { matrixPath, post, Problem, request } from "./api.js";

const SAMPLE = 1 << 22; // bytes of a large text file that a preview reads
const READING = ["base", "columns", "layout", "time_format", "pattern", "skip_bad_lines"];

const given = (options, names = Object.keys(options)) => Object.fromEntries(names.filter((name) => options[name] || options[name] === 0).map((name) => [name, options[name]]));

/** The first whole lines, if the file is large and made of lines. Any other can only be read whole. */
async function sampleOf(file) {
  if (file.size <= 2 * SAMPLE) return file;
  const head = new Uint8Array(await file.slice(0, SAMPLE).arrayBuffer());
  const [firstLine] = new TextDecoder().decode(head.subarray(0, head.indexOf(10) + 1)).trim().split("\n");
  const isOneDocument = /^(\[|%%Matrix|\{(.*[^}])?$)/s.test(firstLine);
  return head.includes(0) || !firstLine || isOneDocument ? file : file.slice(0, head.lastIndexOf(10) + 1);
}

/** `into` names the matrix that the file would be added to. Skipped lines are always counted in the whole file. */
export async function preview(file, into, options, { isWhole, ...how }) {
  let body = isWhole || options.skip_bad_lines ? file : await sampleOf(file);
  const ask = async () => {
    const params = { ...given(options, into ? READING : undefined), matrix: into, share: body.size / file.size || 1 };
    return { ...(await post("dashboard/preview", body, { params, ...how })), isWhole: body === file };
  };
  return ask().catch((error) => {
    if (body === file || error.status !== 422) throw error;
    body = file; // the cut may be at fault, and the whole file gives better cures
    return ask();
  });
}

/** Removes a matrix that was made for a file which did not arrive. */
async function withdraw(name) {
  const { version } = await request(matrixPath(name), { patience: 5000 });
  if (!version) await request(matrixPath(name), { method: "DELETE", patience: 5000 });
}

/** `way` is "new", "add" or "replace". `read` is the preview, and `key` makes a second try count once. */
export async function send({ file, name, way, options, read, key }, { signal, onStep, onProgress, onDeleted }) {
  if (way === "replace") {
    onStep("Checking the whole file");
    if (!read.isWhole) await preview(file, null, options, { isWhole: true, signal, onProgress });
    if (signal.aborted) throw new Problem(0, "Cancelled.");
    await request(matrixPath(name), { method: "DELETE" });
    onDeleted();
  }
  const { skip_bad_lines, base, ...kept } = given(options, READING); // so that the next file is read alike, and loses no line unseen
  const json = { ...read.spec, reading: { ...kept, base: base && Number(base) } };
  if (way !== "add" && !(await request(matrixPath(name), { method: "PUT", json })).isNew) {
    throw new Problem(409, `Someone has just made a matrix named ${name}. Choose what to do with it.`);
  }
  onStep("Sending");
  try {
    const params = read.route === "sketch" ? {} : given(options, READING);
    return await post(matrixPath(name, read.route), file, { params, key, signal, onProgress });
  } catch (error) {
    if (way !== "add") await withdraw(name).catch(() => {}); // if the service is away, the next upload offers to replace it
    throw error;
  }
}
