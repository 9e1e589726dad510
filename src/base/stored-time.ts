// Dates in columns that have no type for them: as text in any usual spelling, or as a number.

import { DAY_MS, formatDate, formatInstant, type Moment, parseMoment } from "./time.js";
import { instantOfWallTime, offsetAt } from "./zones.js";

export const SPELLINGS = ["iso", "space", "seconds", "milliseconds", "microseconds"] as const;
export type Spelling = (typeof SPELLINGS)[number];

/** What is known of how a column holds its dates. */
export interface DateColumn {
  type: string;
  stored?: Spelling;
  /** Of times that name no zone. Default: UTC. */
  zone?: string;
}

export const [EARLIEST, LATEST] = [Date.parse("0000-01-01"), Date.parse("9999-12-31T23:59:59.999Z")];
export const JULIAN = { start: 1_721_059.5, epoch: 2_440_587.5, end: 5_373_484.5 };

/** Unless a column says which it holds, a number is in the first unit that it is small enough for. */
export const UNITS = [
  { name: "seconds", micros: 1e6, below: 1e11 },
  { name: "milliseconds", micros: 1e3, below: 1e14 },
  { name: "microseconds", micros: 1, below: 1e17 },
  { name: "nanoseconds", micros: 1e-3, below: 1e19 },
] as const;
type Unit = (typeof UNITS)[number];

export const declaredUnit = ({ stored }: DateColumn): Unit | undefined => UNITS.find(({ name }) => name === stored);

function unitOf(number: number, column: DateColumn): Unit | "julian" | undefined {
  const isJulian = number >= JULIAN.start && number < JULIAN.end;
  return declaredUnit(column) ?? (isJulian ? "julian" : UNITS.find(({ below }) => Math.abs(number) < below));
}

function readNumber(stored: number | bigint, column: DateColumn): Moment | undefined {
  const number = Number(stored);
  const unit = unitOf(number, column);
  if (!unit || !Number.isFinite(number)) return undefined;
  if (unit === "julian") return { ms: Math.round((number - JULIAN.epoch) * DAY_MS) };
  const whole = typeof stored === "bigint" ? stored : BigInt(Math.floor(number));
  const fraction = BigInt(Math.round((number - Math.floor(number)) * unit.micros));
  const micros = unit.micros < 1 ? whole / 1000n : whole * BigInt(unit.micros) + fraction;
  const finer = ((micros % 1000n) + 1000n) % 1000n;
  return { ms: Number((micros - finer) / 1000n), finer: String(finer).padStart(3, "0").replace(/0+$/, "") };
}

/** Undefined for a value that is no date. Text that only may be a date is never read from a number. */
export function readMoment(stored: unknown, column: DateColumn): Moment | undefined {
  const isDigits = typeof stored === "string" && declaredUnit(column) && /^-?\d+(\.\d+)?$/.test(stored);
  let moment: Moment | undefined;
  if (isDigits) moment = readNumber(stored.includes(".") ? Number(stored) : BigInt(stored), column);
  else if (typeof stored === "string") moment = parseMoment(stored);
  else if ((typeof stored === "number" || typeof stored === "bigint") && isDated(column))
    moment = readNumber(stored, column);
  if (moment?.isZoneless && column.zone)
    moment = { ms: instantOfWallTime(column.zone, moment.ms), finer: moment.finer };
  return moment && moment.ms >= EARLIEST && moment.ms <= LATEST ? moment : undefined;
}

const isDated = ({ type }: DateColumn) => type === "date" || type === "instant";

/** As a script gets it. A date column's value is a date, unless the database holds a time of day in it. */
export function showMoment(moment: Moment, column: DateColumn): string {
  const isDay = isDated(column) ? column.type === "date" && moment.ms % DAY_MS === 0 && !moment.finer : moment.dateOnly;
  return isDay ? formatDate(moment.ms) : formatInstant(moment);
}

/** A stored value as a script gets it. One that is no date, such as `infinity`, passes as it is. */
export function showStored(stored: unknown, column: DateColumn): unknown {
  const moment = readMoment(stored, column);
  return moment ? showMoment(moment, column) : stored;
}

/** A spelling in which text sorts as time does. */
export const sortableMoment = ({ ms, finer = "" }: Moment): string =>
  `${new Date(ms).toISOString().slice(0, -1)}${finer.padEnd(3, "0")}Z`;

export const wallTime = (moment: Moment, zone: string | undefined): string =>
  formatInstant({ ...moment, ms: moment.ms + (zone ? offsetAt(zone, moment.ms) : 0) }).slice(0, -1);

/** Exact, so with a fraction where the moment has one. */
export function countOf({ ms, finer = "" }: Moment, { micros }: Unit): number | bigint {
  const total = BigInt(ms) * 1000n + BigInt(finer.padEnd(3, "0"));
  if (micros < 1) return total * 1000n;
  return total % BigInt(micros) === 0n ? total / BigInt(micros) : Number(total) / micros;
}

/** In the column's declared spelling, or else in SQLite's own. */
export function spellMoment(moment: Moment, column: DateColumn): string | number | bigint {
  const unit = declaredUnit(column);
  if (unit) return countOf(unit.name === "milliseconds" ? { ms: moment.ms } : moment, unit);
  if (column.type === "date") return formatDate(moment.ms);
  return column.stored === "iso" ? formatInstant(moment) : wallTime(moment, column.zone).replace("T", " ");
}

/** Respells a date as another value of its column is spelled, unless it would then read differently. */
export function spellLike(given: unknown, example: unknown, column: DateColumn): unknown {
  const [moment, model] = [readMoment(given, column), readMoment(example, column)];
  if (!moment || !model) return given;
  let respelled: unknown;
  if (typeof example !== "string") {
    const unit = unitOf(Number(example), column);
    respelled = unit === "julian" ? moment.ms / DAY_MS + JULIAN.epoch : unit && countOf(moment, unit);
  } else if (column.type === "date" || model.dateOnly) return given;
  else if (!example.includes("T")) respelled = wallTime(moment, column.zone).replace("T", " ");
  else
    respelled = column.zone && parseMoment(example)?.isZoneless ? wallTime(moment, column.zone) : formatInstant(moment);
  return showStored(respelled, column) === showMoment(moment, column) ? respelled : given;
}
