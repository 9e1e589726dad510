// Reads columns whose type the configuration declares, such as a date in a text column. No cast here may fail, or a
// hidden row could make a query fail.

import { wordsFor } from "../../base/stored-boolean.js";
import { declaredUnit } from "../../base/stored-time.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";

/**
 * A string literal, for text from the program or the operator. PostgreSQL matches equal literals in GROUP BY, but not
 * equal parameters.
 */
export const literal = (text: string): Sql => raw(`E'${text.replace(/['\\]/g, "\\$&")}'`);

const LEAP_YEAR = String.raw`(\d\d(0[48]|[2468][048]|[13579][26])|(0[48]|[2468][048]|[13579][26])00)`;
const MONTH_AND_DAY = String.raw`((0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)`;
const DAY = String.raw`^((?!0000)\d{4}-${MONTH_AND_DAY}|${LEAP_YEAR}-02-29)`;
const TIME = String.raw`[T ]([01]\d|2[0-3]):[0-5]\d(:[0-5]\d(\.\d{1,9})?)?`;
const ZONE = String.raw` ?(Z|UTC|[+-](0\d|1[0-5])(:?[0-5]\d)?)`;

/** Converts a date in a text or number column to a `timestamptz`, or to null. */
export function declaredInstant(value: Sql, type: ValueType): Sql {
  const unit = declaredUnit(type);
  const matches = (pattern: string) => sql`${value}::text COLLATE "C" ~ ${literal(`${pattern}$`)}`;
  if (unit) {
    const seconds = sql`${value}::numeric * ${raw(String(unit.micros))} / 1000000`;
    return sql`CASE WHEN ${seconds} BETWEEN -62135596800 AND 253402300799 THEN to_timestamp(${seconds}) END`;
  }
  return sql`CASE WHEN ${matches(DAY)} THEN ${value}::text::timestamp AT TIME ZONE 'UTC'
    WHEN ${matches(DAY + TIME)} THEN ${value}::text::timestamp AT TIME ZONE ${literal(type.zone ?? "UTC")}
    WHEN ${matches(DAY + TIME + ZONE)} THEN ${value}::text::timestamptz END`;
}

export function declaredBoolean(value: Sql, { storedType }: ValueType): Sql {
  const isAmong = (truth: boolean) => sql`${value}::text COLLATE "C" IN ('${raw(wordsFor(truth).join("', '"))}')`;
  return storedType === "text"
    ? sql`CASE WHEN ${isAmong(true)} THEN true WHEN ${isAmong(false)} THEN false END`
    : sql`(${value} <> 0)`;
}

const HARMLESS_ESCAPES = String.raw`\\\\|\\u[dD][89abAB]..\\u[dD][c-fC-F]..`;
const BEYOND_JSONB = String.raw`\\u0000|\\u[dD][89a-fA-F]|\d[eE][+-]?\d{5,}\s*([],}]|$)`;

/** `json` can hold values that `jsonb` rejects. Such a value is compared as its text. */
export const asJsonb = (value: Sql): Sql =>
  sql`CASE WHEN regexp_replace(${value}::text, ${literal(HARMLESS_ESCAPES)}, '', 'g') ~ ${literal(BEYOND_JSONB)}
    THEN to_jsonb(${value}::text) ELSE ${value}::jsonb END`;
