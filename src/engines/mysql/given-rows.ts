// The `tables` of a `select`, as rows of JSON_TABLE.

import { parseMoment } from "../../base/time.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import { named } from "../../sql/read/selection.js";
import type { Table } from "../../sql/schema/tables.js";
import { isTemporal } from "../../sql/schema/values.js";
import type { GivenValues } from "../../sql/select/given-tables.js";
import { collated, textTable } from "./operands.js";
import { timeText } from "./values.js";

/** The servers build an index to join on a text only if it is no longer than this. */
const MAX_KEY_CHARACTERS = 250;

function textOf(value: unknown, { type }: GivenValues): unknown {
  const moment = isTemporal(type) && typeof value === "string" && parseMoment(value);
  return moment ? timeText(moment) : typeof value === "boolean" ? Number(value) : value;
}

const longestOf = (texts: unknown[]) =>
  texts.reduce<number>((most, text) => Math.max(most, String(text ?? "").length), 1);

function castFor({ type, values }: GivenValues, isMariadb: boolean): string {
  switch (type.type) {
    case "integer":
    case "boolean":
      return "SIGNED";
    case "decimal": {
      const isExact = values.every((value) => value === null || /^ *-?\d{0,35}(\.\d{0,30})? *$/.test(String(value)));
      return isExact
        ? `DECIMAL(65, ${longestOf(values.map((value) => String(value).trim().split(".")[1]))})`
        : "DOUBLE";
    }
    case "date":
      return "DATE";
    case "instant":
      return "DATETIME(6)";
    case "json":
      return isMariadb ? "CHAR" : "JSON";
    default:
      return longestOf(values) > MAX_KEY_CHARACTERS ? "CHAR" : `CHAR(${longestOf(values)})`;
  }
}

/** Among the UTF-8 collations that ignore case, as a literal's does, the one that most columns have. */
export function usualCollation(tables: Table[]): string | undefined {
  const counts = new Map<string, number>();
  for (const { type, collation } of tables.flatMap(({ columns }) => columns))
    if (type === "text" && collation?.match(/^utf8mb4_\w+_ci$/))
      counts.set(collation, (counts.get(collation) ?? 0) + 1);
  return [...counts].sort(([, a], [, b]) => b - a)[0]?.[0];
}

/**
 * A text with no collation of its own gets `usual`, so that it can meet most of the tables' texts inside functions and unions. It
 * gets that as a column does, since a COLLATE clause would outrank the collation of what it meets.
 */
export function givenRows(columns: GivenValues[], isMariadb: boolean, usual: string | undefined): Sql {
  const rows = columns[0]?.values.map((_, index) => columns.map((column) => textOf(column.values[index], column)));
  const values = columns.map((column, at) =>
    usual && column.type.type === "text" && !column.type.collation
      ? raw(`LEFT(given.k${at}, ${longestOf(column.values)})`)
      : collated(raw(`CAST(given.k${at} AS ${castFor(column, isMariadb)})`), column.type),
  );
  return sql`SELECT ${named(values)} FROM ${textTable(columns.length, rows ?? [], "given", usual)}`;
}
