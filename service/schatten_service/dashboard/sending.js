// The requests behind an upload: a preview, which stores nothing, and then the file itself.

import { matrixPath, post, Problem, request } from "./api.js";

const SAMPLE = 1 << 22; // bytes of a large text file that a preview reads
const OF_A_NEW_MATRIX = ["window", "holds", "keys", "symmetric"]; // the other options say how the file is read

const given = (options) => Object.fromEntries(Object.entries(options).filter(([name, value]) => value || value === 0 || (name === "header" && value === false)));
const readingOf = (options) => Object.fromEntries(Object.entries(given(options)).filter(([name]) => !OF_A_NEW_MATRIX.includes(name)));

/** SQL may not stand in a query string, so it goes in a header. */
function carrying({ where, select, ...params }) {
  const expressions = `${new URLSearchParams(given({ where, select }))}`;
  return { params, headers: expressions ? { "Schatten-Expressions": expressions } : {} };
}

/** The first whole lines, if the file is large and made of lines. Any other can only be read whole. */
async function sampleOf(file) {
  if (file.size <= 2 * SAMPLE) return file;
  const head = new Uint8Array(await file.slice(0, SAMPLE).arrayBuffer());
  const [firstLine] = new TextDecoder().decode(head.subarray(0, head.indexOf(10) + 1)).trim().split("\n");
  const isOneDocument = /^(\[|%%Matrix|\{(.*[^}])?$)/s.test(firstLine);
  return head.includes(0) || !firstLine || isOneDocument ? file : file.slice(0, head.lastIndexOf(10) + 1);
}

/** Requests a preview. `into` names the matrix that the file would be added to. Skipped lines are always counted in the whole file. */
export async function preview(file, into, options, { isWhole, ...how }) {
  let body = isWhole || options.skip_bad_lines ? file : await sampleOf(file);
  const ask = async () => {
    const params = { ...(into ? readingOf : given)(options), matrix: into, share: body.size / file.size || 1 };
    return { ...(await post("dashboard/preview", body, { ...carrying(params), ...how })), isWhole: body === file };
  };
  return ask().catch((error) => {
    if (body === file || error.status !== 422) throw error;
    body = file; // the cut may be at fault, and the whole file gives better suggestions
    return ask();
  });
}

const remove = (name) => request(matrixPath(name), { method: "DELETE", timeout: 5000 });

/** Removes a matrix that was made for a file which did not arrive. */
async function removeIfEmpty(name) {
  const { version } = await request(matrixPath(name), { timeout: 5000 });
  if (!version) await remove(name);
}

/** Creates a matrix for the file, and says whether it is new. It keeps the reading options, but for skip_bad_lines, so that later files lose no line silently. */
async function create(name, { options, read }) {
  const { skip_bad_lines, base, header, ...kept } = readingOf(options);
  const json = { ...read.spec, reading: { ...kept, base: base && Number(base), header: header === undefined ? null : `${header}` === "true" } };
  return (await request(matrixPath(name), { method: "PUT", json })).isNew;
}

function addTo(name, { file, options, read, key }, { signal, onStep, onProgress }) {
  onStep("Sending");
  const params = read.route === "sketch" ? {} : readingOf(options);
  return post(matrixPath(name, read.route), file, { ...carrying(params), key, signal, onProgress });
}

async function sendAsNew(job, how) {
  if (!(await create(job.name, job))) throw new Problem(409, `Someone has just made a matrix named ${job.name}. Choose what to do with it.`);
  try {
    return await addTo(job.name, job, how);
  } catch (error) {
    await removeIfEmpty(job.name).catch(() => {}); // if the service is away, the next upload offers to replace it
    throw error;
  }
}

/** The file goes into a matrix of its own, which takes over the name only once it is whole. */
async function sendAsReplacement(job, how) {
  const staged = `${job.name.slice(0, 100)}.upload-${job.key.split("-")[0]}`;
  try {
    if (!(await create(staged, job))) {
      await remove(staged); // an earlier try left it, perhaps with other options
      await create(staged, job);
    }
    const reply = await addTo(staged, job, how);
    await request(`dashboard/replace/${encodeURIComponent(job.name)}`, { method: "POST", params: { by: staged } });
    return reply;
  } catch (error) {
    await remove(staged).catch(() => {});
    throw error;
  }
}

/** Uploads a file. A job has the `file`, the matrix's `name`, the `way`, the `options`, their preview `read`, and a `key` that makes a second try count once. */
export function send(job, how) {
  if (job.way === "add") return addTo(job.name, job, how);
  return job.way === "new" ? sendAsNew(job, how) : sendAsReplacement(job, how);
}
