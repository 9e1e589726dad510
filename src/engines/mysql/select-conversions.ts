// The servers convert between text and numbers by a column's own type, which a mask or an exact reading has changed.

import { raw, type Sql, sql } from "../../database/sql.js";
import type { Value } from "../../sql/select/value.js";
import { baseOf } from "./column-types.js";
import { unsupported } from "./select-types.js";

/** A value where text is wanted. A FLOAT was widened to be read exactly, and a ZEROFILL has lost its zeros. */
export function asPrinted({ sql: value, type }: Value): Sql {
  if (!type?.native) return value;
  const [digits, places] = type.native.match(/\d+/g) ?? [];
  const isSingle = baseOf(type) === "float";
  const number = isSingle
    ? sql`CAST(${value} AS ${raw(places ? `DECIMAL(65, ${Math.min(30, Number(places))})` : "FLOAT")})`
    : value;
  if (!digits || !type.native.endsWith(" zerofill")) return number;
  const width = Number(digits) + Number(baseOf(type) === "decimal" && Number(places) > 0);
  // LPAD would cut a number that is wider.
  return sql`REGEXP_REPLACE(CONCAT(${"0".repeat(width)}, ${number}), ${`^0+(?=.{${width}})`}, '')`;
}

/** The servers would take a member's position, but for a masked field or in a union its text, which is 0. */
export function refuseMembersAsNumbers(values: Value[], at: number): void {
  if (values.some(({ type }) => type && ["enum", "set"].includes(baseOf(type))))
    throw unsupported(
      "An ENUM or a SET is used as a number",
      "field(x, 'a', 'b') for a position, find_in_set('a', x) for a member, or cast(x as char) first",
      at,
    );
}
