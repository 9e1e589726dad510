// Encodes values for the store as JSON.

import { type Fields, isRecord } from "../base/json.js";
import { formatInstant } from "../base/time.js";

// A value that JSON lacks is stored as an object with this one key. So is a real object that has this key.
const TAG = "$tidelock";

function tagged(this: Fields, key: string, value: unknown): unknown {
  const original = this[key];
  if (typeof original === "bigint") return { [TAG]: ["integer", String(original)] };
  if (original instanceof Uint8Array) return { [TAG]: ["bytes", Buffer.from(original).toString("base64")] };
  if (original instanceof Date) return value === null ? null : formatInstant({ ms: original.getTime() });
  if (original instanceof Set) return [...original];
  if (original instanceof Map) return Object.fromEntries(original);
  if (typeof value === "number" && !Number.isFinite(value)) return { [TAG]: ["number", String(value)] };
  return isRecord(value) && Object.hasOwn(value, TAG) ? { [TAG]: ["entries", Object.entries(value)] } : value;
}

function untagged(_key: string, value: unknown): unknown {
  if (!isRecord(value) || !Object.hasOwn(value, TAG)) return value;
  const [sort, content] = value[TAG] as [string, never];
  if (sort === "integer") return BigInt(content);
  if (sort === "number") return Number(content);
  return sort === "bytes" ? Buffer.from(content, "base64") : Object.fromEntries(content);
}

export const pack = (value: unknown): string => JSON.stringify(value, tagged) ?? "null";
export const unpack = <T>(stored: unknown): T => JSON.parse(String(stored), untagged) as T;
