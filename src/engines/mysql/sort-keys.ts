// What rows are sorted by. A sort looks only at the start of a long value, and a comparison at all of it. A page would
// lose rows where the two disagree, so both are given the same start.

import { raw, type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { baseOf } from "./column-types.js";
import { collated } from "./operands.js";
import { sortedBytes } from "./session.js";

/** The widest column that an index holds whole in utf8mb4. It is sorted as it is, so that the index is used. */
const INDEXED_WIDTH = 768;
/** MariaDB pads the letters, the accents and the cases to the column's width, each with 16 bytes a character. */
const PADDED_BYTES = 3 * 16;
const COMPARES_ACCENTS_OR_CASE_LAST = /_(as_c[is]|ai_cs|w2|czech_cs)$/;
/** Room for the length that the server keeps with a key. */
const LENGTH_BYTES = 8;

function isSortedWhole(type: ValueType, isMariadb: boolean): boolean {
  const base = baseOf(type);
  if (base === "enum" || base === "set") return true;
  if (type.type === "text" && !type.collation) return true;
  const width = /^(var)?(char|binary)$/.test(base) ? Number(/\d+/.exec(type.native ?? "")?.[0]) : Infinity;
  const isPadded = isMariadb && COMPARES_ACCENTS_OR_CASE_LAST.test(type.collation ?? "");
  return type.type === "blob"
    ? width <= sortedBytes(isMariadb) - LENGTH_BYTES
    : width <= (isPadded ? sortedBytes(isMariadb) / PADDED_BYTES : INDEXED_WIDTH);
}

/** `value` is ranked already, so JSON is bytes. */
export function sortKey(value: Sql, type: ValueType, isMariadb: boolean): Sql {
  if (!["text", "blob", "json"].includes(type.type) || isSortedWhole(type, isMariadb)) return value;
  const start = (whole: Sql) => sql`LEFT(${whole}, ${raw(String(sortedBytes(isMariadb) - LENGTH_BYTES))})`;
  return start(type.type === "text" ? sql`WEIGHT_STRING(${collated(start(value), type)})` : value);
}
