// Encodes and decodes values. Each is sent and received as text, or as bytes.

import { readBoolean } from "../../base/stored-boolean.js";
import { parseStoredJson, stringifyStoredJson } from "../../base/stored-json.js";
import { declaredUnit, epochCount, formatForColumn, storedDateForScript, wallTime } from "../../base/stored-time.js";
import type { Moment } from "../../base/time.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { decimalOf, isTemporal } from "../../sql/schema/values.js";
import { baseOf, membersOf } from "./column-types.js";

const isSingle = (type: ValueType) => baseOf(type) === "float" && !type.storedType;

/** The shortest decimal that is stored as this 32-bit float, so that 1.1 is read as 1.1. */
function shortestSingle(text: unknown): number {
  const exact = Number(text);
  if (Number.isInteger(exact) && Math.abs(exact) <= 2 ** 24) return exact;
  for (let digits = 1; digits < 10; digits++) {
    const rounded = Number(exact.toPrecision(digits));
    if (Math.fround(rounded) === exact) return rounded;
  }
  return exact;
}

function decodeJson(text: unknown): unknown {
  try {
    return parseStoredJson(String(text));
  } catch {
    // A text column that is declared to hold JSON may hold anything.
    return text;
  }
}

export function decoder(type: ValueType): ((raw: unknown) => unknown) | undefined {
  // A date that no calendar has, such as 2026-00-00, stays the text that is stored.
  if (isTemporal(type)) return (text) => storedDateForScript(text, type);
  switch (type.type) {
    case "integer":
      return (text) => (String(text).length < 16 ? Number(text) : decimalOf(String(text)));
    case "float":
      return isSingle(type) ? shortestSingle : Number;
    case "decimal":
      return (text) => decimalOf(String(text));
    case "boolean":
      return (text) => readBoolean(type.storedType === "text" ? text : Number(text));
    case "blob":
      // Inside a JSON list, bytes are hexadecimal digits.
      return (bytes) => (typeof bytes === "string" ? Buffer.from(bytes, "hex") : bytes);
    case "json":
      return decodeJson;
    default:
      return undefined;
  }
}

/** The servers' own form of a time. They ignore or refuse a zone in it. */
export const timeText = (moment: Moment, zone?: string): string => wallTime(moment, zone).replace("T", " ");

function encodeMoment(moment: Moment, type: ValueType, purpose: "compare" | "store"): string {
  const unit = declaredUnit(type);
  if (purpose === "compare" && unit) return String(epochCount(moment, unit));
  if (purpose === "compare") return timeText(moment, type.storedType ? undefined : type.zone);
  const isWhole = type.storedType === "integer" && unit?.name === "seconds";
  return String(formatForColumn(isWhole ? { ms: Math.floor(moment.ms / 1000) * 1000 } : moment, type));
}

/** A SET as the server gives it back. */
const inMembersOrder = (text: string, type: ValueType) =>
  membersOf(type)
    .filter((member) => text.split(",").includes(member))
    .join();

export function encode(value: unknown, type: ValueType, purpose: "compare" | "store"): unknown {
  if (isTemporal(type)) return encodeMoment(value as Moment, type, purpose);
  if (type.type === "blob") return value;
  if (type.type === "json") return stringifyStoredJson(value);
  if (type.type === "boolean")
    return type.storedType === "text" && purpose === "store" ? String(value) : value ? "1" : "0";
  if (baseOf(type) === "set" && type.format) return inMembersOrder(String(value), type);
  if (type.type !== "float") return String(value);
  const number =
    isSingle(type) && Number.isFinite(Math.fround(Number(value))) ? Math.fround(Number(value)) : Number(value);
  // No column holds an infinity. The server refuses to store its name, but would compare it as 0.
  return String(purpose === "compare" ? Math.max(-Number.MAX_VALUE, Math.min(Number.MAX_VALUE, number)) : number);
}

/** A column as the number that it holds. The servers give a BIT as bytes, and print only six digits of a FLOAT. */
export function asPlainNumber(value: Sql, type: ValueType): Sql {
  const base = baseOf(type);
  if (base === "float") return sql`CAST(${value} AS DOUBLE)`;
  return base === "bit" || base === "year" || type.native?.endsWith(" zerofill") ? sql`(${value} + 0)` : value;
}

export const NUMERAL = /^-?\d+(\.\d+)?(e[+-]?\d{1,3})?$/;

/** Text that the server gave as a number, or that `encode` made of one. Anything else equals nothing. */
export const numeral = (text: unknown, isDouble = false): Sql =>
  NUMERAL.test(String(text)) ? raw(`${text}${isDouble && !String(text).includes("e") ? "e0" : ""}`) : raw("NULL");
