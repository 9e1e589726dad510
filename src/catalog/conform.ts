// Checks a script's input against a `Shape`.

import type { Problem } from "../base/errors.js";
import { asList, asRecord, describeValue, type Fields, setOwn } from "../base/json.js";
import { formatList, quote, suggestFrom } from "../base/suggest.js";
import { parseMoment } from "../base/time.js";
import { alternativesOf, asUpload, isFile, type Shape } from "./shape.js";

/** JSON Schema keywords that mark where a zod schema wants a JavaScript type that Lua does not have. */
export const WANTS_DATE = "x-tidelock-date";
export const WANTS_BIGINT = "x-tidelock-bigint";

const TYPE_NAMES = {
  string: "text",
  integer: "an integer",
  number: "a number",
  boolean: "true or false",
  array: "a list",
  object: "a table",
};

function isOfType(value: unknown, shape: Shape): boolean {
  const { type } = shape;
  if (type === "string") return typeof value === "string" || (isFile(shape) && asUpload(value) !== undefined);
  if (type === "integer") return Number.isInteger(value) || typeof value === "bigint";
  if (type === "number") return typeof value === "number" || typeof value === "bigint";
  if (type === "boolean") return typeof value === "boolean";
  if (type === "array") return asList(value) !== undefined;
  return type === "object" ? asRecord(value) !== undefined : true;
}

/**
 * Checks a script's input against a shape, adds what is wrong to `problems`, and returns the converted value: an empty
 * table becomes the list or record that is expected. It checks keys, types, required fields and allowed values. Other
 * constraints are left to the backend.
 */
export function conform(value: unknown, shape: Shape, problems: Problem[], path = ""): unknown {
  const report = (code: Problem["code"], message: string, field = path) =>
    problems.push({ code, message, fields: field ? [field] : [] });
  const name = path ? quote(path) : "The input";
  // Specs often forget `nullable`, so an explicit null is left to the backend.
  if (value === null || value === undefined) return value;
  if (shape.type === "union") return conformToOption(value, shape, problems, path);
  if (shape.type !== "any" && !isOfType(value, shape)) {
    // A spec may list values that are not of the type that it declares.
    if (!shape.values?.includes(value))
      report("invalid_input", `${name} must be ${TYPE_NAMES[shape.type]}, got ${describeValue(value)}.`);
    return value;
  }
  if (
    shape.values?.length &&
    typeof value !== "object" &&
    !shape.values.some((each) => String(each) === String(value))
  ) {
    report(
      "invalid_input",
      `${name} must be one of ${formatList(shape.values.map(describeValue))}, got ${describeValue(value)}.`,
    );
  }
  if (shape.format === "date-time" && !shape.keywords?.[WANTS_DATE] && parseMoment(String(value))?.dateOnly)
    return `${value}T00:00:00Z`;
  if (shape.keywords?.[WANTS_BIGINT]) return BigInt(value as number);
  if (shape.keywords?.[WANTS_DATE]) return new Date(parseMoment(String(value))?.ms ?? NaN);
  if (shape.type === "array") {
    const items = shape.items ?? { type: "any" };
    return asList(value)?.map((item, index) => conform(item, items, problems, `${path}[${index + 1}]`));
  }
  if (shape.type !== "object") return value;
  const { fields = [], rest } = shape;
  const inside = (key: string) => (path ? `${path}.${key}` : key);
  const record: Fields = {};
  for (const [key, item] of Object.entries(asRecord(value) ?? {})) {
    const inner = fields.find((field) => field.name === key)?.shape ?? rest;
    setOwn(record, key, inner ? conform(item, inner, problems, inside(key)) : item);
    if (!inner)
      report(
        "unknown_field",
        `Unknown input ${quote(inside(key))}.${suggestFrom(
          key,
          fields.map((field) => field.name),
          "Inputs",
        )}`,
        inside(key),
      );
  }
  for (const field of fields) {
    if (!field.required || Object.hasOwn(record, field.name)) continue;
    const { readOnly, default: fallback } = field.shape.keywords ?? {};
    if (!readOnly && fallback === undefined)
      report("required", `${quote(inside(field.name))} is required.`, inside(field.name));
  }
  return record;
}

const MAX_ATTEMPTS = 20_000;
let attempts = 0;
let depth = 0;

function conformToOption(value: unknown, shape: Shape, problems: Problem[], path: string): unknown {
  // Unions inside unions can take time that is exponential in the depth of the input.
  if (depth === 0) attempts = 0;
  let closest: { converted: unknown; optionProblems: Problem[]; cost: number } | undefined;
  depth++;
  try {
    for (const option of alternativesOf(shape)) {
      if (++attempts > MAX_ATTEMPTS) return value;
      const optionProblems: Problem[] = [];
      const converted = conform(value, option, optionProblems, path);
      if (optionProblems.length === 0) return converted;
      const cost = isOfType(value, option) ? optionProblems.length : Infinity;
      if (!closest || cost < closest.cost) closest = { converted, optionProblems, cost };
    }
  } finally {
    depth--;
  }
  // `anyOf` lets a value mix the keys of several options.
  const known = alternativesOf(shape).flatMap((option) =>
    (option.fields ?? []).map((field) => (path ? `${path}.${field.name}` : field.name)),
  );
  const optionProblems = (closest?.optionProblems ?? []).filter(
    (problem) =>
      !(shape.keywords?.anyOf && problem.code === "unknown_field" && known.includes(problem.fields[0] ?? "")),
  );
  problems.push(...optionProblems.slice(0, 10));
  return optionProblems.length ? closest?.converted : value;
}
