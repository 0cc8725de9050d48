// Numbers, durations and times as text. Every time is in UTC, as in the service, and is held as Unix seconds.

const UNITS = [[86400, "d"], [3600, "h"], [60, "m"], [1, "s"]];
const TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d)(?::(\d\d)(?::(\d\d)(?:\.\d+)?)?)?\s?(?:Z|UTC|([ +-])(\d\d):?(\d\d)?)?)?$/i;
const DIGITS_OF_A_DATE = /^((?:19|20)\d\d)(\d\d)(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?$/;
const PLAUSIBLE = 315532800; // 1980
const YEAR = 365 * 86400;
const LAST = 253402300799; // the end of the year 9999

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
export const compact = (count) => COMPACT.format(count);
export const whole = (count) => Number(count).toLocaleString("en");
export const counted = (count, noun, write = whole) => `${write(count)} ${noun}${count === 1 ? "" : "s"}`;

export function number(value, digits = 6, roundingMode = "halfExpand") {
  const notation = value && (Math.abs(value) >= 1e9 || Math.abs(value) < 1e-4) ? "scientific" : "standard";
  return Number(value).toLocaleString("en", { notation, maximumSignificantDigits: digits, roundingMode }).replace("E-", "E\u2212");
}

/** The estimate and its interval, with only the digits that the interval supports. A wide interval comes first. */
export function figures({ estimate, lower, upper, method, note }) {
  if (upper - lower <= 1e-9 * upper) return [number(estimate), method === "exact" ? "exact" : "with 95% confidence"];
  const last = Math.floor(Math.log10((upper - lower) / 4));
  const text = (value, mode) => number(value, Math.min(Math.max(2, Math.floor(Math.log10(value || 1e-300)) - last + 1), 6), mode);
  const interval = `${text(lower, "floor")} to ${text(upper, "ceil")}`;
  return note ? [interval, `wide; perhaps ${text(estimate)}`] : [text(estimate), interval];
}

export function duration(seconds) {
  const [size, unit] = UNITS.find(([one]) => seconds % one === 0);
  return `${seconds / size}${unit}`;
}

export function roughly(seconds) {
  const [size, unit] = UNITS.find(([one]) => seconds >= 2 * one) ?? UNITS.at(-1);
  return `${whole(Math.floor(seconds / size))} ${unit === "m" ? "min" : unit}`;
}

export const ago = (seconds) => (seconds < 1 ? "just now" : `${roughly(seconds)} ago`);

export const iso = (seconds) => new Date(1000 * Math.min(Math.max(seconds, -62135596800), LAST)).toISOString().replace(/\.\d+/, "");
/** A range as the parameters of a request or a link, or nothing if there is no range. */
export const isoRange = (range) => range && { start: iso(range.start), end: iso(range.end) };
export const brief = (seconds) => iso(seconds).replace("T", " ").replace(/(:00)?Z$/, "");

/** Formats a time range. The day is not repeated. */
export function timeRange(start, end) {
  const [first, last] = [brief(start), brief(end)];
  return `${first} to ${first.slice(0, 10) === last.slice(0, 10) ? last.slice(11) : last} UTC`;
}

/** Reads RFC 3339, a date such as 20231116, or Unix time; or returns NaN. In a URL, the + of a zone has become a space. */
export function timeOf(text) {
  if (DIGITS_OF_A_DATE.test(text)) {
    return timeOf(text.replace(DIGITS_OF_A_DATE, (_, year, month, day, hour = "00", minute = "00", second = "00") => `${year}-${month}-${day}T${hour}:${minute}:${second}`));
  }
  if (/^-?\d+(\.\d+)?$/.test(text)) {
    const seconds = [1, 1e3, 1e6, 1e9].map((unit) => text / unit).find((one) => Math.abs(one) < 1e11);
    return Math.floor(seconds);
  }
  const [, day, hour = "00", minute = "00", second = "00", sign, hours = 0, minutes = 0] = text.trim().match(TIME) ?? [];
  const time = Date.parse(`${day}T${hour}:${minute}:${second}Z`) / 1000;
  if (Number.isNaN(time) || !iso(time).startsWith(day)) return NaN;
  return time - (sign === "-" ? -60 : 60) * (60 * hours + Number(minutes));
}

/** As `timeOf`, for what a person wrote. A number far from a matrix's `newest` window is no Unix time, but a year or a slip. */
export function timeNear(text, newest) {
  const time = timeOf(text);
  const isFar = newest >= PLAUSIBLE && (time < PLAUSIBLE || time > newest + YEAR);
  return isFar && Number.isFinite(Number(text)) && !DIGITS_OF_A_DATE.test(text) ? NaN : time;
}
