// What is certain about the values of a query. It decides which steps cannot fail, so it must never be a guess.

import { parseMoment } from "../../base/time.js";
import { isNumeric, isTemporal } from "../../sql/schema/values.js";
import { QueryError } from "../../sql/select/query-error.js";
import { BOOLEAN, DATE, INSTANT, JSON_VALUE, type KnownType, TEXT, type Value } from "../../sql/select/value.js";
import { baseOf, bitsOf, charsetOf } from "./column-types.js";
import { isAscii } from "./operands.js";

/** A DECIMAL has 65 digits, which is 215 bits. */
const MAX_SAFE_BITS = 200;

export const unsupported = (what: string, instead: string, at: number): QueryError =>
  new QueryError(`${what}. This is MySQL: write ${instead}.`, at);

/** A number below two to this power. With no such bound, or one beyond a DECIMAL's, arithmetic on it could overflow. */
export const bounded = (type: "integer" | "decimal" | "float", bits: number, isUnsigned?: boolean): KnownType => ({
  type,
  isUnsigned,
  magnitudeBits: bits <= MAX_SAFE_BITS ? bits : undefined,
});

/** A TINYINT(1) as it is stored. It reads as a boolean, but a query may compare it with 2, or add it up. */
export const TINYINT_BOOLEAN: KnownType = { type: "boolean", magnitudeBits: 8 };

export const isTinyintBoolean = ({ type }: Value): boolean => type?.type === "boolean" && !!type.magnitudeBits;

export function bitsIn({ literal, type }: Value): number {
  if (literal === null) return 1;
  if (type?.type === "boolean") return type.magnitudeBits ?? 1;
  if (typeof literal !== "number") return type?.magnitudeBits ?? Infinity;
  return Math.abs(literal) < 2 ** 53 ? Math.ceil(Math.log2(Math.abs(literal) + 1)) : Infinity;
}

export const isWhole = ({ literal, type }: Value): boolean =>
  literal === null || type?.type === "integer" || type?.type === "boolean";

/** The kind of number that arithmetic on these gives. */
export const widestOf = (values: Value[]): "integer" | "decimal" | "float" =>
  values.every(isWhole)
    ? "integer"
    : values.every((each) => isWhole(each) || each.type?.type === "decimal")
      ? "decimal"
      : "float";

export function withMagnitude(type: KnownType): KnownType {
  const [digits = 65, scale = 0] = type.native?.match(/\d+/g)?.map(Number) ?? [];
  const bits = {
    integer: bitsOf(type),
    decimal: Math.ceil((digits - scale) * Math.log2(10)),
    float: baseOf(type) === "float" ? 128 : Infinity,
  };
  if (type.type !== "integer" && type.type !== "decimal" && type.type !== "float") return type;
  return { ...type, magnitudeBits: bounded(type.type, bits[type.type]).magnitudeBits };
}

const UNKNOWN = "unknown";

/** Undefined for what converts to any character set. */
function charsetIn({ literal, type }: Value): string | undefined {
  if (literal !== undefined) return typeof literal === "string" && !isAscii(literal) ? "utf8mb4" : undefined;
  if (!type || type.type === "blob") return UNKNOWN;
  return ["text", "enum", "json"].includes(type.type) ? (charsetOf(type) ?? "utf8mb4") : undefined;
}

const isTime = ({ type }: Value) => !!type && (isTemporal(type) || baseOf(type) === "time") && !type.isClause;
const isDateLiteral = ({ literal }: Value) =>
  literal === null || (typeof literal === "string" && !!parseMoment(literal));

/** MySQL raises an error for text that another character set cannot hold, and for a date beside what is none. */
export function compareWithoutError(values: Value[]): boolean {
  const charsets = values.flatMap((value) => charsetIn(value) ?? []);
  const isOneCharset = charsets.length < 2 || charsets.every((each) => each === charsets[0] && each !== UNKNOWN);
  return (
    isOneCharset && !(values.some(isTime) && charsets.length > 0) && !values.some(({ parts, type }) => parts && !type)
  );
}

export const compareDatesWithoutError = (values: Value[]): boolean =>
  values.some((value) => isTime(value) || (!value.type && value.literal === undefined))
    ? values.every((value) => (value.type && isTemporal(value.type)) || isDateLiteral(value))
    : true;

/** Text that is made of these. */
export function textFrom(values: Value[]): KnownType | undefined {
  const [charset, ...others] = values.flatMap((value) => charsetIn(value) ?? []);
  if (charset === UNKNOWN || others.some((each) => each !== charset)) return undefined;
  return { ...TEXT, collation: values.find(({ type }) => type?.collation)?.type?.collation };
}

/** Text beside a number or a date makes the result text, where other databases would convert the text. */
export function commonType(given: Value[]): KnownType | undefined {
  const values = given.filter(({ literal }) => literal !== null);
  const areAll = (test: (type: KnownType) => boolean) => values.every(({ type }) => type && test(type));
  // Any function makes text of an ENUM.
  if (values.length <= 1 && values[0]?.literal === undefined && values[0]?.type?.type !== "enum")
    return values[0]?.type;
  if (areAll(({ type }) => type === "boolean")) return values.some(isTinyintBoolean) ? TINYINT_BOOLEAN : BOOLEAN;
  if (areAll(isTemporal)) return areAll(({ type }) => type === "date") ? DATE : INSTANT;
  if (areAll(({ type, storedType }) => type === "json" && !storedType)) return JSON_VALUE;
  if (!areAll((type) => isNumeric(type) || type.type === "boolean")) return textFrom(values);
  // A signed and an unsigned integer together may make a DECIMAL, which is as safe.
  return bounded(
    widestOf(values),
    Math.max(...values.map(bitsIn)),
    values.some(({ type }) => type?.isUnsigned),
  );
}
