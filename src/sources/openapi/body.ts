// Encodes a request body as JSON, a form, multipart or text.

import { randomUUID } from "node:crypto";
import { type CallError, fieldError } from "../../base/errors.js";
import { asBytes, asList, asRecord, type Fields, ownValue, stringifyJson } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { alternativesOf, asUpload, isFile, type Shape, type Upload } from "../../catalog/shape.js";
import { type Content, isJsonLines } from "./operations.js";
import { isNested, joinPairs, type Pair, pairs, percentEncode, scalarText } from "./styles.js";

export const refuse = (key: string, why: string): CallError => fieldError("invalid_input", `${quote(key)} ${why}`, key);

export const isForm = (mediaType: string): boolean => /x-www-form-urlencoded|^multipart\//.test(mediaType);

export function formPairs(values: Fields, { encoding }: Content): Pair[] {
  return Object.entries(values).flatMap(([name, value]): Pair[] => {
    const { style, explode, contentType } = asRecord(ownValue(encoding, name)) ?? {};
    if (/json/.test(String(contentType))) return pairs(name, stringifyJson(value), { style: "form", explode: true });
    const chosen = typeof style === "string" ? style : isNested(value) ? "deepObject" : "form";
    const spelled = pairs(name, value, {
      style: chosen,
      explode: typeof explode === "boolean" ? explode : chosen === "form",
    });
    // A form clears a list with an empty value. Leaving the key out would keep the list.
    return spelled.length ? spelled : [[percentEncode(name), ""]];
  });
}

function mediaTypeOf({ type }: Upload, key: string): string | undefined {
  if (type === undefined || /^[\w.+-]+\/[\w.+-]+(;[\x20-\x7e]*)?$/.test(type)) return type;
  throw refuse(key, 'has a `type` that is no media type, such as "image/png".');
}

const quoted = (name: string) => `"${name.replace(/["\r\n\\]/g, percentEncode)}"`;
const definite = (type: unknown) =>
  typeof type === "string" && !type.includes("*") ? type.split(",")[0]?.trim() : undefined;

function multipartBody(values: Fields, { encoding }: Content, shape: Shape, boundary: string): Buffer {
  const fields = alternativesOf(shape).flatMap((each) => each.fields ?? []);
  const parts = Object.entries(values).flatMap(([name, value]) => {
    const kinds = fields
      .filter((field) => field.name === name)
      .flatMap((field) => alternativesOf(field.shape))
      .flatMap((each) => (each.items ? alternativesOf(each.items) : each));
    const file = kinds.find(isFile);
    const declared =
      definite(asRecord(ownValue(encoding, name))?.contentType) ?? definite(file?.keywords?.contentMediaType);
    const isUntyped = kinds.every(({ type }) => type === "any");
    const isOneDocument = /json/.test(declared ?? "") && !file;
    return (isOneDocument ? [value] : [value].flat()).flatMap((item) => {
      // A null file is not sent.
      if (file && item === null) return [];
      const upload = file || (isUntyped && typeof item === "object") ? asUpload(item) : undefined;
      const fallback = typeof item === "object" && item ? "application/json" : undefined;
      const type = upload
        ? (mediaTypeOf(upload, `body.${name}`) ?? declared ?? "application/octet-stream")
        : (declared ?? fallback);
      const head = `--${boundary}\r\nContent-Disposition: form-data; name=${quoted(name)}${upload ? `; filename=${quoted(upload.filename ?? name)}` : ""}\r\n`;
      return [`${head}${type ? `Content-Type: ${type}\r\n` : ""}\r\n`, upload?.bytes ?? scalarText(item), "\r\n"];
    });
  });
  return Buffer.concat([...parts, `--${boundary}--\r\n`].map((part) => Buffer.from(part)));
}

function jsonLines(value: unknown, mediaType: string): string {
  if (typeof value === "string") return value;
  const lead = mediaType.includes("json-seq") ? "\x1e" : "";
  return (asList(value) ?? [value]).map((item) => `${lead}${stringifyJson(item)}\n`).join("");
}

export function encodeBody(value: unknown, content: Content, shape: Shape): { type: string; bytes: Buffer } {
  const { mediaType } = content;
  if (isForm(mediaType)) {
    const values = asRecord(value);
    if (!values) throw refuse("body", "must be a table of the form's fields.");
    if (!mediaType.startsWith("multipart/"))
      return { type: mediaType, bytes: Buffer.from(joinPairs(formPairs(values, content))) };
    const boundary = `tidelock-${randomUUID()}`;
    return {
      type: `multipart/form-data; boundary=${boundary}`,
      bytes: multipartBody(values, content, shape, boundary),
    };
  }
  if (isJsonLines(mediaType)) return { type: mediaType, bytes: Buffer.from(jsonLines(value, mediaType)) };
  const isOpen = mediaType.includes("*");
  if (/json/.test(mediaType) || (isOpen && !asBytes(value) && !isFile(shape)))
    return { type: isOpen ? "application/json" : mediaType, bytes: Buffer.from(stringifyJson(value)) };
  const upload = asUpload(typeof value === "object" ? value : String(value));
  if (!upload) throw refuse("body", `must be text, since this operation takes ${mediaType}.`);
  return {
    type: mediaTypeOf(upload, "body") ?? (isOpen ? "application/octet-stream" : mediaType),
    bytes: upload.bytes,
  };
}
