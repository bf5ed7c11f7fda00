// Numbers, durations and times, as people read and type them.

const UNITS = [["d", 86400], ["h", 3600], ["min", 60], ["s", 1]];

/** Five digits, with trailing zeros so that a live value does not jump about. @type {(value: ?number) => string} */
export function reading(value) {
  if (value == null) return "–";
  const size = Math.abs(value);
  if (size >= 1e7 || (size < 1e-3 && size > 0)) return value.toExponential(3);
  return value.toFixed(size ? Math.min(Math.max(4 - Math.floor(Math.log10(size)), 0), 6) : 4);
}

/** As it was typed. @type {(value: ?number, digits?: number) => string} */
export const plain = (value, digits = 7) => (value == null ? "" : String(Number(value.toPrecision(digits))));

/** @type {(text: string, unit: string) => string} */
export const withUnit = (text, unit) => (text && unit ? `${text} ${unit}` : text);

/** @type {(share: number) => string} */
export const percent = (share) => `${Math.round(100 * share)} %`;

/** In a form that the API also takes. @type {(seconds: ?number, digits?: number) => string} */
export function duration(seconds, digits = 4) {
  if (seconds == null) return "";
  const suits = ([name, size]) => seconds >= size * (name === "d" ? 3 : 1) && (seconds >= 5 * size || Number.isInteger((2 * seconds) / size));
  const [unit, size] = UNITS.find(suits) ?? UNITS[3];
  return `${plain(seconds / size, digits)} ${unit}`;
}

/** A tick's label on an axis from zero, in the unit of the step between ticks. @type {(seconds: number, step: number) => string} */
export function elapsed(seconds, step) {
  const [unit, size] = UNITS.find(([, size]) => step >= size) ?? UNITS[3];
  return `${plain(seconds / size, 6)} ${unit}`;
}

/** A decimal comma is refused, because 1,500 could be either of two numbers. @type {(text: string, what: string) => ?number} */
export function parseNumber(text, what) {
  const typed = text.trim().replace("−", "-");
  if (!typed) return null;
  if (!/^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i.test(typed) || !Number.isFinite(Number(typed))) {
    throw new Error(`${what}: "${text}" is not a number; write it like 7.5`);
  }
  return Number(typed);
}

/** @type {(iso: string) => number} */
export const seconds = (iso) => Date.parse(iso) / 1000;

/** @type {(seconds: number) => string} */
export const iso = (seconds) => new Date(Math.round(1000 * Math.min(Math.max(seconds, 0), 2.5e11))).toISOString();

/** In the browser's zone, as 2026-01-31 08:00:00. @type {(time: number | string) => string} */
export function moment(time) {
  const date = new Date(typeof time === "string" ? time : 1000 * time);
  return new Date(date - 60000 * date.getTimezoneOffset()).toISOString().slice(0, 19).replace("T", " ");
}

/** A tick's label, as fine as the step between ticks. @type {(time: number, step: number) => string} */
export function tick(time, step) {
  const text = moment(time);
  if (step >= 86400) return text.slice(0, step >= 28 * 86400 ? 7 : 10);
  if (text.endsWith("00:00:00") && step >= 60) return text.slice(5, 10);
  return step >= 60 ? text.slice(11, 16) : text.slice(11) + (step < 1 ? (time % 1).toFixed(2).slice(1) : "");
}
