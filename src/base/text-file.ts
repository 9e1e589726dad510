import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { ConfigError, messageOf } from "./errors.js";
import { parseJson } from "./json.js";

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

export function readTextFile(path: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    throw new ConfigError(
      `Cannot read ${path}: ${REASONS[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error)}.`,
    );
  }
  return decodeText(bytes, path);
}

/** JSON or YAML. `lenient` is for documents that others wrote, which may repeat a key. */
export async function parseDocument(text: string, name: string, lenient = false): Promise<unknown> {
  try {
    return parseJson(text);
  } catch (error) {
    // Without the part that quotes the file, which may hold a secret.
    const reason = messageOf(error).replace(/, (\.\.\.)?".*/s, "");
    if (name.endsWith(".json")) throw new ConfigError(`${name} is not valid JSON: ${reason}.`);
  }
  const { parse } = await import("yaml");
  try {
    return parse(text, { merge: true, uniqueKeys: !lenient, maxAliasCount: 10_000, logLevel: "error" });
  } catch (error) {
    // Only the first line: the rest quotes the file, which may hold a secret.
    const reason = messageOf(error).split("\n", 1)[0]?.replace(/:$/, "");
    const hint = /\$\{(actor|context|tenant)\b/.test(text)
      ? " The caller's values take no braces: write $actor.id."
      : /[{[,]\s*[\w-]*:?\s*\$\{/.test(text)
        ? ' Inside { } or [ ], put quotes around "${NAME}".'
        : "";
    throw new ConfigError(`${name} is not valid YAML: ${reason}.${hint}`);
  }
}
