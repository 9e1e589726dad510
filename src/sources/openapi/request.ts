import { randomUUID } from "node:crypto";
import { fieldError } from "../../base/errors.js";
import { asBytes, asRecord, type Fields, isRecord, own, stringifyJson } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import type { Shape } from "../../catalog/shape.js";
import { isHeaderValue } from "../credentials.js";
import type { HttpRequest } from "./http.js";
import type { Content, Operation, Parameter } from "./operations.js";
import { expand, isNested, joinPairs, type Pair, pairs, percentEncode, scalarText } from "./styles.js";

const refuse = (key: string, why: string) => fieldError("invalid_input", `${quote(key)} ${why}`, key);

function fillPath({ path, parameters }: Operation, valueFor: (parameter: Parameter) => unknown): string {
  const fillSegment = (segment: string) => {
    let key: string | undefined;
    const filled = segment.replace(/\{([^}]+)\}/g, (whole, name: string) => {
      const parameter = parameters.find((each) => each.place === "path" && each.name === name);
      if (!parameter) return whole;
      key = parameter.key;
      const value = valueFor(parameter) ?? "";
      const plain = expand(name, value, { style: "simple", explode: false });
      if (/^\.{0,2}$/.test(plain)) throw refuse(key, 'is part of the path, so it cannot be empty, "." or "..".');
      return expand(name, value, parameter);
    });
    if (key && /^\.{1,2}$/.test(filled)) throw refuse(key, "would change the path.");
    return filled;
  };
  return path.replace(/#.*/, "").replace(/^\/?/, "/").split("/").map(fillSegment).join("/");
}

function formBody(values: Fields, { encoding }: Content): string {
  const encodeField = ([name, value]: [string, unknown]) => {
    const { style, explode, contentType } = asRecord(own(encoding, name)) ?? {};
    if (/json/.test(String(contentType))) return pairs(name, stringifyJson(value), { style: "form", explode: true });
    const chosen = typeof style === "string" ? style : isNested(value) ? "deepObject" : "form";
    return pairs(name, value, { style: chosen, explode: typeof explode === "boolean" ? explode : chosen === "form" });
  };
  return joinPairs(Object.entries(values).flatMap(encodeField));
}

function multipartBody(values: Fields, { encoding }: Content, shape: Shape, boundary: string): Buffer {
  const parts = Object.entries(values).flatMap(([name, value]) => {
    const field = shape.fields?.find((each) => each.name === name)?.shape;
    const isFile = [field, field?.items].some((each) => each?.format === "binary" || each?.facts?.contentMediaType);
    const declared = String(asRecord(own(encoding, name))?.contentType ?? "")
      .split(",")[0]
      ?.trim();
    const quoted = `"${name.replace(/["\r\n\\]/g, percentEncode)}"`;
    const isOneDocument = /json/.test(declared ?? "") && !isFile;
    return (isOneDocument ? [value] : [value].flat()).flatMap((item) => {
      const bytes = isFile ? asBytes(item) : undefined;
      const fallback = bytes
        ? "application/octet-stream"
        : typeof item === "object" && item
          ? "application/json"
          : undefined;
      const type = declared && !declared.includes("*") ? declared : fallback;
      const head = `--${boundary}\r\nContent-Disposition: form-data; name=${quoted}${bytes ? `; filename=${quoted}` : ""}\r\n`;
      return [`${head}${type ? `Content-Type: ${type}\r\n` : ""}\r\n`, bytes ?? scalarText(item), "\r\n"];
    });
  });
  return Buffer.concat([...parts, `--${boundary}--\r\n`].map((part) => Buffer.from(part)));
}

