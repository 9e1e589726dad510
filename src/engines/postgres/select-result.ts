// Fetches the rows of a `select` as text. The query stops itself if they are too large, which keeps its transaction.

import type { Database, Row } from "../../database/database.js";
import { identifier, join, KeyLookup, raw, type Sql, sql } from "../../database/sql.js";
import { ROW } from "../../sql/rules/rule-view.js";
import type { Resource } from "../../sql/schema/model.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { decimalOf, isNumeric, isTemporal } from "../../sql/schema/values.js";
import type { Bounds, ColumnReader, ResultPlan } from "../../sql/select/result.js";
import { columnReader, selectFrom } from "../../sql/select/result.js";
import type { Compiled, Value } from "../../sql/select/value.js";
import { BOOLEAN, DATE, DECIMAL, FLOAT, INSTANT, INTEGER, JSON_VALUE, TEXT } from "../../sql/select/value.js";
import { literal } from "./declared-types.js";
import { decoder, output, traitsOf } from "./values.js";

/** PostgreSQL's fixed ids of its own types, and of the arrays of them. */
const TYPE_IDS: [type: ValueType, ids: number[], arrayIds: number[]][] = [
  [BOOLEAN, [16], [1000]],
  [INTEGER, [20, 21, 23], [1005, 1007, 1016]],
  [FLOAT, [700, 701], [1021, 1022]],
  [DECIMAL, [1700], [1231]],
  [DATE, [1082], [1182]],
  [INSTANT, [1114, 1184], [1115, 1185]],
  [JSON_VALUE, [114, 3802], [199, 3807]],
  [{ type: "blob" }, [17], [1001]],
  [{ type: "uuid" }, [2950], [2951]],
  [TEXT, [25, 1042, 1043, 19], [1009, 1014, 1015, 1003, 1183, 1187, 1041]],
];

export const TYPES_BY_ID = new Map(
  TYPE_IDS.flatMap(([type, ids, arrayIds]): [string, ValueType][] => [
    ...ids.map((id): [string, ValueType] => [String(id), type]),
    ...arrayIds.map((id): [string, ValueType] => [String(id), { type: "array", element: type }]),
  ]),
);

const INET_ID = "869";
/** The types whose cast to text depends on a setting, or is not how the database shows them. */
const SHOWN_AS_JSON = raw(
  [INET_ID, ...[...TYPES_BY_ID].flatMap(([id, type]) => (isTemporal(type.element ?? type) ? [id] : []))].join(),
);

/** What the database worked out by division has more digits than mean anything. */
function decodeNumeric(text: unknown): unknown {
  const exact = decimalOf(String(text));
  return typeof exact === "string" && exact.includes(".") ? Number(exact) : exact;
}

const isSmall = (type: ValueType | undefined) =>
  !!type &&
  (["boolean", "uuid", "enum"].includes(type.type) || isTemporal(type) || (isNumeric(type) && type.type !== "decimal"));

/** Makes the query fail once the rows of one fetch are too large. */
function withinBytes(rows: Sql, width: number, large: number[], bounds: Bounds): Sql {
  if (large.length === 0) return rows;
  const columns = raw(Array.from({ length: width }, (_, index) => `c${index}`).join());
  const size = raw(large.map((index) => `coalesce(octet_length(c${index}), 0)::int8`).join(" + "));
  const frame = raw(bounds.isWalked ? String(bounds.rows - 1) : "UNBOUNDED");
  return sql`SELECT ${columns} FROM (SELECT ${columns}, sum(least(${size}, 2147483647)::int) OVER (ROWS ${frame} PRECEDING) AS bytes FROM (${rows} OFFSET 0) AS shown) AS sized
    WHERE CASE WHEN bytes > ${raw(String(bounds.bytes))} THEN ${tooLarge(raw("bytes"))} = 0 ELSE true END`;
}

export function planResult({ sql: query, outputs }: Compiled, bounds: Bounds): ResultPlan {
  const columns: Sql[] = [];
  const large: number[] = [];
  const readers = outputs.map(({ name, value: { type } }, index): ColumnReader => {
    const [value, at] = [raw(`answer.c${index}`), columns.length];
    if (!isSmall(type)) large.push(at);
    if (type) {
      columns.push(output(value, type));
      return columnReader(name, at, decoder(type));
    }
    // Only the database knows this column's type, so select that too.
    const id = sql`pg_typeof(${value})::oid`;
    const asJson = sql`translate(to_json(${value}) #>> '{}', '[]', '{}')`;
    columns.push(sql`CASE WHEN ${id} IN (${SHOWN_AS_JSON}) THEN ${asJson} ELSE ${value}::text END`, sql`${id}::text`);
    let decode: ((text: unknown) => unknown) | undefined;
    const decoderFor = (found = TEXT) => (found === DECIMAL ? decodeNumeric : (decoder(found) ?? String));
    const read = (row: Row) => {
      decode ??= decoderFor(TYPES_BY_ID.get(String(row[at + 1])));
      return decode(row[at]);
    };
    return { name, at, read };
  });
  const bounded = withinBytes(selectFrom(columns, query, bounds), columns.length, large, bounds);
  return { statement: bounds.isKeyLookup ? new KeyLookup(bounded) : bounded, readers };
}

/** Asks PostgreSQL for an expression's type, over a row of nulls, so that no right to the table is needed. */
export async function typeOfFormula(database: Database, { fields }: Resource, value: Value): Promise<ValueType> {
  const nulls = [...fields.values()].map(
    ({ column }) => sql`NULL::${raw(column.native ?? "text")} AS ${identifier(column.name)}`,
  );
  const [[id, name] = []] = await database.query(sql`SELECT oid::text AS c0, typname::text AS c1 FROM pg_type
    WHERE oid = pg_typeof((SELECT ${value.sql} FROM (SELECT ${join(nulls)} OFFSET 0) AS ${identifier(ROW)} WHERE false))`);
  const known = TYPES_BY_ID.get(String(id));
  if (value.type?.native && (!known || known.type === value.type.type)) return value.type;
  const native = identifier(String(name)).texts.join("");
  if (!known) return { type: "other", native };
  if (known.type === "decimal" && value.type?.type === "float")
    return { type: "float", native: '"float8"', ...traitsOf("float8") };
  return {
    ...known,
    ...traitsOf(String(name)),
    native,
    element: known.element && { ...known.element, native: native.replace('"_', '"') },
  };
}

export const TOO_LARGE = "tidelock: too large ";

/** Stops the query. `size` keeps the cast from being worked out before it is needed. */
export const tooLarge = (size: Sql): Sql => sql`(${literal(TOO_LARGE)} || (${size})::text)::int`;
