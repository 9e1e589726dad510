// Makes raw values comparable with a column. Left as text, they would be converted by the server's lax rules.

import { stringifyJson } from "../../base/json.js";
import { declaredUnit } from "../../base/stored-time.js";
import { join, raw, type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { isNumeric, isTemporal } from "../../sql/schema/values.js";
import { baseOf, charsetOf } from "./column-types.js";
import { bytesOf } from "./declared-types.js";
import { hexOf } from "./statements.js";
import { numeral } from "./values.js";

const isNumber = (type: ValueType) => isNumeric(type) || type.type === "boolean" || !!declaredUnit(type);

export const isAscii = (text: string): boolean => Buffer.byteLength(text) === text.length;

/** The value in a column's character set and collation, so that the column's index serves a comparison with it. */
export const collated = (value: Sql, type: ValueType): Sql =>
  type.collation ? sql`(CONVERT(${value} USING ${raw(charsetOf(type) ?? "")}) COLLATE ${raw(type.collation)})` : value;

function textOperand(text: Sql, type: ValueType): Sql {
  if (!type.collation) return text;
  const converted = collated(text, type);
  if (type.isRowValue) return sql`CAST(${converted} AS BINARY)`;
  // A character that the column's set lacks becomes a question mark, which must not find a real one.
  return charsetOf(type) === "utf8mb4"
    ? converted
    : sql`IF(${bytesOf(converted)} = ${bytesOf(text)}, ${converted}, NULL)`;
}

/** `text` is an expression for a raw value that is no number and no bytes. */
function operandOf(text: Sql, type: ValueType): Sql {
  if (isTemporal(type)) return sql`CAST(${text} AS DATETIME(6))`;
  if (baseOf(type) === "json" && !type.storedType) return sql`CAST(${text} AS JSON)`;
  if (type.type === "json" && !type.isRowValue && !type.storedType) return sql`JSON_NORMALIZE(${text})`;
  if (type.type === "other" || type.type === "uuid")
    return sql`CAST(${text} AS ${raw(baseOf(type) === "time" ? "TIME(6)" : baseOf(type))})`;
  return textOperand(text, type);
}

export function bind(value: unknown, type: ValueType, isBound = false): Sql {
  if (value === null) return raw("NULL");
  if (isNumber(type)) return numeral(value, type.type === "float");
  const isPlainText = ["text", "enum"].includes(type.type) && !type.isRowValue;
  // A bound that the column's character set cannot hold has no place in its order, so the server is left to refuse it.
  const needsNoConversion = isPlainText && (isBound || charsetOf(type) === "utf8mb4" || isAscii(String(value)));
  return type.type === "blob" || needsNoConversion ? sql`${value}` : operandOf(sql`${value}`, type);
}

/** Rows of raw values as a table of texts `k0`, `k1` and so on, with `place`. Bytes are hexadecimal digits. */
export function textTable(width: number, rows: unknown[][], alias: string, collation?: string): Sql {
  const texts = rows.map((row) =>
    row.map((value) => (value instanceof Uint8Array ? hexOf(value) : value === null ? null : String(value))),
  );
  const type = `LONGTEXT CHARACTER SET utf8mb4${collation ? ` COLLATE ${collation}` : ""}`;
  const columns = Array.from({ length: width }, (_, at) => `, k${at} ${type} PATH '$[${at}]'`);
  return sql`JSON_TABLE(${stringifyJson(texts)}, '$[*]' COLUMNS (place FOR ORDINALITY${raw(columns.join(""))})) AS ${raw(alias)}`;
}

/** As `bind`, for a column of `textTable`. */
export function listedOperand(text: Sql, type: ValueType): Sql {
  if (type.type === "blob") return sql`UNHEX(${text})`;
  if (!isNumber(type)) return operandOf(text, type);
  const scale = /^decimal\(\d+,(\d+)\)/.exec(type.native ?? "")?.[1] ?? "0";
  // One more digit keeps a value with too many from being rounded to one that the column holds.
  return sql`CAST(${text} AS ${raw(type.type === "float" ? "DOUBLE" : `DECIMAL(65, ${Math.min(30, Number(scale) + 1)})`)})`;
}

export function listOf(types: ValueType[], rows: unknown[][]): Sql {
  const columns = types.map((type, at) => sql`${listedOperand(raw(`listed.k${at}`), type)} AS ${raw(`k${at}`)}`);
  return sql`(SELECT ${join([raw("listed.place"), ...columns])} FROM ${textTable(types.length, rows, "listed")})`;
}
