// How reads, filters and writes are written in SQLite's SQL.

import { canonicalJson, parseJson, stringifyJson } from "../../base/json.js";
import { foldCase } from "../../base/names.js";
import { readBoolean, wordsFor } from "../../base/stored-boolean.js";
import { parseStoredJson, stringifyStoredJson } from "../../base/stored-json.js";
import { formatForColumn, readMoment, sortableMoment, storedDateForScript } from "../../base/stored-time.js";
import { formatInstant, type Moment } from "../../base/time.js";
import { allOf, EMPTY, identifier, join, raw, type Sql, sql } from "../../database/sql.js";
import type { Dialect } from "../../sql/schema/dialect.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { decimalOf, isTemporal } from "../../sql/schema/values.js";
import { dateColumnLiteral, instantOf, nearDate, withinDates } from "./dates.js";

const PERIODS = { day: "%Y-%m-%d", week: "%Y-%m-%d", month: "%Y-%m", year: "%Y" };
const MAX_INLINE_LIST_LENGTH = 50;

function decodeJson(stored: unknown): unknown {
  try {
    return typeof stored === "string" ? parseStoredJson(stored) : stored;
  } catch {
    return stored;
  }
}

const wordList = (truth: boolean) => raw(`('${wordsFor(truth).join("', '")}')`);

function comparable(value: Sql, type: ValueType): Sql {
  if (isTemporal(type)) return instantOf(value, type);
  if (type.mayBeDate) return sql`iif(length(${value}) > 10, coalesce(${instantOf(value, type)}, ${value}), ${value})`;
  if (type.type === "text" && type.storedType && !type.hasTextAffinity) return sql`CAST(${value} AS TEXT)`;
  if (type.type !== "boolean") return value;
  return sql`CASE WHEN typeof(${value}) IN ('integer', 'real') THEN ${value} <> 0
    WHEN ${value} COLLATE BINARY IN ${wordList(true)} THEN 1 WHEN ${value} COLLATE BINARY IN ${wordList(false)} THEN 0 ELSE ${value} END`;
}

function encodeMoment(moment: Moment, type: ValueType): unknown {
  const formatted = formatForColumn(moment, type);
  // In the hour that repeats when clocks go back, only a format with a zone is unambiguous.
  return type.stored || readMoment(formatted, type)?.ms === moment.ms ? formatted : formatInstant(moment);
}

