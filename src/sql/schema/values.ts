// Validates a script's values against a column's type.

import { randomUUID } from "node:crypto";
import { asBoolean, asBytes, asList, describeValue, fitsInt64, narrowBigInt } from "../../base/json.js";
import { formatList } from "../../base/suggest.js";
import { DAY_MS, type Moment, parseMoment } from "../../base/time.js";
import type { Dialect } from "./dialect.js";
import type { Column, ColumnType, ValueType } from "./tables.js";

const DECIMAL = /^-?\d+(\.\d+)?$/;
const NOT_FINITE = /^(NaN|-?Infinity)$/;
const BEYOND_OUR_YEARS = /^(-?infinity|(\d{4}-[\d:.T+-]+ BC|\d{5,7}-[\d:.T+-]+))$/;
const MAX_DIGITS = 150_000;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;

export const isTemporal = ({ type }: ValueType): boolean => type === "date" || type === "instant";
export const isNumeric = ({ type }: ValueType): boolean => type === "integer" || type === "float" || type === "decimal";

/** It is taken for a boolean, but may hold other integers, and the configuration does not say which is meant. */
export const isUndeclaredFlag = ({ type, holdsIntegers, isDeclared }: Column): boolean =>
  type === "boolean" && !!holdsIntegers && !isDeclared;

const isNumber = (value: unknown): value is number | bigint => typeof value === "bigint" || Number.isFinite(value);

/** Returns a number, or the text itself if a double would lose digits. */
export function decimalOf(text: string): number | bigint | string {
  if (!DECIMAL.test(text)) return text;
  const digits = text.includes(".") ? text.replace(/\.?0*$/, "") : text;
  if (!digits.includes(".")) return fitsInt64(BigInt(digits)) ? narrowBigInt(BigInt(digits)) : text;
  const number = Number(digits);
  return String(number) === digits || digits.replace(/^[-0.]+|\./g, "").length <= 15 ? number : text;
}

function castNumber(value: unknown): number | bigint | string | undefined {
  if (typeof value === "string") return DECIMAL.test(value) && value.length < MAX_DIGITS ? decimalOf(value) : undefined;
  return isNumber(value) ? value : undefined;
}

function castMoment(value: unknown, type: ValueType, purpose: "compare" | "store"): Moment | undefined {
  if (typeof value === "string" && type.hasExtendedRange && !type.storedType && BEYOND_OUR_YEARS.test(value))
    return { ms: 0, beyond: value };
  const moment = value instanceof Date ? { ms: value.getTime() } : typeof value === "string" && parseMoment(value);
  if (!moment) return undefined;
  const { ms, finer } = moment;
  return type.type === "instant" || purpose === "compare" ? { ms, finer } : { ms: Math.floor(ms / DAY_MS) * DAY_MS };
}

const isNotFinite = (value: unknown, { hasExtendedRange }: ValueType) =>
  NOT_FINITE.test(String(value)) && (!!hasExtendedRange || String(value) !== "NaN");

function castByType(value: unknown, type: ValueType, purpose: "compare" | "store"): unknown {
  switch (type.type) {
    case "integer": {
      const number = castNumber(value);
      if (typeof number === "string") return type.isUnsigned && /^\d{19,20}$/.test(number) ? number : undefined;
      if (typeof number === "bigint") return fitsInt64(number) ? narrowBigInt(number) : undefined;
      return typeof number === "number" && (purpose === "compare" || Number.isSafeInteger(number)) ? number : undefined;
    }
    case "float":
      return castNumber(value) !== undefined || isNotFinite(value, type) ? Number(value) : undefined;
    case "decimal":
      return isNotFinite(value, type) ? String(value) : castNumber(value);
    case "boolean":
      return asBoolean(value);
    case "uuid":
      return typeof value === "string" && UUID.test(value) ? value.toLowerCase() : undefined;
    case "date":
    case "instant":
      return castMoment(value, type, purpose);
    case "blob":
      return asBytes(value);
    case "json":
      return value;
    case "array": {
      const element = type.element ?? { type: "text" };
      const items = asList(value)?.map((item) =>
        item === null
          ? null
          : castByType(item, Array.isArray(item) && element.type !== "json" ? type : element, purpose),
      );
      return items?.includes(undefined) ? undefined : items;
    }
    case "any":
      return typeof value === "string" || typeof value === "boolean" || isNumber(value) ? value : asBytes(value);
    default:
      if (type.isVector && Array.isArray(value) && value.every(isNumber)) return `[${value.join()}]`;
      return typeof value === "string" || isNumber(value) ? String(value) : undefined;
  }
}

/** Converts a script's value to the column's type. Returns undefined if it is not valid for that type. */
export function castValue(value: unknown, type: ValueType, purpose: "compare" | "store"): unknown {
  const cast = castByType(value, type, purpose);
  const { values, format, byteLength } = type;
  if (cast === undefined || (values && !values.some((each) => String(each) === String(cast)))) return undefined;
  if (format && !new RegExp(format.pattern).test(String(cast))) return undefined;
  return byteLength && asBytes(cast)?.length !== byteLength ? undefined : cast;
}

/** The type without its list of allowed values. A stored value may be outside that list, and must still be found. */
export const withAnyValue = <Type extends ValueType>(type: Type): Type =>
  type.values ? { ...type, values: undefined } : type;

const EXPECTED: Partial<Record<ColumnType, string>> = {
  integer: "an integer",
  float: "a number",
  decimal: "a number",
  boolean: "true or false",
  uuid: "a UUID",
  date: 'a date such as "2026-03-01"',
  instant: 'a date or instant such as "2026-03-01T09:30:00Z"',
  any: "text or a number",
};

export function typeMismatchMessage(name: string, type: ValueType, value: unknown): string {
  const describe = (each: ValueType): string =>
    each.values
      ? `one of ${formatList(each.values.map(describeValue))}`
      : each.element
        ? `a list, each item ${describe(each.element)}`
        : (each.format?.description ?? (each.byteLength ? `${each.byteLength} bytes` : EXPECTED[each.type]) ?? "text");
  return `\`${name}\` must be ${describe(type)}, got ${describeValue(value)}.`;
}

/** The type and value to compare a column with. A column that may hold dates is compared as a date only with a date. */
export function comparedAs(column: Column, value: unknown): [Column, unknown] {
  if (!column.mayBeDate) return [column, value];
  const moment = typeof value === "string" && parseMoment(value);
  return moment
    ? [{ ...column, type: "instant", values: undefined }, moment]
    : [{ ...column, mayBeDate: false }, value];
}

/** The column's real type, ignoring what the configuration declares. */
export const asStored = (type: ValueType): ValueType =>
  type.storedType ? { ...type, type: type.storedType, storedType: undefined, stored: undefined } : type;

/** Generates the cast value for a field's `default` or `onUpdate`. */
export const generateValue = (generator: "uuid" | "now", type: ValueType, now: Date): unknown =>
  castValue(generator === "uuid" ? randomUUID() : now.toISOString(), type, "store");

/** Returns a function that turns a raw value into what a script gets. A null stays null. */
export function decoderOf(dialect: Dialect, type: ValueType): (raw: unknown) => unknown {
  const decode = dialect.decoder(type);
  return (value) => {
    if (value === null || value === undefined) return null;
    return decode ? decode(value) : value;
  };
}
