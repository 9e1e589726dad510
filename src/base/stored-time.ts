// Reads and writes dates in columns that have no date type: as text in the usual formats, or as a number.

import { DAY_MS, formatDate, formatInstant, type Moment, parseMoment } from "./time.js";
import { instantOfWallTime, offsetAt } from "./zones.js";

export const DATE_FORMATS = ["iso", "space", "seconds", "milliseconds", "microseconds"] as const;
export type DateFormat = (typeof DATE_FORMATS)[number];

/** How a column stores its dates. */
export interface DateColumn {
  type: string;
  stored?: DateFormat;
  /** The zone of stored times that name none. Default: UTC. */
  zone?: string;
}

export const [EARLIEST, LATEST] = [Date.parse("0000-01-01"), Date.parse("9999-12-31T23:59:59.999Z")];
export const JULIAN = { start: 1_721_059.5, epoch: 2_440_587.5, end: 5_373_484.5 };

/** Unless the column declares its unit, a number is read in the first unit whose range it fits. */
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
  return {
    ms: Number((micros - finer) / 1000n),
    finer: String(finer).padStart(3, "0").replace(/0+$/, ""),
  };
}

/** Returns undefined for a value that is not a date. Numbers are read as dates only in date columns. */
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

/** Formats a moment for a script. A date column gives a date, unless the stored value has a time of day. */
export function momentForScript(moment: Moment, column: DateColumn): string {
  const isDay = isDated(column) ? column.type === "date" && moment.ms % DAY_MS === 0 && !moment.finer : moment.dateOnly;
  return isDay ? formatDate(moment.ms) : formatInstant(moment);
}

/** Formats a stored date for a script. A value that is not a date, such as `infinity`, is returned unchanged. */
export function storedDateForScript(stored: unknown, column: DateColumn): unknown {
  const moment = readMoment(stored, column);
  return moment ? momentForScript(moment, column) : stored;
}

/** Formats a moment so that sorting the text sorts by time. */
export const sortableMoment = ({ ms, finer = "" }: Moment): string =>
  `${new Date(ms).toISOString().slice(0, -1)}${finer.padEnd(3, "0")}Z`;

export const wallTime = (moment: Moment, zone: string | undefined): string =>
  formatInstant({ ...moment, ms: moment.ms + (zone ? offsetAt(zone, moment.ms) : 0) }).slice(0, -1);

/** The moment as a count of units since 1970. It has a fraction if the unit is too coarse. */
export function epochCount({ ms, finer = "" }: Moment, { micros }: Unit): number | bigint {
  const total = BigInt(ms) * 1000n + BigInt(finer.padEnd(3, "0"));
  if (micros < 1) return total * 1000n;
  return total % BigInt(micros) === 0n ? total / BigInt(micros) : Number(total) / micros;
}

/** Formats a moment in the column's declared format. The default is `YYYY-MM-DD HH:MM:SS`. */
export function formatForColumn(moment: Moment, column: DateColumn): string | number | bigint {
  const unit = declaredUnit(column);
  if (unit) return epochCount(unit.name === "milliseconds" ? { ms: moment.ms } : moment, unit);
  if (column.type === "date") return formatDate(moment.ms);
  return column.stored === "iso" ? formatInstant(moment) : wallTime(moment, column.zone).replace("T", " ");
}

/** Formats a date like another value of its column, unless that would change its meaning. */
export function formatLike(given: unknown, example: unknown, column: DateColumn): unknown {
  const [moment, model] = [readMoment(given, column), readMoment(example, column)];
  if (!moment || !model) return given;
  let respelled: unknown;
  if (typeof example !== "string") {
    const unit = unitOf(Number(example), column);
    respelled = unit === "julian" ? moment.ms / DAY_MS + JULIAN.epoch : unit && epochCount(moment, unit);
  } else if (column.type === "date" || model.dateOnly) return given;
  else if (!example.includes("T")) respelled = wallTime(moment, column.zone).replace("T", " ");
  else
    respelled = column.zone && parseMoment(example)?.isZoneless ? wallTime(moment, column.zone) : formatInstant(moment);
  return storedDateForScript(respelled, column) === momentForScript(moment, column) ? respelled : given;
}
