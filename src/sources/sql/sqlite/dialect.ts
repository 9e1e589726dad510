import { parseJson, stringifyJson } from "../../../base/json.js";
import { foldCase } from "../../../base/names.js";
import { DAY_MS, formatDate, formatInstant, type Moment } from "../../../base/time.js";
import { EMPTY, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Dialect, ValueType } from "../schema/tables.js";
import { decimalOf, decodeMoment, formatMoment, isTemporal } from "../schema/values.js";
import { introspectSqlite } from "./introspect.js";

const UNIX_EPOCH_JULIAN = 2_440_587.5;
const LAST_JULIAN = 5_373_484.5;
const [EARLIEST, LATEST] = [Date.parse("0000-01-01"), Date.parse("9999-12-31T23:59:59.999Z")];
const PERIODS = { day: "%Y-%m-%d", week: "%Y-%m-%d", month: "%Y-%m", year: "%Y" };

/** The arguments that make SQLite's date functions read any spelling. */
const timeArguments = (value: Sql, { spelling }: ValueType) =>
  spelling === "milliseconds"
    ? sql`iif(typeof(${value}) = 'integer', ${value} / 1000.0, ${value}), 'auto'`
    : sql`${value}, 'auto'`;

function decodeStoredMoment(stored: unknown, type: ValueType): unknown {
  if (typeof stored !== "number") return typeof stored === "string" ? decodeMoment(stored, type) : stored;
  const isJulian = stored >= 0 && stored < LAST_JULIAN;
  const ms = Math.round(
    type.spelling === "milliseconds" ? stored : isJulian ? (stored - UNIX_EPOCH_JULIAN) * DAY_MS : stored * 1000,
  );
  return ms >= EARLIEST && ms <= LATEST ? formatMoment({ ms }, type) : stored;
}

function storedMoment(moment: Moment, type: ValueType): string | number {
  if (type.spelling === "milliseconds") return moment.ms;
  if (type.spelling === "seconds") return moment.ms / 1000;
  if (type.type === "date") return formatDate(moment.ms);
  return type.spelling === "iso" ? formatInstant(moment) : formatInstant(moment).replace("T", " ").replace("Z", "");
}

function decodeJson(stored: unknown): unknown {
  try {
    return typeof stored === "string" ? parseJson(stored) : stored;
  } catch {
    return stored;
  }
}

function comparable(value: Sql, type: ValueType): Sql {
  return isTemporal(type) ? sql`strftime('%Y-%m-%dT%H:%M:%fZ', ${timeArguments(value, type)})` : value;
}

const secondOf = (ms: number) =>
  new Date(Math.min(LATEST, Math.max(EARLIEST, ms))).toISOString().slice(0, 19).replace("T", " ");
// The last day sorts after every time on it, since "9999-12-31" often stands for "never".
const dayOf = (ms: number) => (ms > LATEST ? "9999-13" : secondOf(ms).slice(0, 10));

export const sqliteDialect: Dialect = {
  // SQLite's limit is 32,766, and rules need some too.
  mostValues: 24_000,
  prefersIn: true,
  testsInReturning: false,
  overrideGenerated: EMPTY,
  introspect: introspectSqlite,
  output: (value) => value,
  bind: (stored) => sql`${stored}`,
  comparable,
  collated: (value, type) => (type.caseless ? sql`${value} COLLATE NOCASE` : value),

  decoder(type) {
    if (isTemporal(type)) return (stored) => decodeStoredMoment(stored, type);
    if (type.type === "boolean") return (stored) => (typeof stored === "number" ? stored !== 0 : stored);
    if (type.type === "decimal") return (stored) => (typeof stored === "string" ? decimalOf(stored) : stored);
    return type.type === "json" ? decodeJson : undefined;
  },

  encode(value, type, purpose) {
    if (type.type === "json") return stringifyJson(value);
    if (!isTemporal(type)) return typeof value === "boolean" ? Number(value) : value;
    return purpose === "store" ? storedMoment(value as Moment, type) : new Date((value as Moment).ms).toISOString();
  },

  among(values, _types, rows) {
    // One JSON parameter holds any number of values. Blobs travel in it as hex, wrapped in a list.
    const json = stringifyJson(
      rows.map((row) => row.map((each) => (each instanceof Uint8Array ? [Buffer.from(each).toString("hex")] : each))),
    );
    const parts = values.map((_, index) =>
      raw(`iif(json_type(value, '$[${index}]') = 'array', unhex(value ->> '$[${index}][0]'), value ->> ${index})`),
    );
    return sql`(${join(values)}) IN (SELECT ${join(parts)} FROM json_each(${json}))`;
  },

  listOf(types, rows) {
    const names = types.map((_, index) => `, column${index + 2} AS k${index}`);
    const values = rows.map((row, index) => sql`(${join([raw(String(index + 1)), ...row])})`);
    return sql`(SELECT column1 AS place${raw(names.join(""))} FROM (VALUES ${join(values)}))`;
  },

  exact(value, type) {
    if (type.type === "json") return sql`iif(json_valid(${value}), json(${value}), ${value})`;
    return type.type === "text" || type.type === "any" ? sql`${value} COLLATE BINARY` : comparable(value, type);
  },

  // Every text spelling starts with a day that is within a day of the instant, and all numbers sort before text.
  // So a range on the raw value finds the candidates, and only those near its ends need a closer look.
  // There, SQLite's own spelling can be compared as text, which is far quicker than parsing it.
  withinDates(value, test, from, to) {
    const inText = sql`${value} BETWEEN ${dayOf(from - DAY_MS)} AND ${dayOf(to + 2 * DAY_MS)}`;
    const isWellInside = sql`+${value} BETWEEN ${dayOf(from + 2 * DAY_MS)} AND ${dayOf(to - DAY_MS)}`;
    const isNative = sql`length(${value}) = 19 AND instr(${value}, ' ') = 11`;
    const exactly = sql`iif(${isNative}, +${value} BETWEEN ${secondOf(from + 999)} AND ${secondOf(to)}, ${test})`;
    return sql`((${inText} OR ${value} BETWEEN -9e18 AND 9e18) AND (${isWellInside} OR ${exactly}))`;
  },

  matchText(operator, value, text) {
    if (operator === "icontains") return sql`instr(tidelock_fold(${value}), ${foldCase(text)}) > 0`;
    if (operator === "contains" || text === "") return sql`instr(${value}, ${text}) > 0`;
    if (operator === "starts_with") return sql`instr(${value}, ${text}) = 1`;
    // As bytes, because SQLite's text functions stop at a NUL.
    const ending = sql`CAST(${text} AS BLOB)`;
    return sql`iif(${value} = '', 0, substr(CAST(${value} AS BLOB), -length(${ending})) = ${ending})`;
  },

  period(value, type, period) {
    const toMonday = period === "week" ? raw(", '-6 days', 'weekday 1'") : EMPTY;
    return sql`strftime('${raw(PERIODS[period])}', ${timeArguments(value, type)}${toMonday})`;
  },

  aggregate(kind, value, type) {
    const result = sql`${raw(kind)}(${comparable(value, type)})`;
    // SQLite keeps decimals as floats, whose sum would be 2328.6000000000004. Fifteen digits are always right.
    const rounded = sql`iif(typeof(${result}) = 'real', CAST(format('%.15g', ${result}) AS REAL), ${result})`;
    return kind === "sum" && type.type === "decimal" ? rounded : result;
  },

  collect: (value, _type, order) => sql`json_group_array(${value} ${order})`,
};
