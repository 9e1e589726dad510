// How reads and filters are written in the SQL of MySQL and MariaDB.

import { declaredUnit } from "../../base/stored-time.js";
import { parseMoment } from "../../base/time.js";
import { allOf, anyOf, FALSE, join, raw, type Sql, sql } from "../../database/sql.js";
import type { Dialect } from "../../sql/schema/dialect.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { isTemporal } from "../../sql/schema/values.js";
import { baseOf, membersOf } from "./column-types.js";
import { asBoolean, asUtf8, bytesOf, declaredInstant, inUtc } from "./declared-types.js";
import { bind, collated, listOf } from "./operands.js";
import type { Server } from "./session.js";
import { sortKey } from "./sort-keys.js";
import { asPlainNumber, decoder, encode } from "./values.js";

const PERIODS = { day: "%Y-%m-%d", week: "%Y-%m-%d", month: "%Y-%m", year: "%Y" };

/** The one clause that keeps both planners from merging a subquery, or moving conditions into it. */
export const FENCE = raw("LIMIT 18446744073709551615");

function comparable(value: Sql, type: ValueType): Sql {
  if (type.type === "boolean") return asBoolean(value, type);
  if (type.storedType && isTemporal(type)) return declaredUnit(type) ? value : declaredInstant(value, type);
  if (type.storedType) return type.collation ? value : sql`CONCAT(${asPlainNumber(value, type)})`;
  // MariaDB's JSON is text.
  return type.type === "json" && type.collation ? sql`JSON_NORMALIZE(${value})` : value;
}

/** An ENUM sorts by its members' order, unless it is masked, and always compares by their text. JSON has no full order. */
export function ranked(value: Sql, type: ValueType): Sql {
  if (type.type === "json") return bytesOf(value);
  if (baseOf(type) === "set") return sql`CONCAT(${value})`;
  if (baseOf(type) !== "enum") return value;
  if (type.type !== "enum") return sql`CONCAT(${value})`;
  return sql`CASE WHEN ${value} IS NOT NULL THEN FIELD(${bytesOf(value)}, ${join(membersOf(type))}) END`;
}

const operator: Dialect["operator"] = (sign, { isRowValue }) => raw(sign === "=" && isRowValue ? "<=>" : sign);

const among: Dialect["among"] = (values, types, rows) => {
  if (rows.length === 0) return FALSE;
  const bound = rows.map((row) => types.map((type, index) => bind(row[index], type)));
  // IN compares no JSON, and no null.
  if (!types.some(({ type, isRowValue }) => type === "json" || isRowValue))
    return sql`(${join(values)}) IN (${join(bound.map((row) => (row.length === 1 ? row[0] : sql`(${join(row)})`)))})`;
  const matches = (row: Sql[]) =>
    types.map((type, index) => sql`${values[index]} ${operator("=", type)} ${row[index]}`);
  return anyOf(bound.map((row) => allOf(matches(row))));
};

const aggregate: Dialect["aggregate"] = (kind, value, type) => {
  if (type.type === "enum") return sql`ELT(${raw(kind)}(${ranked(value, type)}), ${join(membersOf(type))})`;
  // Its double has digits that the FLOAT never had, which would show in a sum.
  const isSummedSingle = baseOf(type) === "float" && (kind === "sum" || kind === "avg");
  return sql`${raw(kind)}(${isSummedSingle ? value : comparable(asPlainNumber(value, type), type)})`;
};

/** Through CASE a BIT would become bytes, and on MariaDB a TIMESTAMP of zeros would sort as a null. */
function asBranch(value: Sql, type: ValueType): Sql {
  if (baseOf(type) === "bit") return asPlainNumber(value, type);
  return baseOf(type) === "timestamp"
    ? sql`CAST(${value} AS ${raw(type.native?.replace(/^\w+/, "DATETIME") ?? "")})`
    : value;
}

function whyNoCursor(value: unknown, type: ValueType): string | undefined {
  const isDate = isTemporal(type) && !type.storedType && typeof value === "string";
  const isImpossible = isDate && !/^\d+-(00|\d\d-00)/.test(value) && !parseMoment(value);
  return isImpossible ? `no calendar has the date ${value}` : undefined;
}

/** Only a Unicode collation folds the case of every letter, and none turns ß into SS as the other engines do. */
const folded = (text: Sql) =>
  sql`CAST(REPLACE(UPPER(LOWER(${asUtf8(text)} COLLATE utf8mb4_unicode_520_ci)), ${"ß"}, 'SS') AS BINARY)`;

export const mysqlDialect = ({ isMariadb }: Server): Dialect => ({
  name: isMariadb ? "MariaDB" : "MySQL",
  maxValues: 100_000,
  supportsConditionsInReturning: false,
  prefersInOverExists: isMariadb,
  indexesDisjunctions: false,
  indexesNullsFirst: true,
  enforcesColumnTypes: true,
  hasDateTypes: true,
  storesNul: true,
  sortsKeysAsStored: false,
  supportsNullsOrder: false,
  // Given `owner = 1`, the planners put that 1 in the place of `owner` everywhere, also in a rule's condition.
  needsFences: true,
  optimizationBarrier: FENCE,
  onlyIf: (condition, value, type) => sql`CASE WHEN ${condition} THEN ${asBranch(value, type)} END`,
  // IS NULL also finds a date of zeros, in a NOT NULL column or through CASE.
  isNull: (value, type) => (isTemporal(type) ? sql`(${value} IS NULL AND CONCAT(${value}) IS NULL)` : undefined),
  whyNoCursor,
  output: asPlainNumber,
  decoder,
  encode,
  bind,
  listOf,
  comparable,
  ranked,
  sortKey: (value, type) => sortKey(value, type, isMariadb),
  collated,
  operator,
  among,
  aggregate,
  exact: (value, type) => (type.hasLooseEquality && type.type === "text" ? bytesOf(value) : comparable(value, type)),

  indexed(value, type, [bound], test) {
    if (type.type !== "boolean" || type.storedType === "text") return test;
    return allOf([sql`${value} ${raw(bound?.value ? "<>" : "=")} 0`, test]);
  },

  matchText(test, value, text) {
    if (test === "icontains") return sql`LOCATE(${folded(sql`${text}`)}, ${folded(value)}) > 0`;
    const part = Buffer.from(text);
    if (test === "contains") return sql`LOCATE(${part}, ${bytesOf(value)}) > 0`;
    return sql`${raw(test === "starts_with" ? "LEFT" : "RIGHT")}(${bytesOf(value)}, ${part.length}) = ${part}`;
  },

  period(value, type, period) {
    const time = inUtc(value, type);
    const start = period === "week" ? sql`${time} - INTERVAL WEEKDAY(${time}) DAY` : time;
    return sql`DATE_FORMAT(${start}, '${raw(PERIODS[period])}')`;
  },

  // MySQL's JSON_ARRAYAGG takes no order.
  collect(value, type, order) {
    const text = type.type === "blob" ? sql`HEX(${value})` : asPlainNumber(value, type);
    return sql`CONCAT('[', GROUP_CONCAT(COALESCE(JSON_QUOTE(${asUtf8(text)}), 'null') ${order}), ']')`;
  },
});
