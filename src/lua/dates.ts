// The implementation of `date.*`, `os.date` and `os.time`.

import { CallError } from "../base/errors.js";
import { asRecord, describeValue } from "../base/json.js";
import { suggestFrom } from "../base/suggest.js";
import { DAY_MS, formatDate, formatInstant, type Moment, parseMoment } from "../base/time.js";

type Unit = { ms: number; months?: never } | { months: number; ms?: never };

const UNITS = new Map<string, Unit>([
  ["second", { ms: 1000 }],
  ["minute", { ms: 60_000 }],
  ["hour", { ms: 3_600_000 }],
  ["day", { ms: DAY_MS }],
  ["week", { ms: 7 * DAY_MS }],
  ["month", { months: 1 }],
  ["year", { months: 12 }],
]);

const misuse = (message: string) => new CallError("runtime_error", message);

function unitOf(name: unknown): Unit {
  const unit = typeof name === "string" ? UNITS.get(name.replace(/s$/, "")) : undefined;
  if (unit) return unit;
  throw misuse(`The unit is ${describeValue(name)}.${suggestFrom(String(name), [...UNITS.keys()], "Units")}`);
}

function momentOf(value: unknown): Moment {
  const moment = typeof value === "string" ? parseMoment(value) : undefined;
  if (moment) return moment;
  throw misuse(`Expected a date such as "2026-03-01" or "2026-03-01T09:30:00Z", got ${describeValue(value)}.`);
}

/** January 31 plus a month is the last day of February. */
function addMonths(ms: number, months: number): number {
  const date = new Date(ms);
  const day = date.getUTCDate();
  date.setUTCMonth(date.getUTCMonth() + months + 1, 0);
  return date.setUTCDate(Math.min(day, date.getUTCDate()));
}

export function addToDate(value: unknown, amount: unknown, unitName: unknown): string {
  const moment = momentOf(value);
  if (typeof amount !== "number")
    throw misuse(`Expected a number of units, as in (3, "days"), got ${describeValue(amount)}.`);
  const unit = unitOf(unitName);
  if (unit.months && !Number.isInteger(amount)) throw misuse("Months and years are added in whole numbers.");
  const ms = unit.months ? addMonths(moment.ms, amount * unit.months) : moment.ms + Math.round(amount * (unit.ms ?? 0));
  const year = new Date(ms).getUTCFullYear();
  if (!(year >= 0 && year <= 9999)) throw misuse("The date would lie outside the years 0 to 9999.");
  const staysDate = moment.dateOnly && ms % DAY_MS === 0 && (unit.ms ?? DAY_MS) >= DAY_MS;
  return staysDate ? formatDate(ms) : formatInstant({ ms, finer: moment.finer });
}

/** `a` minus `b` in whole units, rounded toward zero. */
export function dateDifference(a: unknown, b: unknown, unitName: unknown): number {
  const [to, from] = [momentOf(a).ms, momentOf(b).ms];
  const unit = unitOf(unitName);
  if (unit.ms !== undefined) return Math.trunc((to - from) / unit.ms) + 0;
  const [late, early] = [new Date(Math.max(to, from)), new Date(Math.min(to, from))];
  let months = (late.getUTCFullYear() - early.getUTCFullYear()) * 12 + late.getUTCMonth() - early.getUTCMonth();
  if (addMonths(early.getTime(), months) > late.getTime()) months--;
  return Math.sign(to - from) * Math.trunc(months / unit.months) + 0;
}

/** Monday is 1. */
export const weekdayOf = (value: unknown): number => new Date(momentOf(value).ms).getUTCDay() || 7;

/** The start of the unit that a time lies in, in UTC. A date gives a date, and an instant an instant. */
export function truncateDate(value: unknown, unitName: unknown): string {
  const { ms, dateOnly } = momentOf(value);
  const unit: Unit = unitName === "quarter" ? { months: 3 } : unitOf(unitName);
  const step = Math.min(unit.ms ?? DAY_MS, DAY_MS);
  const start = new Date(Math.floor(ms / step) * step);
  if (unit.months) start.setUTCMonth(start.getUTCMonth() - (start.getUTCMonth() % unit.months), 1);
  else if (unit.ms === 7 * DAY_MS) start.setUTCDate(start.getUTCDate() + 1 - weekdayOf(value));
  return dateOnly ? formatDate(start.getTime()) : formatInstant({ ms: start.getTime() });
}

