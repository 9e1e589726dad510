// Converts zod schemas to shapes, and validates a script's input with them.

import { z } from "zod";
import { type Problem, rejectProblems } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import { dottedPath } from "../base/validation.js";
import type { Awaitable } from "./callable.js";
import { conform, WANTS_BIGINT, WANTS_DATE } from "./conform.js";
import { type Shape, ShapeReader } from "./shape.js";

/** A schema that has `.meta({ id })` gets a page, `<source>.<id>`. */
export function shapeOfZod(source: string, schema: z.ZodType, io: "input" | "output"): Shape {
  const document = z.toJSONSchema(schema, {
    io,
    unrepresentable: "any",
    override({ zodSchema, jsonSchema }) {
      const { type } = zodSchema._zod.def;
      // zod silently drops unknown keys, which would hide a misspelled one from the script's author.
      if (type === "object") jsonSchema.additionalProperties ??= false;
      if (type === "date") Object.assign(jsonSchema, { type: "string", format: "date-time", [WANTS_DATE]: true });
      if (type === "bigint") Object.assign(jsonSchema, { type: "integer", [WANTS_BIGINT]: true });
    },
  });
  const pageName = (id: string | undefined) => (id && !id.startsWith("__") ? `${source}.${id}` : undefined);
  const shape = new ShapeReader(document, (pointer) => pageName(pointer.split("/")[2])).read(document);
  shape.name ??= pageName(z.globalRegistry.get(schema)?.id);
  return shape;
}

export function parseWith<T>(
  schema: z.ZodType,
  value: unknown,
  then: (result: z.ZodSafeParseResult<unknown>) => T,
): Awaitable<T> {
  let result: z.ZodSafeParseResult<unknown>;
  try {
    result = schema.safeParse(value);
  } catch (error) {
    if (error instanceof Error && /Promise during synchronous parse/.test(error.message))
      return schema.safeParseAsync(value).then(then);
    throw error;
  }
  return then(result);
}

/** zod decides what is valid. The shape adds unknown keys, and words the errors in Lua's terms. */
export function parseZodInput(schema: z.ZodType, shape: Shape, input: unknown): Awaitable<unknown> {
  const problems: Problem[] = [];
  const fitted = conform(input ?? (shape.type === "object" ? {} : input), shape, problems);
  return parseWith(schema, fitted, (result) => {
    if (result.success) {
      if (problems.length) rejectProblems(problems.filter((problem) => problem.code === "unknown_field"));
      return result.data;
    }
    for (const issue of result.error.issues) {
      const field = dottedPath(issue.path.map((key) => (typeof key === "number" ? key + 1 : key)));
      if (problems.some((problem) => (problem.fields[0] ?? "") === field)) continue;
      const message = `${field ? quote(field) : "The input"}: ${issue.message.replace(/\.?$/, ".")}`;
      problems.push({ code: "invalid_input", message, fields: field ? [field] : [] });
    }
    return rejectProblems(problems);
  });
}
