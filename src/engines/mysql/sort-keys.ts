// What rows are sorted by. A sort looks only at the start of a long value, and a comparison at all of it. A page would
// lose rows where the two disagree, so both are given the same start.

import { raw, type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { baseOf } from "./column-types.js";
import { bytesOf } from "./declared-types.js";
import { collated } from "./operands.js";
import { sortedBytes } from "./session.js";

/** The most bytes of a sort key that one character takes, on each level of its collation. */
const BYTES_PER_CHARACTER = { mariadb: 16, mysql: 36 };
/** These compare the letters, then the accents, then the cases: three levels. */
const HAS_LEVELS = /_(as_c[is]|as_cs_ks|ai_cs|w2|czech_cs)$/;
/** The others compare texts as if the shorter one were filled up with spaces. */
const IS_NO_PAD = /_(0900|nopad)_/;
const PADDING = raw(`'${" ".repeat(16)}'`);
/** Room for the length that the server keeps with a key. */
const LENGTH_BYTES = 8;

/** Such a column is sorted as it is, so that its index is used. */
function isSortedAsCompared(type: ValueType, isMariadb: boolean): boolean {
  const { collation = "" } = type;
  const base = baseOf(type);
  if (base === "enum" || base === "set") return true;
  // A number or a date that is read as text is short.
  if (type.type === "text" && !collation && !/(blob|binary|json)$/.test(base)) return true;
  // Both servers sort these in another order than they compare them, however short the text.
  if (collation.endsWith("_czech_cs") || (base === "char" && collation.includes("_nopad_"))) return false;
  const width = /^(var)?(char|binary)$/.test(base) ? Number(/\d+/.exec(type.native ?? "")?.[0]) : Infinity;
  if (!collation) return width + LENGTH_BYTES <= sortedBytes(isMariadb);
  const levels = HAS_LEVELS.test(collation) ? 3 : 1;
  return width * levels * BYTES_PER_CHARACTER[isMariadb ? "mariadb" : "mysql"] <= sortedBytes(isMariadb);
}

/** `value` is ranked already, so JSON is bytes. */
export function sortKey(value: Sql, type: ValueType, isMariadb: boolean): Sql {
  if (!["text", "blob", "json"].includes(type.type) || isSortedAsCompared(type, isMariadb)) return value;
  const start = (whole: Sql) => sql`LEFT(${whole}, ${raw(String(sortedBytes(isMariadb) - LENGTH_BYTES))})`;
  if (type.type !== "text") return start(value);
  if (!type.collation) return start(baseOf(type) === "json" ? bytesOf(value) : sql`CAST(${value} AS BINARY)`);
  const text = IS_NO_PAD.test(type.collation) ? start(value) : sql`CONCAT(RTRIM(${start(value)}), ${PADDING})`;
  return start(sql`WEIGHT_STRING(${collated(text, type)})`);
}
