// Hashes values of any size, without building their whole JSON text.

import { createHash } from "node:crypto";

const CHUNK_LENGTH = 2 ** 16;

/** Equal for equal values whose keys are in the same order. Values in `ignored` all count as the same. */
export function digestOfData(data: unknown, ignored?: ReadonlySet<unknown>): string {
  const hash = createHash("sha256");
  let text = "";
  const flush = () => {
    hash.update(text);
    text = "";
    return hash;
  };
  const add = (value: unknown): void => {
    if (text.length > CHUNK_LENGTH) flush();
    if (ignored?.has(value)) text += "?";
    else if (typeof value === "string") text += `${value.length}"${value}`;
    else if (typeof value !== "object" || value === null) text += `${value},`;
    else if (value instanceof Uint8Array) flush().update(`${value.length}b`).update(value);
    else if (value instanceof Date) text += `${value.getTime()}d`;
    else {
      text += "[";
      for (const item of Array.isArray(value) ? value : Object.entries(value)) add(item);
      text += "]";
    }
  };
  add(data);
  return flush().digest("base64");
}
