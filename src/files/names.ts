// A file's name, media type and URI.

import { extname } from "node:path";
import { CallError } from "../base/errors.js";
import { describeValue } from "../base/json.js";
import { printable } from "../base/suggest.js";

const MAX_NAME_BYTES = 200;
const URI_PREFIX = "tidelock://files/";
export const URI_TEMPLATE = `${URI_PREFIX}{id}/{name}`;

const TYPES: Record<string, string> = {
  ".csv": "text/csv",
  ".tsv": "text/tab-separated-values",
  ".json": "application/json",
  ".jsonl": "application/jsonl",
  ".txt": "text/plain",
  ".md": "text/markdown",
  ".html": "text/html",
  ".ics": "text/calendar",
  ".xml": "application/xml",
  ".pdf": "application/pdf",
  ".zip": "application/zip",
  ".png": "image/png",
  ".jpg": "image/jpeg",
  ".jpeg": "image/jpeg",
  ".gif": "image/gif",
  ".webp": "image/webp",
  ".svg": "image/svg+xml",
};

export const endingOf = (name: string): string => extname(name).toLowerCase();

export const mediaTypeOf = (name: string): string => TYPES[endingOf(name)] ?? "application/octet-stream";

/** Refuses a name with a folder or a control character. Signs that Windows forbids become `_`. */
export function fileNameOf(given: unknown): string {
  const isPlain =
    typeof given === "string" && /^[^.\s][^/\\]*$/.test(given) && !/[/\\\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/u.test(given);
  if (!isPlain || Buffer.byteLength(given) > MAX_NAME_BYTES)
    throw new CallError(
      "invalid_input",
      `A file's name is like "orders.csv": up to ${MAX_NAME_BYTES} bytes, with no folder, leading dot or control character. Got ${printable(describeValue(given))}.`,
    );
  return given.replace(/[:*?"<>|]|[. ]$/g, "_").replace(/^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$))/i, "_");
}

/** As RFC 8187 has it, which is also safe in a URL's path. */
export const encodedName = (name: string): string =>
  encodeURIComponent(name).replace(/['()*!]/g, (sign) => `%${sign.charCodeAt(0).toString(16).toUpperCase()}`);

export const uriOf = (id: string, name: string): string => `${URI_PREFIX}${id}/${encodedName(name)}`;

export const idInUri = (uri: string): string =>
  uri.startsWith(URI_PREFIX) ? (uri.slice(URI_PREFIX.length).split("/", 1)[0] ?? "") : "";
