// The requests behind an upload: a preview, which stores nothing, and then the file itself.

import { matrixPath, post, Problem, request } from "./api.js";
import { given } from "./reading.js";

const SAMPLE = 1 << 22; // bytes of a large text file that a preview reads
const OF_A_NEW_MATRIX = ["window", "holds", "keys", "symmetric"]; // the other options say how the file is read
const CLEANING = 5000; // milliseconds for each request that takes back a failed upload
const REFUSED = [404, 409, 413, 422, 507]; // an earlier try that counted would have been answered with its receipt instead

export const needsNewMatrix = (options) => OF_A_NEW_MATRIX.some((name) => name in options);
const hasHeader = (read) => Object.keys(read?.named_roles ?? {}).length > 0;
const without = (options, names) => Object.fromEntries(Object.entries(options).filter(([name]) => !names.includes(name)));
const readingOf = (options) => without(given(options), OF_A_NEW_MATRIX);

/** Only the options that the dialog shows apply, and none of the matrix's. SQL may not stand in a query string, so it goes in a header. */
function carrying({ where, select, ...params }) {
  const expressions = `${new URLSearchParams(given({ where, select }))}`;
  return { params, headers: { "Schatten-Reading": "none", ...(expressions && { "Schatten-Expressions": expressions }) } };
}

/** A browser reports a file that it can no longer read as a fault of the network. This throws the true cause. */
async function explain(error, file) {
  if (!error.status && !(await file.slice(0, 1).arrayBuffer().catch(() => null))) {
    throw new Problem(400, `${file.name} cannot be read: it has changed or gone since it was chosen, or is a folder. Choose it again.`);
  }
  throw error;
}

/** The first whole lines, if the file is large and made of lines. Any other can only be read whole. */
async function sampleOf(file) {
  if (file.size <= 2 * SAMPLE) return file;
  const head = new Uint8Array(await file.slice(0, SAMPLE).arrayBuffer());
  const [firstLine] = new TextDecoder().decode(head.subarray(0, head.indexOf(10) + 1)).trim().split("\n");
  const isOneDocument = /^(\[|%%Matrix|\{(.*[^}])?$)/s.test(firstLine);
  return head.includes(0) || !firstLine || isOneDocument ? file : file.slice(0, head.lastIndexOf(10) + 1);
}

/** Skipped lines are always counted in the whole file. */
async function read(file, into, options, { isWhole, ...how }) {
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

/**
 * Returns the preview, as `read` or `error`. `into` names the matrix that the file would be added to.
 *
 * It also returns the options that were `inherited` from that matrix. Whether a file has a header is never among them,
 * and the positions of columns are only if it has none. Otherwise they are `setAside`.
 */
export async function preview(file, into, options, how) {
  const attempt = (inherited) => read(file, into, { ...inherited, ...options }, how).catch((error) => explain(error, file))
    .then((found) => ({ read: found, inherited }), (error) => ({ error, inherited }));
  if (!into) return attempt({});
  const { reading } = await request(matrixPath(into), { signal: how.signal });
  const inherited = without(reading, ["header", ...Object.keys(options), ...(options.columns || options.select ? ["columns", "select"] : [])]);
  if (!inherited.columns || inherited.columns.includes(":")) return attempt(inherited);
  const byName = await attempt(without(inherited, ["columns"]));
  const byPosition = hasHeader(byName.read) ? null : await attempt(inherited);
  const isLikelier = !byPosition || hasHeader(byPosition.read) || (byPosition.error?.suggestions.length === 0 && byName.error?.suggestions.length > 0);
  return isLikelier ? { ...byName, setAside: inherited.columns } : byPosition;
}

/** A replacement goes into a matrix of its own, which takes over the name only once it is whole. */
const targetOf = ({ name, way, key }) => (way === "replace" ? `${name.slice(0, 100)}.upload-${key.split("-")[0]}` : name);

/** Creates a matrix for the file. It keeps the reading options, but for skip_bad_lines, so that later files lose no line silently. */
async function create(job, signal) {
  const reading = without(readingOf(job.options), ["skip_bad_lines"]);
  const names = Object.entries(job.read.named_roles ?? {}).filter(([role]) => ["row", "col", "delta", "time"].includes(role));
  if (reading.columns && !reading.columns.includes(":") && names.length && names.every(([, name]) => /^[^,]+$/.test(name))) {
    reading.columns = names.map((pair) => pair.join(":")).join(); // the next file's header may have another order
  }
  const json = { ...job.read.spec, reading };
  const { isNew } = await request(matrixPath(targetOf(job)), { method: "PUT", json, signal });
  if (!isNew && !job.isRepeat) throw new Problem(409, `Someone has just made a matrix named ${job.name}. Choose what to do with it.`);
}

/** Removes the matrix that was made for a file which did not arrive. If the service is away, that stays. */
export async function takeBack(job) {
  const path = matrixPath(targetOf(job));
  try {
    const isLeftOver = job.way === "replace" || (job.way === "new" && !(await request(path, { timeout: CLEANING })).version);
    if (isLeftOver) await request(path, { method: "DELETE", timeout: CLEANING });
  } catch {}
}

/**
 * Uploads a file. A job has the `file`, the matrix's `name`, the `way`, the `options`, their preview `read`, and a `key`.
 *
 * An error has `isInDoubt` if the file may have counted. Sending the same job again, with `isRepeat`, then counts it once.
 */
export async function send(job, { signal, onStep, onProgress }) {
  const { file, name, way, options, read: { route }, key } = job;
  let [isMade, share] = [way === "add", 0];
  try {
    if (!isMade) await create(job, signal);
    isMade = true;
    onStep("Sending");
    const how = { ...carrying(route === "sketch" ? {} : readingOf(options)), key, signal, onProgress: (sent) => onProgress((share = sent)) };
    const reply = await post(matrixPath(targetOf(job), route), file, how).catch((error) => explain(error, file));
    share = 1;
    if (way === "replace") await request(`dashboard/replace/${encodeURIComponent(name)}`, { method: "POST", params: { by: targetOf(job) }, signal });
    return reply;
  } catch (error) {
    error.isInDoubt = !REFUSED.includes(error.status) && (job.isRepeat || (signal.aborted ? share === 1 : !error.isFinal));
    if (!error.isInDoubt && (isMade || signal.aborted)) {
      onStep("Taking it back");
      await takeBack(job);
    }
    throw error;
  }
}
