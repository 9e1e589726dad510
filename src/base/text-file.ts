// Reads text files as editors save them, up to a size limit.

import { isUtf8 } from "node:buffer";
import { closeSync, openSync, readSync } from "node:fs";
import { ConfigError, messageOf } from "./errors.js";

const MAX_TEXT_BYTES = 128 * 2 ** 20;

const tooLarge = (name: string) => new ConfigError(`${name} is larger than ${MAX_TEXT_BYTES / 2 ** 20} MB.`);

const REASONS: Record<string, string> = {
  ENOENT: "there is no such file",
  EISDIR: "it is a folder",
  EACCES: "permission is denied",
};

/** Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Buffer, name: string): string {
  const [first, second] = bytes;
  const isLittle = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const isBig = (first === 0xfe && second === 0xff) || (first === 0 && !!second);
  const isUtf16 = (isLittle || isBig) && bytes.length % 2 === 0;
  const text = isUtf16 ? (isBig ? Buffer.from(bytes).swap16() : bytes).toString("utf16le") : bytes.toString();
  if (isUtf16 ? text.slice(0, 2).includes("\0") : !isUtf8(bytes)) {
    throw new ConfigError(`${name} is neither UTF-8 nor UTF-16 text. Save it as UTF-8.`);
  }
  return text.replace(/^\ufeff+/, "").replace(/\r\n?/g, "\n");
}

/** Reads in chunks, since a pipe or a device does not know its size. Stops once it is past the limit. */
function readUpToLimit(path: string): Buffer {
  const file = openSync(path, "r");
  try {
    const chunks: Buffer[] = [];
    for (let total = 0, count = 1; count > 0 && total <= MAX_TEXT_BYTES; total += count) {
      const chunk = Buffer.allocUnsafe(2 ** 16);
      count = readSync(file, chunk);
      chunks.push(chunk.subarray(0, count));
    }
    return Buffer.concat(chunks);
  } finally {
    closeSync(file);
  }
}

export async function readTextStream(stream: AsyncIterable<Buffer>, name: string): Promise<string> {
  const chunks: Buffer[] = [];
  let total = 0;
  for await (const chunk of stream) {
    total += chunk.length;
    if (total > MAX_TEXT_BYTES) throw tooLarge(name);
    chunks.push(chunk);
  }
  return decodeText(Buffer.concat(chunks), name);
}

export function readTextFile(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readUpToLimit(path);
  } catch (error) {
    throw new ConfigError(
      `Cannot read ${path}: ${REASONS[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error)}.`,
    );
  }
  if (bytes.length > MAX_TEXT_BYTES) throw tooLarge(path);
  return decodeText(bytes, path);
}
