// A length of window for a text file that has a column of times, from its first and last lines.

import { duration } from "./view.js";

const ROUND = [1, 10, 60, 600, 1800, 3600, 21600, 86400, 604800, 2419200]; // seconds
const WINDOWS = 500;
const EDGE = 1 << 16; // bytes that are read at each end
const NAMED = /(^|[\s,;|"])(ts|time|timestamp|date|datetime)([\s,;|"]|$)/i;
const ISO = /\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?/;
const UNIX = /(?<![\d.])(1\d{9})(?:\d{3}){0,3}(?!\d)/;

/** "" if the file shows no times. */
export async function suggestedWindow(file) {
  const [head, tail] = await Promise.all([file.slice(0, EDGE).text(), file.slice(-EDGE).text()]);
  if (head.includes("\0")) return "";
  const lines = [...head.split("\n").slice(0, -1), ...tail.split("\n").slice(1)].filter((line) => line && !/^[#%]/.test(line));
  const seconds = (line) => (ISO.test(line) ? Date.parse(line.match(ISO)[0].replace(" ", "T")) / 1000 : Number(line.match(UNIX)?.[1]));
  const times = lines.map(seconds).filter(Number.isFinite);
  const named = NAMED.test(head.split("\n")[0]);
  if (times.length < lines.length / 2 || !times.length) return named ? "1h" : "";
  const span = times.reduce((a, b) => Math.max(a, b)) - times.reduce((a, b) => Math.min(a, b));
  return duration(ROUND.find((length) => span / length <= WINDOWS) ?? ROUND.at(-1));
}
