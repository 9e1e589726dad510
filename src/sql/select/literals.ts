import { asList, estimateBytes, isRecord, stringifyJson } from "../../base/json.js";
import { originalLiteralOf } from "../../base/stored-json.js";
import { raw, SharedParam, type Sql } from "../../database/sql.js";
import { QueryError } from "./query-error.js";
import type { Statement } from "./statement.js";
import { BOOLEAN, DECIMAL, INTEGER, type KnownType, TEXT, type Value } from "./value.js";

/** Each use of a parameter is spelled anew, so a large one counts as many steps. */
const [LARGEST_PARAM, CHARACTERS_A_STEP] = [10_000_000, 200];

const literalOf = (sql: Sql, literal: Value["literal"], type?: KnownType): Value => ({
  sql,
  type,
  literal,
  mayFail: false,
  failsEarly: false,
  isConstant: true,
});

export function textValue(text: string, at: number): Value {
  if (text.includes("\0")) throw new QueryError("Text in a query cannot hold a NUL character.", at);
  return literalOf(new SharedParam(text), text, TEXT);
}

/** Digits are printed, since the database types a number by how it is written: 1, 1.0 and 1e0 divide differently. */
export const numberValue = (digits: string): Value =>
  literalOf(
    raw(digits.startsWith("-") ? `(${digits})` : digits),
    Number(digits),
    /^-?\d{1,18}$/.test(digits) ? INTEGER : DECIMAL,
  );

export const constantValue = (value: boolean | null): Value =>
  literalOf(raw(String(value).toUpperCase()), value, value === null ? undefined : BOOLEAN);

export function paramAt({ environment: { params } }: Statement, position: number, at: number): unknown {
  const value = params[position - 1];
  if (value !== undefined) return value;
  throw new QueryError(`$${position} has no value. Give { sql = "…", params = { … } }, with \`null\` for a NULL.`, at);
}

/** A script's value, as if it were written in the query. */
export function givenValue(value: unknown, statement: Statement, at: number): Value {
  statement.count(at, 1 + estimateBytes(value, LARGEST_PARAM) / CHARACTERS_A_STEP);
  if (value === null || typeof value === "boolean") return constantValue(value);
  if (typeof value === "string") return textValue(value, at);
  if (typeof value === "bigint" || Number.isFinite(value)) return numberValue(String(value));
  const list = asList(value);
  if (list) return { ...textValue(statement.dialect.listLiteral(list), at), items: list };
  if (isRecord(value)) return textValue(stringifyJson(value), at);
  throw new QueryError("A parameter is text, a finite number, a boolean, null or a table.", at);
}

export function paramValue(statement: Statement, position: number, at: number): Value {
  const value = givenValue(paramAt(statement, position, at), statement, at);
  const literal = originalLiteralOf(statement.environment.params, position - 1);
  const isWholeFloat = literal === `${value.literal}.0` && value.type === INTEGER;
  return isWholeFloat ? { ...value, asFloat: numberValue(literal) } : value;
}
