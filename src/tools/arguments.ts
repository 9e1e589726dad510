// Parses a tool's arguments leniently, where it is clear what the model meant.

import { z } from "zod";
import { CallError } from "../base/errors.js";
import { asBoolean, describeValue, type Fields, isRecord, parseJson } from "../base/json.js";
import { formatList, isTypoOf, quote } from "../base/suggest.js";

/** Strict modes allow no object with free-form keys, so there it arrives as JSON text under this key. */
export const AS_JSON = "_json";

/** Declares a type but accepts any value, so that the tool reports a wrong one and not the SDK. */
export const requiredText = () => z.unknown().meta({ type: "string" });

/** Strict modes send every argument, with null for those that are left out. */
export const optional = (type: "string" | "boolean" | "object", rest: Fields = {}) =>
  z
    .unknown()
    .meta({ type: [type, "null"], ...rest })
    .optional();

/** Lets unknown keys through without saying so in the schema, which strict modes and Gemini would reject. */
export const argumentsOf = <Shape extends z.ZodRawShape>(shape: Shape) =>
  z.looseObject(shape).meta({ additionalProperties: undefined });

/** Some clients send an object as its JSON text. */
function asTable(value: unknown): unknown {
  try {
    return typeof value === "string" ? parseJson(value) : value;
  } catch {
    return undefined;
  }
}

/**
 * Refuses unknown keys: a misspelled `dry_run` must not become a real write. A key that is only a comment is ignored.
 */
export function refuseUnknownKeys(tool: string, given: Fields, known: string[]): void {
  for (const [key, value] of Object.entries(given).filter(([name, each]) => !known.includes(name) && each !== null)) {
    const meant = known.find((name) => isTypoOf(key, name) || (name === "dry_run" && /dry/i.test(key)));
    if (!meant && typeof (asTable(value) ?? "") !== "object") continue;
    const hint = meant ? `Did you mean ${quote(meant)}?` : `It takes ${formatList(known.map(quote))}.`;
    throw new CallError("unknown_field", `${tool} has no input ${quote(key)}. ${hint}`);
  }
}

/** With `separator`, a list of texts is accepted and joined. */
export function textIn(given: Fields, key: string, separator?: string): string | undefined {
  const value = given[key] ?? undefined;
  if (value === undefined || typeof value === "string") return value;
  if (typeof value === "number") return String(value);
  if (separator && Array.isArray(value) && value.every((item) => typeof item === "string"))
    return value.join(separator);
  throw new CallError("invalid_input", `${quote(key)} must be a string, got ${describeValue(value)}.`);
}

export function flagIn(given: Fields, key: string): boolean {
  const value = given[key] ?? false;
  const flag = asBoolean(typeof value === "string" ? value.trim().toLowerCase() : value);
  if (flag === undefined)
    throw new CallError("invalid_input", `${quote(key)} must be a boolean, got ${describeValue(value)}.`);
  return flag;
}

export function tableIn(given: Fields, key: string): unknown {
  const value = given[key];
  const isWrapped = isRecord(value) && Object.keys(value).join() === AS_JSON;
  const inner = isWrapped ? value[AS_JSON] : value;
  if (inner === undefined || inner === null || inner === "") return undefined;
  const table = asTable(inner);
  if (table === undefined) throw new CallError("invalid_input", `${quote(key)} must be an object.`);
  return table ?? undefined;
}
