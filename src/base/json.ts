// JSON with exact 64-bit integers, and helpers for the plain values that come from scripts.

import { createHash } from "node:crypto";
import { truncate } from "./suggest.js";

export type Fields = Record<string, unknown>;

export const isRecord = (value: unknown): value is Fields =>
  typeof value === "object" && value !== null && !Array.isArray(value) && !(value instanceof Uint8Array);

/** Lua has one kind of empty table, so an empty list counts as a record. */
export function asRecord(value: unknown): Fields | undefined {
  if (Array.isArray(value)) return value.length === 0 ? {} : undefined;
  return isRecord(value) ? value : undefined;
}

export function asList(value: unknown): unknown[] | undefined {
  if (Array.isArray(value)) return value;
  return isRecord(value) && Object.keys(value).length === 0 ? [] : undefined;
}

const BOOLEANS = new Map<unknown, boolean>([
  [true, true],
  [false, false],
  ["true", true],
  ["false", false],
  [1, true],
  [0, false],
]);

export const asBoolean = (value: unknown): boolean | undefined => BOOLEANS.get(value);

export const ownValue = (record: Fields, key: string): unknown =>
  Object.hasOwn(record, key) ? record[key] : undefined;

/** Assigns a property, and treats `__proto__` as an ordinary key. */
export function setOwn(record: Fields, key: string, value: unknown): void {
  if (key !== "__proto__") record[key] = value;
  else Object.defineProperty(record, key, { value, enumerable: true, writable: true, configurable: true });
}

/** Returns a number if that is exact, and otherwise the bigint. */
export function narrowBigInt(integer: bigint): number | bigint {
  const number = Number(integer);
  return Number.isSafeInteger(number) ? number : integer;
}

export const fitsInt64 = (integer: bigint): boolean => BigInt.asIntN(64, integer) === integer;

/** The bytes of a Lua string, which arrives as text, or as `{ base64 }` when it is not valid UTF-8. */
export function asBytes(value: unknown): Buffer | undefined {
  if (typeof value === "string" || value instanceof Uint8Array) return Buffer.from(value);
  const isEncoded = isRecord(value) && typeof value.base64 === "string" && Object.keys(value).length === 1;
  return isEncoded ? Buffer.from(String(value.base64), "base64") : undefined;
}

// A random prefix that carries big integers through the built-in JSON functions as strings. Data cannot forge it.
const MARKER = `int${Math.random().toString(36).slice(2)}${Math.random().toString(36).slice(2)}:`;
const MARKED = new RegExp(`"${MARKER}(-?\\d+)"`, "g");
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** `JSON.parse` that keeps 64-bit integers exact. Longer integers become decimal strings. */
export function parseJson(text: string): unknown {
  const rounded: unknown = JSON.parse(text);
  if (!/(?:^|[\s:,[])-?\d{16}/.test(text)) return rounded;
  const marked = text.replace(STRING_OR_NUMBER, (token) => (/^-?\d{16,}$/.test(token) ? `"${MARKER}${token}"` : token));
  return JSON.parse(marked, (_key, value: unknown) => {
    if (typeof value !== "string" || !value.startsWith(MARKER)) return value;
    const integer = BigInt(value.slice(MARKER.length));
    return fitsInt64(integer) ? narrowBigInt(integer) : String(integer);
  });
}

/** `JSON.stringify` that writes a bigint as its exact digits. */
export function stringifyJson(value: unknown): string {
  try {
    return JSON.stringify(value) ?? "null";
  } catch {
    const marked = JSON.stringify(value, (_key, item: unknown) => (typeof item === "bigint" ? MARKER + item : item));
    return marked.replace(MARKED, "$1");
  }
}

function withSortedKeys(value: unknown): unknown {
  // JSON would write it as null.
  if (typeof value === "number" && !Number.isFinite(value)) return { number: String(value) };
  if (Array.isArray(value)) return value.map(withSortedKeys);
  if (!isRecord(value) || value instanceof Date) return value;
  return Object.fromEntries(
    Object.keys(value)
      .sort()
      .map((key) => [key, withSortedKeys(value[key])]),
  );
}

/** The same text for equal values, whatever the order of their keys. */
export const canonicalJson = (value: unknown): string => stringifyJson(withSortedKeys(value));

/** Estimates a value's size in memory. Stops counting at `max`. */
export function estimateBytes(value: unknown, max: number): number {
  let size = 0;
  for (const open = [value]; open.length && size < max; size += 16) {
    const item = open.pop();
    if (typeof item === "string" || item instanceof Uint8Array) size += item.length;
    else if (typeof item === "object" && item) for (const inner of Object.values(item)) open.push(inner);
  }
  return size;
}

export const digestOf = (value: unknown): string => createHash("sha256").update(stringifyJson(value)).digest("base64");

/** Describes a value for an error message. */
export function describeValue(value: unknown): string {
  if (value === undefined) return "nil";
  if (Array.isArray(value)) return value.length ? "a list" : "an empty table";
  return isRecord(value) ? "a table" : truncate(stringifyJson(value), 60);
}
