// Validates configuration with zod, and words the errors for the engineer.

import { z } from "zod";
import { ConfigError } from "./errors.js";
import { quote, suggestFrom } from "./suggest.js";

type Issue = z.core.$ZodIssue;

export const dottedPath = (path: readonly PropertyKey[]): string =>
  path.map((key, index) => (typeof key === "number" ? `[${key}]` : `${index ? "." : ""}${String(key)}`)).join("");

const isWrongSort = (issue: Issue) =>
  issue.path.length === 0 && issue.code !== "unrecognized_keys" && issue.message.startsWith("Invalid input");
const isMissing = (issue: Issue) => issue.path.length === 1 && issue.input === undefined;

/** For a union, reports the issues of the option that the value came closest to. */
function flatten(issue: Issue): Issue[] {
  if (issue.code !== "invalid_union") return [issue];
  const cost = (issues: Issue[]) => issues.length + 10 * issues.filter(isMissing).length;
  const options = issue.errors.filter(
    (issues) =>
      !issues.some(
        (each) => isWrongSort(each) || (each.code === "custom" && each.message.startsWith("must be a function")),
      ),
  );
  const closest = options.sort((a, b) => cost(a) - cost(b))[0];
  return closest?.flatMap((inner) => flatten({ ...inner, path: [...issue.path, ...inner.path] })) ?? [issue];
}

/** Validates configuration, and throws a `ConfigError` that gives each problem with its path. */
export function validate<T extends z.ZodType>(schema: T, value: unknown, what: string): z.output<T> {
  const result = schema.safeParse(value, {
    reportInput: true,
    error(issue) {
      if (issue.input === undefined) return "is required";
      if (issue.input === null && issue.code === "invalid_type") return "is empty. Give it a value, or leave it out";
      if (issue.code !== "unrecognized_keys") return undefined;
      const known = issue.inst instanceof z.ZodObject ? Object.keys(issue.inst.shape) : [];
      return issue.keys.map((key) => `unknown key ${quote(key)}.${suggestFrom(key, known, "Keys")}`).join(" ");
    },
  });
  if (result.success) return result.data;
  const lines = result.error.issues
    .flatMap(flatten)
    .map((issue) => `  ${dottedPath(issue.path) || "top level"}: ${issue.message}`);
  throw new ConfigError(`${what} is not valid:\n${lines.slice(0, 20).join("\n")}`);
}
