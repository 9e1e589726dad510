// Encodes and decodes PostgreSQL's values, all of which are sent and received as text.

import { narrowBigInt } from "../../base/json.js";
import { readBoolean } from "../../base/stored-boolean.js";
import { parseStoredJson, stringifyStoredJson } from "../../base/stored-json.js";
import { declaredUnit, epochCount, formatForColumn, storedDateForScript, wallTime } from "../../base/stored-time.js";
import { formatInstant, type Moment } from "../../base/time.js";
import { type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { decimalOf, isTemporal } from "../../sql/schema/values.js";

export function textArray(items: unknown[], delimiter = ","): string {
  const spell = (item: unknown) => {
    if (Array.isArray(item)) return textArray(item, delimiter);
    return item === null ? "NULL" : `"${String(item).replace(/["\\]/g, "\\$&")}"`;
  };
  return `{${items.map(spell).join(delimiter)}}`;
}

/** Reads PostgreSQL's text form of an array, such as `{{1,NULL},{"a b",c}}`. */
function parseArray(text: string, decode: (item: string) => unknown, delimiter = ","): unknown {
  const open: unknown[][] = [[]];
  const tokens = new RegExp(String.raw`[{}]|"(?:[^"\\]|\\.)*"|[^${delimiter.replace(/\W/, "\\$&")}{}]+`, "gs");
  for (const [token] of text.slice(text.indexOf("{")).matchAll(tokens)) {
    if (token === "{") open.push([]);
    else if (token === "}") open.at(-2)?.push(open.pop());
    else if (token === "NULL" || token === "null") open.at(-1)?.push(null);
    else open.at(-1)?.push(decode(token.startsWith('"') ? token.slice(1, -1).replace(/\\(.)/gs, "$1") : token));
  }
  return open[0]?.[0];
}

function decodeJson(text: unknown): unknown {
  try {
    return parseStoredJson(String(text));
  } catch {
    // A text column that is declared to hold JSON may hold anything.
    return text;
  }
}

export function decoder(type: ValueType): ((text: unknown) => unknown) | undefined {
  if (isTemporal(type)) return (text) => storedDateForScript(text, type);
  switch (type.type) {
    case "integer":
      return (text) => (String(text).length < 16 ? Number(text) : narrowBigInt(BigInt(String(text))));
    case "float":
      return Number;
    case "decimal":
      return (text) => decimalOf(String(text));
    case "boolean":
      if (!type.storedType) return (text) => String(text).startsWith("t");
      return (text) => readBoolean(type.storedType === "text" || Number.isNaN(Number(text)) ? text : Number(text));
    case "blob":
      return (text) => Buffer.from(String(text).slice(2), "hex");
    case "json":
      return decodeJson;
    case "array": {
      const { element } = type;
      return (text) => parseArray(String(text), (element && decoder(element)) ?? String, element?.delimiter);
    }
    default:
      return undefined;
  }
}

function encodeMoment(moment: Moment, type: ValueType, purpose: "compare" | "store"): string {
  const unit = declaredUnit(type);
  if (moment.beyond) return moment.beyond;
  if (type.storedType && purpose === "store") {
    const isWhole = type.storedType === "integer" && unit?.name === "seconds";
    return String(formatForColumn(isWhole ? { ms: Math.floor(moment.ms / 1000) * 1000 } : moment, type));
  }
  if (unit) return String(epochCount(moment, unit));
  return type.zone && !type.storedType ? wallTime(moment, type.zone) : formatInstant(moment);
}

export function encode(value: unknown, type: ValueType, purpose: "compare" | "store"): string {
  if (isTemporal(type)) return encodeMoment(value as Moment, type, purpose);
  if (type.type === "blob") return `\\x${(value as Buffer).toString("hex")}`;
  if (type.type === "json") return stringifyStoredJson(value);
  if (type.type === "boolean" && type.storedType && type.storedType !== "text") return value ? "1" : "0";
  const { element } = type;
  if (!element) return String(value);
  // In a list of JSON values, an inner list is one of them and not a second dimension.
  const encodeAll = (items: unknown[]): unknown[] =>
    items.map((item) => {
      if (item === null) return null;
      return Array.isArray(item) && element.type !== "json" ? encodeAll(item) : encode(item, element, purpose);
    });
  return textArray(encodeAll(value as unknown[]), element.delimiter);
}

/** Selects a value as text, in a format that no session setting or driver changes. */
export function output(value: Sql, type: ValueType): Sql {
  if (isTemporal(type)) return sql`(to_json(${value}) #>> '{}')`;
  if (type.element && isTemporal(type.element)) return sql`translate(to_json(${value})::text, '[]', '{}')`;
  // A cast to text would add `/32` to a single address.
  if (type.native === '"inet"' && !type.storedType) return sql`pg_catalog.abbrev(${value})`;
  return type.type === "blob" ? sql`(chr(92) || 'x' || encode(${value}, 'hex'))` : sql`(${value})::text`;
}

const TRAITS: Record<string, Partial<ValueType>> = {
  int2: { integerBits: 16 },
  int4: { integerBits: 32 },
  bpchar: { isPadded: true },
  timestamptz: { hasTimeZone: true },
  tsvector: { isSearchVector: true },
};

/** What the SQL source must know about a built-in type, by its name in `pg_type`. */
export const traitsOf = (name: string): Partial<ValueType> => ({
  hasExtendedRange: true,
  ...(Object.hasOwn(TRAITS, name) && TRAITS[name]),
});
