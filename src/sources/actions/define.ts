// `defineAction` and its types.

import { z } from "zod";
import type { Awaitable, Kind } from "../../catalog/callable.js";
import type { Identity } from "../../catalog/caller.js";
import { callerRuleSchema, functionSchema, type Rule } from "../../catalog/rules.js";
import { policyShape } from "../policy.js";

/** A schema of any zod 4 release. Their types are not assignable to each other, so only the shared parts are named. */
export interface Schema<Value = unknown> {
  _zod: { input: Value; output: Value };
}

/** The second argument of an action's `run`: who is calling, and what the action may use. */
export interface ActionContext extends Identity {
  /** Aborts when the script ends or is stopped. */
  signal: AbortSignal;
  /** Calls another callable as the same caller, in the same transaction. Rejects with a `CallError`. */
  call<Result = unknown>(path: string, input?: unknown): Promise<Result>;
}

/** One of the application's own functions, with its schemas and its rule. */
export interface Action<Input extends Schema = Schema, Output extends Schema = Schema> {
  description: string;
  /** `get` and `list` only read. Any other kind is a write that cannot be undone. Default: `call`. */
  kind?: Kind;
  input?: Input;
  /** Only what it declares reaches the script. */
  output?: Output;
  /** Who may see and call the action. */
  allow: Rule;
  /** A person confirms each call first. */
  approve?: boolean;
  /** A script for the action's page. Default: one made from `input`. */
  example?: string;
  /** Throw a `CallError` to tell the script why it failed. The text of any other exception goes only to the log. */
  run(input: z.output<Input>, context: ActionContext): Awaitable<z.input<Output>>;
}

/** Declares an action for a source's `actions`, and infers the types of its `run` from its schemas. */
export const defineAction = <Input extends Schema = Schema<Record<never, never>>, Output extends Schema = Schema>(
  action: Action<Input, Output>,
): Action<Input, Output> => action;

const zodSchema = z.custom<z.ZodType>(
  (value) => typeof value === "object" && value !== null && "_zod" in value,
  "must be a zod 4 schema",
);

export const actionsSchema = z.record(
  z.string().regex(/^[^.]+(\.[^.]+)*$/),
  z.strictObject({
    description: z.string(),
    kind: z.enum(["get", "list", "create", "update", "delete", "call"]).optional(),
    input: zodSchema.optional(),
    output: zodSchema.optional(),
    allow: callerRuleSchema,
    approve: z.boolean().optional(),
    example: z.string().optional(),
    run: functionSchema<Action["run"]>(),
  }),
);

export const actionsLocationSchema = z
  .union([z.string(), z.custom<Record<string, Action>>((value) => typeof value === "object" && value !== null)])
  .describe("A module whose default export maps names to actions");

export const actionsSourceSchema = z.strictObject({
  actions: actionsLocationSchema,
  description: policyShape.description,
  approve: policyShape.approve,
});