export const sqliteDialect: Dialect = {
  name: "SQLite",
  // SQLite's limit is 32,766, and rules need some too.
  maxValues: 24_000,
  supportsConditionsInReturning: false,
  prefersInOverExists: true,
  indexesDisjunctions: true,
  indexesNullsFirst: true,
  enforcesColumnTypes: false,
  hasDateTypes: false,
  storesNul: true,
  sortsKeysAsStored: true,
  supportsNullsOrder: true,
  needsFences: false,
  optimizationBarrier: raw("LIMIT -1 OFFSET 0"),
  // `CASE` would lose the affinity by which 5 equals '5'.
  onlyIf: (condition, value, { collation }) =>
    sql`(SELECT ${value} WHERE ${condition})${collation ? raw(` COLLATE ${collation}`) : EMPTY}`,

  output: (value, type) => (type.type === "text" && type.storedType ? comparable(value, type) : value),
  bind: (stored) => sql`${stored}`,
  comparable,
  collated: (value, { collation = "BINARY" }) => sql`${value} COLLATE ${raw(collation)}`,
  operator: (sign) => raw(sign),

  decoder(type) {
    if (isTemporal(type) || type.mayBeDate) return (stored) => storedDateForScript(stored, type);
    if (type.type === "boolean") return readBoolean;
    if (type.type === "decimal") return (stored) => (typeof stored === "string" ? decimalOf(stored) : stored);
    return type.type === "json" ? decodeJson : undefined;
  },

  encode(value, type, purpose) {
    if (type.type === "json")
      return purpose === "store" ? stringifyStoredJson(value) : canonicalJson(parseJson(stringifyStoredJson(value)));
    if (isTemporal(type))
      return purpose === "store" ? encodeMoment(value as Moment, type) : sortableMoment(value as Moment);
    // A masked column has no affinity, so SQLite would not convert the text to a number.
    if (type.type === "decimal" && typeof value === "string") return Number(value);
    return typeof value === "boolean" ? Number(value) : value;
  },

  formatForStoring(value, column, table, present) {
    const isDated = (isTemporal(column) || column.mayBeDate) && !column.stored;
    if (!isDated && column.type !== "boolean") return value;
    const name = identifier("other", column.name);
    const other = sql`(SELECT ${name} FROM ${raw(table.sqlName)} AS other WHERE ${name} IS NOT NULL LIMIT 1)`;
    const example = present ? sql`coalesce(${present}, ${other})` : other;
    const respelled = isDated
      ? sql`tidelock_date_like(${value}, ${example}, ${dateColumnLiteral(column)})`
      : sql`tidelock_boolean_like(${value}, ${example})`;
    return sql`iif(${value} IS NULL, NULL, ${respelled})`;
  },

  among(values, _types, rows) {
    if (values.length === 1 && rows.length <= MAX_INLINE_LIST_LENGTH)
      return sql`${values[0]} IN (${join(rows.flat())})`;
    // One JSON parameter holds any number of values. A blob is sent as hex, wrapped in a list.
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
    if (type.type === "json") return sql`tidelock_json(${value})`;
    if (isTemporal(type)) return sql`coalesce(${instantOf(value, type)}, ${value})`;
    const plain = type.mayBeDate ? value : comparable(value, type);
    return type.collation ? sql`${plain} COLLATE BINARY` : plain;
  },

  indexed(value, type, bounds, test) {
    if (isTemporal(type)) return withinDates(value, type, bounds, test);
    if (type.mayBeDate) return allOf([...bounds.map((bound) => nearDate(value, bound)), test]);
    const truth = bounds[0]?.value;
    if (type.type !== "boolean") return test;
    const isNumber = truth ? sql`${value} < 0 OR (${value} > 0 AND ${value} < '')` : sql`${value} = 0`;
    return sql`((${isNumber} OR ${value} IN ${wordList(!!truth)}) AND ${test})`;
  },

  matchText(operator, value, text) {
    if (operator === "icontains") return sql`instr(tidelock_fold(${value}), ${foldCase(text)}) > 0`;
    if (operator === "contains" || text === "") return sql`instr(${value}, ${text}) > 0`;
    if (operator === "starts_with") return sql`instr(${value}, ${text}) = 1`;
    // As bytes, because SQLite's text functions stop at a NUL.
    const ending = sql`CAST(${text} AS BLOB)`;
    return sql`iif(${value} = '' COLLATE BINARY, 0, substr(CAST(${value} AS BLOB), -length(${ending})) = ${ending})`;
  },

  period(value, type, period) {
    const toMonday = period === "week" ? raw(", '-6 days', 'weekday 1'") : EMPTY;
    return sql`strftime('${raw(PERIODS[period])}', substr(${instantOf(value, type)}, 1, 10)${toMonday})`;
  },

  aggregate(kind, value, type) {
    const result = sql`${raw(kind)}(${comparable(value, type)})`;
    // SQLite stores decimals as floats, whose sum would be 2328.6000000000004. Fifteen digits are always exact.
    const rounded = sql`iif(typeof(${result}) = 'real', CAST(format('%.15g', ${result}) AS REAL), ${result})`;
    return kind === "sum" && type.type === "decimal" ? rounded : result;
  },

  // JSON has no bytes, though a column of any type may hold some.
  collect: (value, _type, order) =>
    sql`json_group_array(iif(typeof(${value}) = 'blob', CAST(${value} AS TEXT), +${value}) ${order})`,
};
