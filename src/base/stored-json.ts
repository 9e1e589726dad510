// A script sees JSON without its nulls, and with numbers rounded to what Lua can hold. This file remembers the original
// literals, so that a value which is read and written back is unchanged.

import { isUtf8 } from "node:buffer";
import { type Fields, isRecord, parseJson, setOwn, stringifyJson } from "./json.js";

/** For a list or record, the JSON of a map from a key to the literal that stood there: `null`, or a number. */
export const originalLiterals = new WeakMap<object, string>();

const MARKER = `literal${Math.random().toString(36).slice(2)}${Math.random().toString(36).slice(2)}:`;
const MAY_LOSE_LITERALS = /null|[\d.]{16}|\d[eE]|\.\d*0(?!\d)|-0|\.0{6}/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

function restoreMarked(value: unknown): unknown {
  if (typeof value === "string") return value.startsWith(MARKER) ? parseJson(value.slice(MARKER.length)) : value;
  if (typeof value !== "object" || value === null) return value;
  const literals: Fields = {};
  for (const [key, item] of Object.entries(value)) {
    if (item === null && !Array.isArray(value)) setOwn(literals, key, "null");
    if (typeof item === "string" && item.startsWith(MARKER)) setOwn(literals, key, item.slice(MARKER.length));
    setOwn(value as Fields, key, restoreMarked(item));
  }
  if (Object.keys(literals).length) originalLiterals.set(value, JSON.stringify(literals));
  return value;
}

export function parseStoredJson(text: string): unknown {
  const plain: unknown = JSON.parse(text);
  if (!MAY_LOSE_LITERALS.test(text)) return plain;
  const survives = (token: string) => token.startsWith('"') || (token.length < 16 && String(Number(token)) === token);
  return restoreMarked(
    JSON.parse(text.replace(STRING_OR_NUMBER, (token) => (survives(token) ? token : `"${MARKER}${token}"`))),
  );
}

/** The form that a value has after a round trip through Lua. */
export function asInLua(value: unknown): unknown {
  if (typeof value === "number" && !Number.isFinite(value)) return String(value);
  if (!(value instanceof Uint8Array)) return value;
  return isUtf8(value) ? Buffer.from(value).toString() : { base64: Buffer.from(value).toString("base64") };
}

/** Writes JSON with sorted keys. Parts that the script did not change keep their original literals. */
export function stringifyStoredJson(given: unknown): string {
  const value = asInLua(given);
  if (value instanceof Date || (!Array.isArray(value) && !isRecord(value))) return stringifyJson(value);
  const literals = new Map(Object.entries(JSON.parse(originalLiterals.get(value) ?? "{}") as Record<string, string>));
  const textOf = (key: string, item: unknown) => {
    const literal = literals.get(key);
    const isUntouched = literal && stringifyJson(asInLua(parseJson(literal))) === stringifyJson(asInLua(item));
    return isUntouched ? literal : stringifyStoredJson(item);
  };
  if (Array.isArray(value)) return `[${value.map((item, index) => textOf(String(index), item))}]`;
  const members = new Map(Object.entries(value).filter(([, item]) => item !== undefined));
  for (const [key, literal] of literals) if (literal === "null" && !members.has(key)) members.set(key, null);
  return `{${[...members.keys()].sort().map((key) => `${JSON.stringify(key)}:${textOf(key, members.get(key))}`)}}`;
}

export const originalLiteralOf = (list: object, index: number): string | undefined =>
  (JSON.parse(originalLiterals.get(list) ?? "{}") as Record<string, string>)[index];
