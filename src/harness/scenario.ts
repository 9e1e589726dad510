import { z } from "zod";
import { identityShape } from "../app/config.js";
import { fillEnvironment } from "../app/config-file.js";
import type { AgentTool } from "../app/core.js";
import { parseDocument } from "../base/document.js";
import { ERROR_CODES, isErrorCode } from "../base/errors.js";
import { suggestFrom } from "../base/suggest.js";
import { readTextFile } from "../base/text-file.js";
import { validate } from "../base/validation.js";
import type { Awaitable } from "../catalog/callable.js";
import { functionSchema } from "../catalog/rules.js";

/** Answers a question with the tools. What it returns is checked against the scenario's `expect`. */
export type Agent = (task: { question: string; instructions: string; tools: AgentTool[] }) => Awaitable<unknown>;

const texts = z.union([z.string().min(1), z.number(), z.array(z.union([z.string().min(1), z.number()])).min(1)]);

const expectation = z
  .strictObject({
    result: z.unknown().optional(),
    error: z
      .union([
        z.literal(true),
        z.string().refine(isErrorCode, {
          error: ({ input }) => `is not an error code.${suggestFrom(String(input), ERROR_CODES, "Codes")}`,
        }),
      ])
      .optional(),
    contains: texts.optional(),
    excludes: texts.optional(),
    writes: z
      .array(
        z.strictObject({
          call: z.string(),
          count: z.number().optional(),
          status: z.string().optional(),
          code: z.string().optional(),
        }),
      )
      .optional(),
  })
  .refine(
    (each) => Object.values(each).some((value) => value !== undefined),
    "needs `result`, `error`, `contains`, `excludes` or `writes`",
  );

const step = z.union([
  z.strictObject({
    script: z.string(),
    args: z.unknown().optional(),
    dry_run: z.boolean().optional(),
    expect: expectation,
  }),
  z.strictObject({
    tool: z.enum(["list-callables", "get-docs", "search", "eval"]),
    arguments: z.record(z.string(), z.unknown()).optional(),
    expect: expectation,
  }),
]);

const common = { name: z.string().min(1), ...identityShape, token: z.string().optional(), file: z.string().optional() };

export const scenariosSchema = z
  .array(
    z.union([
      z.strictObject({ ...common, steps: z.array(step).min(1, "has no steps") }),
      z.strictObject({ ...common, question: z.string(), agent: functionSchema<Agent>(), expect: expectation }),
    ]),
  )
  .min(1, "has no scenarios");

/** One test case: a caller, what they do, and what must come of it. */
export type Scenario = z.input<typeof scenariosSchema>[number];
export type Expectation = z.input<typeof expectation>;

/** Reads a YAML or JSON file of scenarios. Tokens and context may use `${NAME}`. */
export async function loadScenarios(file: string): Promise<Scenario[]> {
  const document = (await parseDocument(readTextFile(file), file)) ?? {};
  const { scenarios } = validate(
    z.strictObject({ scenarios: scenariosSchema }),
    Array.isArray(document) ? { scenarios: document } : document,
    file,
  );
  return scenarios.map((scenario) => {
    const { token, context } = scenario;
    return { ...scenario, ...(fillEnvironment({ token, context }, file) as Pick<Scenario, "token" | "context">), file };
  });
}
