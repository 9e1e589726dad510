// Makes sample values and Lua literals for the examples on documentation pages.

import { isRecord, stringifyJson } from "../base/json.js";
import { isLuaName } from "../base/names.js";
import { alternativesOf, type Shape } from "./shape.js";

/** Past the first depth, a sample list has only its required items. Past the second, a sample record has no fields. */
const [MAX_ITEMS_DEPTH, MAX_FIELDS_DEPTH] = [5, 10];
const TEXT_SAMPLES: Record<string, string> = {
  date: "2026-03-01",
  "date-time": "2026-03-01T09:30:00Z",
  time: "09:30:00",
  duration: "P1D",
  email: "name@example.com",
  uri: "https://example.com/",
  url: "https://example.com/",
  uuid: "123e4567-e89b-42d3-a456-426614174000",
  ipv4: "192.0.2.1",
};

const luaString = (text: string) =>
  JSON.stringify(text).replace(/\\(?:u([0-9a-f]{4})|.)/g, (whole, code?: string) => (code ? `\\u{${code}}` : whole));

/** A table key as Lua writes it. `dot` is what goes before a plain name. */
export const luaKey = (name: string, dot = ""): string => (isLuaName(name) ? dot + name : `[${luaString(name)}]`);

/** A callable's path as a script writes it. */
export const luaPath = (path: string): string =>
  path
    .split(".")
    .map((name, index) => luaKey(name, index ? "." : ""))
    .join("");

export function luaLiteral(value: unknown): string {
  if (typeof value === "string") return luaString(value);
  if (!Array.isArray(value) && !isRecord(value)) return stringifyJson(value);
  const items = Array.isArray(value)
    ? value.map(luaLiteral)
    : Object.entries(value).map(([key, item]) => `${luaKey(key)} = ${luaLiteral(item)}`);
  return items.length ? `{ ${items.join(", ")} }` : "{}";
}

function sampleNumber({ type, keywords = {} }: Shape): number {
  const bound = (name: string) => (typeof keywords[name] === "number" ? keywords[name] : undefined);
  const step = bound("multipleOf") ?? 1;
  const [above, below] = [bound("exclusiveMinimum") ?? -Infinity, bound("exclusiveMaximum") ?? Infinity];
  const [min, max] = [bound("minimum") ?? above, bound("maximum") ?? below];
  const fits = (value: number) => value >= min && value <= max && value > above && value < below;
  const lowest = Math.ceil(min / step) * step;
  const highest = Math.floor(max / step) * step;
  const candidates = [
    step,
    lowest,
    lowest + step,
    highest,
    highest - step,
    ...(type === "number" ? [(min + max) / 2] : []),
  ];
  return candidates.find((value) => Number.isFinite(value) && fits(value)) ?? 1;
}

/** A small sample value of a shape: its own example if it has a valid one, and only the required fields. */
export function sampleOf(whole: Shape, depth = 0): unknown {
  const shape = alternativesOf(whole)[0] ?? whole;
  const { type, keywords = {} } = shape;
  if (shape.values?.length) return shape.values[0];
  const given = [
    keywords.example,
    Array.isArray(keywords.examples) ? keywords.examples[0] : undefined,
    keywords.default,
  ];
  const example = given.find((each) =>
    type === "integer" ? Number.isSafeInteger(each) : typeof each === type && type !== "object",
  );
  if (example !== undefined && example !== "") return example;
  if (type === "boolean") return true;
  if (type === "integer" || type === "number") return sampleNumber(shape);
  if (type === "array") {
    const wanted = Number(keywords.minItems ?? (depth < MAX_ITEMS_DEPTH ? 1 : 0));
    const length = depth < MAX_FIELDS_DEPTH - 1 && shape.items ? Math.min(20, wanted) : 0;
    return Array.from({ length }, () => shape.items && sampleOf(shape.items, depth + 1));
  }
  if (type === "object") {
    const fields =
      depth < MAX_FIELDS_DEPTH ? (shape.fields ?? []).filter((field) => !field.shape.keywords?.readOnly) : [];
    const required = fields.filter((field) => field.required);
    // An empty record teaches nothing and may be refused, so show one field even if none is required.
    const shown = required.length || depth !== 1 ? required : fields.slice(0, 1);
    return Object.fromEntries(shown.map((field) => [field.name, sampleOf(field.shape, depth + 1)]));
  }
  const text = Object.hasOwn(TEXT_SAMPLES, shape.format ?? "") ? TEXT_SAMPLES[shape.format ?? ""] : undefined;
  return (
    text ??
    "example".padEnd(Math.min(200, Number(keywords.minLength ?? 0)), "x").slice(0, Number(keywords.maxLength ?? 200))
  );
}
