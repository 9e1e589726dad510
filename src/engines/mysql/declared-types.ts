// Reads columns whose type the configuration declares, such as a date in a text column. Nothing here may fail, or a
// hidden row could make a query fail.

import { wordsFor } from "../../base/stored-boolean.js";
import { declaredUnit } from "../../base/stored-time.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { toUtc } from "./zones.js";

const DAY = "[0-9]{4}-(0[1-9]|1[0-2])-(0[1-9]|[12][0-9]|3[01])";
const TIME = "[T ][0-9]{2}:[0-9]{2}(:[0-9]{2}([.][0-9]{1,9})?)?";
const OFFSET = "[+-][0-9]{2}(:?[0-5][0-9])?";

export const asUtf8 = (value: Sql): Sql => sql`CONVERT(${value} USING utf8mb4)`;

/** A text's bytes in UTF-8. Unlike a binary collation, they do not ignore trailing spaces. */
export const bytesOf = (value: Sql): Sql => sql`CAST(${asUtf8(value)} AS BINARY)`;

/** Converts a date in a text or number column to a DATETIME in UTC, or to null. */
export function declaredInstant(value: Sql, type: ValueType): Sql {
  const unit = declaredUnit(type);
  if (unit) {
    const [first, last] = [-62_135_596_800, 253_402_300_799].map((seconds) => raw(`${seconds * (1e6 / unit.micros)}`));
    const micros = sql`ROUND(CAST(${value} AS DECIMAL(30, 6)) * ${unit.micros})`;
    return sql`CASE WHEN ${value} BETWEEN ${first} AND ${last}
      THEN CAST('1970-01-01' AS DATETIME(6)) + INTERVAL ${micros} MICROSECOND END`;
  }
  const text = sql`LEFT(${asUtf8(value)}, 40)`;
  const matches = (pattern: string) => sql`${text} REGEXP ${raw(`'^${pattern}$'`)}`;
  const local = sql`CAST(REGEXP_SUBSTR(${text}, ${raw(`'^${DAY}(${TIME})?'`)}) AS DATETIME(6))`;
  const digits = sql`CAST(RPAD(REPLACE(REGEXP_SUBSTR(${text}, ${raw(`'${OFFSET}$'`)}), ':', ''), 5, '0') AS SIGNED)`;
  return sql`CASE WHEN ${matches(`${DAY}(${TIME} ?(Z|UTC))?`)} THEN ${local}
    WHEN ${matches(DAY + TIME)} THEN ${toUtc(local, type.zone)}
    WHEN ${matches(`${DAY}${TIME} ?${OFFSET}`)} THEN ${local} - INTERVAL (${digits} DIV 100 * 60 + ${digits} % 100) MINUTE END`;
}

/** Any number but 0 is true, also in a TINYINT(1). */
export function asBoolean(value: Sql, { storedType }: ValueType): Sql {
  const isAmong = (truth: boolean) => sql`${bytesOf(value)} IN ('${raw(wordsFor(truth).join("', '"))}')`;
  return storedType === "text"
    ? sql`CASE WHEN ${isAmong(true)} THEN 1 WHEN ${isAmong(false)} THEN 0 END`
    : sql`(${value} <> 0)`;
}

/** A date of any kind of column, in UTC. */
export const inUtc = (value: Sql, type: ValueType): Sql =>
  type.storedType ? declaredInstant(value, type) : toUtc(value, type.zone);
