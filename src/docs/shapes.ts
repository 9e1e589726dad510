// Writes a `Shape` as text, or as a Markdown table of fields.

import { truncate } from "../base/suggest.js";
import { luaKey, luaLiteral } from "../catalog/examples.js";
import { alternativesOf, innerShapes, type Shape, type ShapeField } from "../catalog/shape.js";

const TEXT_FORMATS: Record<string, string> = { date: "date", "date-time": "instant", binary: "bytes", uuid: "uuid" };
export const MAY_BE_NIL = " (may be nil)";
const MAX_VALUES = 30;
const MAX_OPTIONS = 8;
const MAX_ROWS = 80;
const TABLE_CHARACTERS = 6000;
const MAX_ROW_DEPTH = 3;

export const oneLine = (text: string | undefined, length: number): string =>
  truncate((text ?? "").replace(/\s+/g, " ").trim(), length);

function joinWithin(parts: string[], characters: number, separator: string): string {
  let room = characters;
  const kept = parts.filter((part) => {
    room -= part.length + separator.length;
    return room >= 0;
  });
  return [...kept, ...(kept.length < parts.length ? [`… ${parts.length - kept.length} more`] : [])].join(separator);
}

export const valuesText = (values: readonly unknown[], max = MAX_VALUES): string =>
  joinWithin(values.map(luaLiteral), max * 16, " or ");

/** A shape in a few words. `levels` is how deep to expand tables that have no name. */
export function typeText(shape: Shape, levels = 0, passed: Shape[] = [], characters = 400): string {
  if (shape.values?.length) return valuesText(shape.values);
  if (shape.name && (shape.type === "object" || shape.type === "union")) return shape.name;
  return passed.includes(shape) || passed.length > 6 ? "table" : spelledOut(shape, levels, characters, passed);
}

/** Like `typeText`, but expands this shape even if it has a name. */
export function spelledOut(shape: Shape, levels: number, characters: number, passed: Shape[] = []): string {
  const inner = (each: Shape, deeper = levels) => typeText(each, deeper, [...passed, shape], Math.min(characters, 400));
  if (shape.values?.length) return valuesText(shape.values);
  if (shape.type === "string")
    return Object.hasOwn(TEXT_FORMATS, shape.format ?? "") ? `${TEXT_FORMATS[shape.format ?? ""]}` : "string";
  if (shape.type === "array") return shape.items ? `list of ${inner(shape.items)}` : "list";
  if (shape.type === "union") {
    const options = (shape.options ?? [])
      .slice(0, MAX_OPTIONS)
      .map((option) => inner(option, passed.length > 2 ? 0 : levels));
    return joinWithin([...new Set(options)], characters * 2, " or ") || "any";
  }
  if (shape.type !== "object") return shape.type;
  const { fields = [], rest } = shape;
  if (fields.length === 0) return rest && rest.type !== "any" ? `map of ${inner(rest)}` : "table";
  if (levels <= 0) return "table";
  return `{ ${joinWithin(
    fields
      .slice(0, 200)
      .map(({ name, shape: each }) => `${luaKey(name)}: ${inner(each, levels - 1)}${each.nullable ? MAY_BE_NIL : ""}`),
    characters,
    ", ",
  )} }`;
}

function constraints({ keywords = {} }: Shape): string[] {
  const words = {
    default: "Default",
    minimum: "At least",
    maximum: "At most",
    maxLength: "Most characters",
    pattern: "Pattern",
  };
  const isTelling = (value: unknown) =>
    value !== undefined &&
    value !== null &&
    Math.abs(Number(value)) !== Number.MAX_SAFE_INTEGER &&
    String(value).length < 60;
  return Object.entries(words).flatMap(([fact, word]) =>
    isTelling(keywords[fact]) ? [`${word}: ${luaLiteral(keywords[fact])}.`] : [],
  );
}

/** A line for each field of a record that has a description, or that may be left out. */
export function fieldNotes({ fields = [] }: Shape): string {
  const lines = fields.slice(0, MAX_ROWS).flatMap(({ name, description, required, shape }) => {
    const notes = [oneLine(description, 200), !required && !shape.nullable && "(may be nil)"].filter(Boolean);
    return notes.length ? `- \`${name}\`: ${notes.join(" ")}` : [];
  });
  return lines.join("\n");
}

const cell = (text: string) => text.replaceAll("|", "\\|");

/** A table of fields. For an input, the fields of inner tables follow as dotted rows, while there is room. */
export function fieldTable(shape: Shape, purpose: "input" | "record"): string {
  const isInput = purpose === "input";
  const rowsOf = (holder: Shape, prefix: string, passed: Shape[]) =>
    (holder.fields ?? [])
      .filter((field) => !(isInput && field.shape.keywords?.readOnly))
      .sort((a, b) => (isInput ? Number(!!b.required) - Number(!!a.required) : 0))
      .map((field): { path: string; field: ShapeField; passed: Shape[] } => ({
        path: prefix + field.name,
        field,
        passed,
      }));
  const rows = rowsOf(shape, "", [shape]);
  const lines: string[] = [];
  let room = TABLE_CHARACTERS;
  for (const { path, field, passed } of rows) {
    if (
      lines.length >= MAX_ROWS * 2 ||
      room < -TABLE_CHARACTERS / 2 ||
      (passed.length > 1 && (room < 0 || lines.length >= MAX_ROWS))
    )
      break;
    const [only, ...others] = alternativesOf(field.shape);
    const inner = others.length ? undefined : only?.type === "array" ? only.items : only;
    const opens = isInput && !!inner?.fields?.length && passed.length < MAX_ROW_DEPTH && !passed.includes(inner);
    if (opens && inner) rows.push(...rowsOf(inner, `${path}${inner === only ? "" : "[]"}.`, [...passed, inner]));
    const about = field.description || (field.shape.name ? "" : field.shape.description);
    const notes = room > 0 ? [oneLine(about, 400), ...constraints(field.shape)].filter(Boolean).join(" ") : "";
    const presence = isInput ? (field.required ? "yes" : "") : field.required && !field.shape.nullable ? "" : "yes";
    const line = `| \`${cell(path)}\` | ${cell(typeText(field.shape, opens ? 0 : 2))} | ${presence} | ${cell(notes)} |`;
    room -= line.length;
    lines.push(line);
  }
  const more = rows.length > lines.length ? [`\n${rows.length - lines.length} more fields are not shown.`] : [];
  const head = isInput ? "| Input | Type | Required | Notes |" : "| Field | Type | May be nil | Notes |";
  return [head, "| --- | --- | --- | --- |", ...lines, ...more].join("\n");
}

/** The named shapes inside these, nearest first. */
export function namedShapes(roots: Shape[], max = Infinity): Shape[] {
  const reached = new Set(roots);
  const found = new Map<string, Shape>();
  for (const shape of reached) {
    if (shape.name && !found.has(shape.name)) found.set(shape.name, shape);
    if (found.size >= max) break;
    for (const inner of innerShapes(shape)) reached.add(inner);
  }
  return [...found.values()];
}
