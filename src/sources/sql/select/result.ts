// How a query's rows are fetched, within a bound on their bytes, and become records.

import { type Fields, setOwn } from "../../../base/json.js";
import type { Row } from "../../../database/database.js";
import { EMPTY, join, KeyLookup, raw, ScriptQuery, type Sql, sql } from "../../../database/sql.js";
import { named } from "../read/selection.js";
import type { Dialect } from "../schema/dialect.js";
import type { ValueType } from "../schema/tables.js";
import { decimalOf, isNumeric, isTemporal } from "../schema/values.js";
import { tooLarge } from "./postgres-flavor.js";
import type { Compiled } from "./scope.js";
import { BOOLEAN, DATE, DECIMAL, FLOAT, INSTANT, INTEGER, JSON_VALUE, TEXT } from "./value.js";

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

const DATED_IDS = raw([...TYPES_BY_ID].flatMap(([id, type]) => (isTemporal(type.element ?? type) ? [id] : [])).join());

/** What the database worked out by division has more digits than mean anything. */
function decodeNumeric(text: unknown): unknown {
  const exact = decimalOf(String(text));
  return typeof exact === "string" && exact.includes(".") ? Number(exact) : exact;
}

const isSmall = (type: ValueType | undefined) =>
  !!type &&
  (["boolean", "uuid", "enum"].includes(type.type) || isTemporal(type) || (isNumeric(type) && type.type !== "decimal"));

export interface Result {
  statement: Sql;
  records(rows: Row[]): Fields[];
}

export interface Bounds {
  /** The most rows that are fetched at once. */
  rows: number;
  bytes: number;
  /** Whether it is walked, and so goes on past `rows`. */
  isWalked: boolean;
  /** Whether it is worth preparing. SQLite does that for every statement. */
  isKeyLookup: boolean;
}

/** PostgreSQL's driver takes whatever it is sent, so the query itself stops once the rows of one fetch are too large. */
function withinBytes(rows: Sql, width: number, large: number[], bounds: Bounds): Sql {
  if (large.length === 0) return rows;
  const columns = raw(Array.from({ length: width }, (_, index) => `c${index}`).join());
  const size = raw(large.map((index) => `coalesce(octet_length(c${index}), 0)::int8`).join(" + "));
  const frame = raw(bounds.isWalked ? String(bounds.rows - 1) : "UNBOUNDED");
  return sql`SELECT ${columns} FROM (SELECT ${columns}, sum(least(${size}, 2147483647)::int) OVER (ROWS ${frame} PRECEDING) AS bytes FROM (${rows} OFFSET 0) AS shown) AS sized
    WHERE CASE WHEN bytes > ${raw(String(bounds.bytes))} THEN ${tooLarge(raw("bytes"))} = 0 ELSE true END`;
}

export function resultOf(dialect: Dialect, { sql: query, outputs }: Compiled, bounds: Bounds): Result {
  const columns: Sql[] = [];
  const large: number[] = [];
  const readers = outputs.map(({ name, value: { type } }, index) => {
    const [value, at] = [raw(`answer.c${index}`), columns.length];
    if (!isSmall(type)) large.push(at);
    if (dialect.isLooselyTyped || type) {
      columns.push(type && !dialect.isLooselyTyped ? dialect.output(value, type) : value);
      const decode = type && dialect.decoder(type);
      return { name, at, read: (row: Row) => (decode ? decode(row[at]) : row[at]) };
    }
    const id = sql`pg_typeof(${value})::oid`;
    const asJson = sql`translate(to_json(${value}) #>> '{}', '[]', '{}')`;
    columns.push(sql`CASE WHEN ${id} IN (${DATED_IDS}) THEN ${asJson} ELSE ${value}::text END`, sql`${id}::text`);
    let decode: ((text: unknown) => unknown) | undefined;
    const decoderFor = (found = TEXT) => (found === DECIMAL ? decodeNumeric : (dialect.decoder(found) ?? String));
    const read = (row: Row) => {
      decode ??= decoderFor(TYPES_BY_ID.get(String(row[at + 1])));
      return decode(row[at]);
    };
    return { name, at, read };
  });
  const limit = bounds.isWalked ? EMPTY : raw(` LIMIT ${bounds.rows}`);
  const rows = join([sql`SELECT ${named(columns)} FROM (${query}) AS answer`, limit], "");
  const bounded = dialect.isLooselyTyped ? rows : withinBytes(rows, columns.length, large, bounds);
  const isPrepared = bounds.isKeyLookup && !dialect.isLooselyTyped;
  return {
    statement: new ScriptQuery(isPrepared ? new KeyLookup(bounded) : bounded, bounds.bytes),
    records: (fetched) =>
      fetched.map((row) => {
        const record: Fields = {};
        for (const { name, at, read } of readers) if (row[at] !== null) setOwn(record, name, read(row));
        return record;
      }),
  };
}