/** `os.time` of a table. */
export function secondsOf(table: unknown): number {
  const field = (name: string, fallback?: number) => {
    const value = Number(asRecord(table)?.[name] ?? fallback);
    if (!Number.isInteger(value)) throw misuse(`field '${name}' is missing from the date table, or is not an integer`);
    return value;
  };
  const date = new Date(0);
  date.setUTCFullYear(field("year"), field("month") - 1, field("day"));
  const ms = date.setUTCHours(field("hour", 12), field("min", 0), field("sec", 0));
  if (Number.isNaN(ms)) throw misuse("time result cannot be represented");
  return ms / 1000;
}

const DAYS = "Sunday Monday Tuesday Wednesday Thursday Friday Saturday".split(" ");
const MONTHS = "January February March April May June July August September October November December".split(" ");
const SHORTHANDS: Record<string, string> = {
  c: "%a %b %e %H:%M:%S %Y",
  D: "%m/%d/%y",
  F: "%Y-%m-%d",
  h: "%b",
  r: "%I:%M:%S %p",
  R: "%H:%M",
  T: "%H:%M:%S",
  x: "%m/%d/%y",
  X: "%H:%M:%S",
};

const pad = (number: number, width = 2, filler = "0") => String(number).padStart(width, filler);
const dayOfYear = (date: Date) => Math.floor((date.getTime() - new Date(date).setUTCMonth(0, 1)) / DAY_MS);

/** `os.date`, in UTC and the C locale. */
export function formatSeconds(format: unknown, seconds: unknown): unknown {
  const date = new Date(Number(seconds) * 1000);
  if (typeof format !== "string" || typeof seconds !== "number" || Number.isNaN(date.getTime())) {
    throw misuse("os.date takes a format and a number of seconds, such as os.time() gives.");
  }
  const [year, month, day, weekday] = [date.getUTCFullYear(), date.getUTCMonth(), date.getUTCDate(), date.getUTCDay()];
  const [hour, min, sec, yday] = [date.getUTCHours(), date.getUTCMinutes(), date.getUTCSeconds(), dayOfYear(date)];
  const pattern = format.replace(/^!/, "");
  if (pattern === "*t")
    return { year, month: month + 1, day, hour, min, sec, wday: weekday + 1, yday: yday + 1, isdst: false };
  const sinceMonday = (weekday + 6) % 7;
  const thursday = new Date(date.getTime() + (3 - sinceMonday) * DAY_MS);
  const parts: Record<string, string | number | undefined> = {
    a: DAYS[weekday]?.slice(0, 3),
    A: DAYS[weekday],
    b: MONTHS[month]?.slice(0, 3),
    B: MONTHS[month],
    C: pad(Math.floor(year / 100)),
    d: pad(day),
    e: pad(day, 2, " "),
    g: pad(thursday.getUTCFullYear() % 100),
    G: thursday.getUTCFullYear(),
    H: pad(hour),
    I: pad(hour % 12 || 12),
    j: pad(yday + 1, 3),
    m: pad(month + 1),
    M: pad(min),
    n: "\n",
    p: hour < 12 ? "AM" : "PM",
    S: pad(sec),
    t: "\t",
    u: sinceMonday + 1,
    U: pad(Math.floor((yday + 7 - weekday) / 7)),
    V: pad(Math.floor(dayOfYear(thursday) / 7) + 1),
    w: weekday,
    W: pad(Math.floor((yday + 7 - sinceMonday) / 7)),
    y: pad(year % 100),
    Y: year,
    z: "+0000",
    Z: "UTC",
    "%": "%",
  };
  const expand = (text: string): string =>
    text.replace(/%[EO]?(.?)/gs, (whole, letter: string) => {
      const shorthand = SHORTHANDS[letter];
      const part = shorthand ? expand(shorthand) : parts[letter];
      if (part === undefined) throw misuse(`os.date has no conversion '${whole}'.`);
      return String(part);
    });
  return expand(pattern);
}