function encodeBody(value: unknown, content: Content, shape: Shape): { type: string; bytes: Buffer } {
  const { mediaType } = content;
  const isForm = /x-www-form-urlencoded/.test(mediaType);
  if (isForm || mediaType.startsWith("multipart/")) {
    const values = asRecord(value);
    if (!values) throw refuse("body", "must be a table of the form's fields.");
    if (isForm) return { type: mediaType, bytes: Buffer.from(formBody(values, content)) };
    const boundary = `tidelock-${randomUUID()}`;
    return {
      type: `multipart/form-data; boundary=${boundary}`,
      bytes: multipartBody(values, content, shape, boundary),
    };
  }
  const isOpen = mediaType.includes("*");
  if (/json/.test(mediaType) || (isOpen && !asBytes(value))) {
    return { type: isOpen ? "application/json" : mediaType, bytes: Buffer.from(stringifyJson(value)) };
  }
  const bytes = asBytes(typeof value === "object" ? value : String(value));
  if (!bytes) throw refuse("body", `must be text, since this operation takes ${mediaType}.`);
  return { type: isOpen ? "application/octet-stream" : mediaType, bytes };
}

/** A parameter's pairs. An object's keys become names of their own, so they must not be another parameter's. */
function ownPairs(parameter: Parameter, value: unknown, taken: string[]): Pair[] {
  const all = pairs(parameter.name, value, parameter);
  const names = isRecord(value) && parameter.style !== "deepObject" && parameter.explode ? Object.keys(value) : [];
  const stolen = names.find(
    (name) => name !== parameter.name && taken.includes(name.toLowerCase().replace(/\[.*/s, "")),
  );
  if (stolen !== undefined) throw refuse(parameter.key, `cannot have the key ${quote(stolen)}.`);
  return all;
}

/** `values` are by each parameter's key, and `body`. `hostHeaders` win over everything that a script gives. */
export function buildRequest(
  baseUrl: string,
  operation: Operation,
  values: Fields,
  bodyShape: Shape,
  hostHeaders: Record<string, string>,
): HttpRequest {
  const valueFor = ({ key, asJson }: Parameter) => {
    const value = own(values, key) ?? undefined;
    return asJson && value !== undefined ? stringifyJson(value) : value;
  };
  const base = new URL(baseUrl);
  const headers = new Headers({ accept: operation.reply ? `${operation.reply.mediaType}, */*;q=0.1` : "*/*" });
  const hostCookies = new Headers(hostHeaders).get("cookie");
  const hostNames = [
    ...base.searchParams.keys(),
    ...(hostCookies ?? "").split(";").map((each) => each.split("=")[0]?.trim() ?? ""),
  ];
  const taken = [...operation.parameters.map((each) => each.name), ...hostNames].map((name) => name.toLowerCase());
  const found: Record<"query" | "cookie", Pair[]> = { query: [], cookie: [] };
  for (const parameter of operation.parameters) {
    const { place, name, key } = parameter;
    const value = valueFor(parameter);
    if (value === undefined || place === "path") continue;
    if (place === "header") {
      const text = expand(name, value, parameter, (part) => part);
      if (!isHeaderValue(text))
        throw refuse(key, "goes in a header, so it cannot hold line breaks or letters beyond Latin-1.");
      headers.set(name, text);
    } else found[place] = found[place].concat(ownPairs(parameter, value, taken));
  }
  const body =
    operation.body && values.body !== undefined ? encodeBody(values.body, operation.body, bodyShape) : undefined;
  if (body) headers.set("content-type", body.type);
  for (const [name, value] of Object.entries(hostHeaders)) headers.set(name, value);
  if (found.cookie.length)
    headers.set("cookie", [hostCookies, joinPairs(found.cookie, "; ")].filter(Boolean).join("; "));
  const [path, ownQuery] = fillPath(operation, valueFor).split("?");
  const query = [base.search.slice(1), ownQuery, joinPairs(found.query)].filter(Boolean).join("&");
  const url = `${base.origin}${base.pathname.replace(/\/$/, "")}${path}${query && `?${query}`}`;
  return { method: operation.method, url, headers, body: body?.bytes };
}
