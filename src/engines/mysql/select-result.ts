// Decodes the rows of a `select` by the types that the server reports for them.

import { quote } from "../../base/suggest.js";
import type { Database, Row } from "../../database/database.js";
import { sql } from "../../database/sql.js";
import { tableOf } from "../../sql/rules/rule-view.js";
import type { Resource } from "../../sql/schema/model.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { decimalOf } from "../../sql/schema/values.js";
import type { ResultPlan } from "../../sql/select/result.js";
import {
  type Compiled,
  DATE,
  DECIMAL,
  FLOAT,
  INSTANT,
  INTEGER,
  JSON_VALUE,
  type KnownType,
  TEXT,
  type Value,
} from "../../sql/select/value.js";
import { typeOf } from "./column-types.js";
import type { TypeLetter } from "./reply.js";
import { isTinyintBoolean } from "./select-types.js";
import { WithColumnTypes } from "./statements.js";
import { decoder } from "./values.js";

const TYPES: Record<TypeLetter, ValueType> = {
  i: INTEGER,
  d: DECIMAL,
  f: FLOAT,
  D: DATE,
  I: INSTANT,
  j: JSON_VALUE,
  b: { type: "blob" },
  B: { type: "blob" },
  t: TEXT,
};

/** The server has no booleans, MariaDB has no JSON, and only the query knows which doubles were FLOATs. */
function typeFor(letter: string | undefined, known: KnownType | undefined): ValueType {
  const reported = TYPES[letter as TypeLetter] ?? TEXT;
  const refines = { boolean: INTEGER, json: TEXT, float: FLOAT }[known?.type as string];
  return known && refines === reported ? known : reported;
}

/** What the database worked out by division has more digits than mean anything. */
function decodeComputed(text: unknown): unknown {
  const exact = decimalOf(String(text));
  return typeof exact === "string" && exact.includes(".") ? Number(exact) : exact;
}

const otherNumberIn = (name: string, raw: unknown) =>
  raw === null || Number(raw) === 0 || Number(raw) === 1
    ? undefined
    : `${quote(name)} comes from a TINYINT(1), and shows other numbers than 1 as true. Add 0 to it for the number, or have the operator give the field \`type: integer\`.`;

/** The query is sent as it is, since as a subquery it could lose its order. It has its limit already. */
export const planResult = ({ sql: query, outputs }: Compiled): ResultPlan => ({
  statement: new WithColumnTypes(query),
  readers: outputs.map(({ name, value }, at) => {
    const known = value.type;
    let decode: ((raw: unknown) => unknown) | undefined;
    const decoderFor = (type: ValueType) =>
      type === DECIMAL && known?.type !== "decimal" ? decodeComputed : (decoder(type) ?? String);
    const read = (row: Row) => {
      decode ??= decoderFor(typeFor(String(row.at(-1))[at], known));
      return decode(row[at]);
    };
    return { name, at, read, warningFor: isTinyintBoolean(value) ? (raw) => otherNumberIn(name, raw) : undefined };
  }),
});

/** Asks the server for an expression's type, without evaluating it. */
export async function checkFormula(database: Database, resource: Resource, value: Value, isMariadb: boolean) {
  const empty = sql`(SELECT ${value.sql} FROM ${tableOf(resource)} WHERE 1 = 0)`;
  const [[, collation, letters] = []] = await database.query(
    new WithColumnTypes(sql`SELECT ${empty}, COLLATION(${empty})`),
  );
  const { type } = typeFor(String(letters)[0], value.type);
  if (type === "decimal" && value.type?.type === "float")
    return { type: typeOf("double", undefined), sql: sql`CAST(${value.sql} AS DOUBLE)` };
  const natives = {
    integer: "bigint",
    decimal: "decimal",
    float: "double",
    boolean: "tinyint(1)",
    instant: "datetime(6)",
    date: "date",
    blob: "longblob",
  };
  if (type === "json")
    return {
      type: typeOf(isMariadb ? "longtext" : "json", isMariadb ? String(collation) : undefined, true),
      sql: value.sql,
    };
  const native = natives[type as keyof typeof natives];
  // A time of day is reported as text, and has no collation.
  if (native) return { type: typeOf(native, undefined), sql: value.sql };
  return {
    type: typeOf("longtext", String(collation) === "binary" ? "utf8mb4_bin" : String(collation)),
    sql: value.sql,
  };
}
