// `defineAction` and its types.

import { z } from "zod";
import type { CallError } from "../../base/errors.js";
import type { Awaitable, Kind } from "../../catalog/callable.js";
import type { RegisteredIdentity } from "../../catalog/caller.js";
import { callerRuleSchema, functionSchema, type Rule } from "../../catalog/rules.js";
import type { Declared } from "../paging/config.js";
import { pagingDeclarationSchema } from "../paging/config.js";
import { policyShape } from "../policy.js";
import type { TransactionClient } from "./client.js";

/** A schema of any zod 4 release. Their types are not assignable to each other, so only the shared parts are named. */
export interface Schema<Value = unknown> {
  _zod: { input: Value; output: Value };
}

/** The second argument of an action's `run`: who is calling, and what the action may use. */
export interface ActionContext extends RegisteredIdentity {
  /** Aborts when the script ends or is stopped. */
  signal: AbortSignal;
  /** Calls another callable as the same caller, in the same transaction. Rejects with a `CallError`. */
  call<Result = unknown>(path: string, input?: unknown): Promise<Result>;
}

/** Declared as a method, so that an action with a specific input still counts as an `Action`. */
type Approve<Input> = { approve(input: Input, caller: RegisteredIdentity): Awaitable<boolean> }["approve"];

type TransactionContext = ActionContext & { client: TransactionClient };
type NoInput = Schema<Record<never, never>>;

/** One of the application's own functions, with its schemas and its rule. */
export interface Action<Input extends Schema = Schema, Output extends Schema = Schema, Context = ActionContext> {
  description: string;
  /** `get` and `list` only read. Any other kind is a write, which only `transaction` can undo. Default: `call`. */
  kind?: Kind;
  input?: Input;
  /** Only what it declares reaches the script. */
  output?: Output;
  /** Who may see and call the action. */
  allow: Rule;
  /** Runs on each call, after the input is validated. `false` or an exception refuses it as `forbidden`. */
  authorize?(input: z.output<Input>, context: ActionContext): Awaitable<boolean>;
  /** A person confirms each call first, or those for which the function gives `true` or throws. */
  approve?: boolean | Approve<z.output<Input>>;
  /** The SQL source in whose transaction the action runs, through its `client`. It must have no other side effect. */
  transaction?: string;
  /** How `each` walks its list. */
  paging?: Declared | false;
  /** A script for the action's page. Default: one made from `input`. */
  example?: string;
  /** Throw a `CallError` to tell the script why it failed. The text of any other exception goes only to the log. */
  run(input: z.output<Input>, context: Context): Awaitable<z.input<Output>>;
}

/** Declares an action for a source's `actions`, and infers the types of its `run` from its schemas. */
export function defineAction<
  Input extends Schema = NoInput,
  Output extends Schema = Schema,
  Source extends string = never,
>(
  action: Action<Input, Output, [Source] extends [never] ? ActionContext : TransactionContext> & {
    transaction?: Source;
  },
): Action<Input, Output> {
  return action as Action<Input, Output>;
}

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
    authorize: functionSchema<Action["authorize"]>().optional(),
    approve: z
      .union([z.boolean(), functionSchema<Approve<unknown>>()], { error: "must be true, false or a function" })
      .optional(),
    transaction: z.string().optional(),
    paging: pagingDeclarationSchema.optional(),
    example: z.string().optional(),
    run: functionSchema<Action["run"]>(),
  }),
);

export const actionsLocationSchema = z
  .union([z.string(), z.custom<Record<string, Action>>((value) => typeof value === "object" && value !== null)])
  .describe("A module whose default export maps names to actions");

/** Turns the application's own exceptions into errors that a script may see. Returning nothing leaves one `internal`. */
export const onErrorSchema = functionSchema<(error: unknown) => CallError | undefined>().optional();

export const actionsSourceSchema = z.strictObject({
  onError: onErrorSchema,
  actions: actionsLocationSchema,
  description: policyShape.description,
  approve: policyShape.approve,
});
