// A length of window for a file that has a column of times, from its two ends.

import { duration } from "./view.js";

const ROUND = [1, 10, 60, 600, 1800, 3600, 21600, 86400, 604800, 2419200]; // seconds
const WINDOWS = 500;
const EDGE = 1 << 16; // bytes that are read at each end
const NAMED = /(^|[\s,;|"])(ts|time|timestamp|date|datetime)([\s,;|"]|$)/i;
const ISO = /\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?/;
const IN_SCHEMA = /(\x02\0{0,3}ts|\x04\0{0,3}(time|date)|\x08\0{0,3}datetime|\x09\0{0,3}timestamp)\W/i; // a name after its length
const UNIX = /(?<![\d.])(1\d{9})(?:\d{3}){0,3}(?!\d)/;

async function ends(file) {
  const [first, second] = new Uint8Array(await file.slice(0, 2).arrayBuffer());
  if (first !== 0x1f || second !== 0x8b) return Promise.all([file.slice(0, EDGE).text(), file.slice(-EDGE).text()]);
  const reader = file.stream().pipeThrough(new DecompressionStream("gzip")).getReader();
  return [new TextDecoder().decode((await reader.read().catch(() => ({}))).value)];
}

/** "" if the file shows no times. Where only its start can be read, the span is not known. */
export async function suggestedWindow(file) {
  const [head, tail] = await ends(file);
  if (head.includes("\0")) return /^(PAR1|ARROW1|\ufffd{4})/.test(head) && IN_SCHEMA.test(head + tail) ? "1h" : "";
  const named = NAMED.test(head.split("\n")[0]);
  const lines = [...head.split("\n").slice(0, -1), ...(tail ?? "").split("\n").slice(1)].filter((line) => line && !/^[#%]/.test(line));
  const pastKeys = (line) => (named ? line : line.split(/[\s,;|]+/).slice(2).join());
  const seconds = (line) => (ISO.test(line) ? Date.parse(line.match(ISO)[0].replace(" ", "T")) / 1000 : Number(pastKeys(line).match(UNIX)?.[1]));
  const times = lines.map(seconds).filter(Number.isFinite);
  if (times.length < lines.length / 2 || !times.length) return named ? "1h" : "";
  if (tail === undefined) return "1h";
  const span = times.reduce((a, b) => Math.max(a, b)) - times.reduce((a, b) => Math.min(a, b));
  return duration(ROUND.find((length) => span / length <= WINDOWS) ?? ROUND.at(-1));
}
