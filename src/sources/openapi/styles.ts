// Serializes parameters in OpenAPI's styles.

import { isRecord, stringifyJson } from "../../base/json.js";

export interface Style {
  style: string;
  explode: boolean;
  allowReserved?: boolean;
}

export type Pair = [name: string, value: string];

const DELIMITERS: Record<string, string> = { spaceDelimited: "%20", pipeDelimited: "%7C", tabDelimited: "%09" };

export const percentEncode = (text: string): string =>
  encodeURIComponent(text.toWellFormed()).replace(
    /[!'()*]/g,
    (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`,
  );

// Never & = # + or ;, with which a value could leave its parameter.
const encodeKeepingReserved = (text: string) =>
  percentEncode(text).replace(/%(3A|2F|3F|40|21|24|28|29|2A|2C|5B|5D)/g, decodeURIComponent);

export const scalarText = (value: unknown): string =>
  value === null ? "" : typeof value === "object" ? stringifyJson(value) : String(value);

/** A list's items, or a record's keys and values in turn. */
const partsOf = (value: unknown, encode: (text: string) => string) =>
  (isRecord(value) ? Object.entries(value).flat() : Array.isArray(value) ? value : [value]).map((part) =>
    encode(scalarText(part)),
  );

/** The styles `simple`, `label` and `matrix`, for paths and headers. */
export function expand(name: string, value: unknown, { style, explode }: Style, encode = percentEncode): string {
  const isSpread = explode && isRecord(value);
  const parts = isSpread
    ? Object.entries(value).map(([key, item]) => `${encode(key)}=${encode(scalarText(item))}`)
    : partsOf(value, encode);
  if (style === "label") return `.${parts.join(explode ? "." : ",")}`;
  if (style !== "matrix") return parts.join(",");
  if (isSpread) return `;${parts.join(";")}`;
  return (explode ? parts : [parts.join(",")])
    .map((part) => `;${encode(name)}${part === "" ? "" : `=${part}`}`)
    .join("");
}

/** `a[b][0][c]=1`, as in nested forms and the `deepObject` style. */
function bracketed(name: string, value: unknown): Pair[] {
  if (typeof value !== "object" || value === null) return [[percentEncode(name), percentEncode(scalarText(value))]];
  const entries = Object.entries(value);
  if (entries.length === 0 && name.includes("[")) return [[percentEncode(name), ""]];
  return entries.flatMap(([key, item]) => bracketed(`${name}[${key}]`, item));
}

export const isNested = (value: unknown): boolean =>
  [value].flat().some((item) => typeof item === "object" && item !== null);

/** The styles of queries, cookies and forms, as encoded pairs. */
export function pairs(name: string, value: unknown, { style, explode, allowReserved }: Style): Pair[] {
  if (style === "deepObject") return bracketed(name, value);
  const encode = allowReserved ? encodeKeepingReserved : percentEncode;
  if (explode && isRecord(value))
    return Object.entries(value).flatMap(([key, item]) =>
      partsOf([item].flat(), encode).map((part): Pair => [percentEncode(key), part]),
    );
  const parts = partsOf(value, encode);
  return (explode || parts.length === 0 ? parts : [parts.join(DELIMITERS[style] ?? ",")]).map((part) => [
    percentEncode(name),
    part,
  ]);
}

export const joinPairs = (all: Pair[], separator = "&"): string => all.map((pair) => pair.join("=")).join(separator);
