// The source for an application's own functions, which `defineAction` describes.

import { z } from "zod";
import { once } from "../../base/memo.js";
import { dottedPath, validate } from "../../base/validation.js";
import type { Callable, CallContext, Source } from "../../catalog/callable.js";
import { anyVisible } from "../../catalog/catalog.js";
import { allows } from "../../catalog/rules.js";
import { parseWith, parseZodInput, shapeOfZod } from "../../catalog/zod.js";
import { needsApproval } from "../policy.js";
import { type Action, type ActionContext, actionsSchema } from "./define.js";

const NO_INPUT = z.object({});

function contextFor(context: CallContext): ActionContext {
  const { actor, tenant, context: values } = context.caller;
  return {
    actor,
    tenant,
    context: values,
    get signal() {
      return context.signal;
    },
    call: <Result>(path: string, input?: unknown) => context.call(path, input) as Promise<Result>,
  };
}

function callableOf(source: string, name: string, action: Action<z.ZodType, z.ZodType>, gated: boolean): Callable {
  const { kind = "call", input = NO_INPUT, output, description, example } = action;
  const inputShape = once(() => shapeOfZod(source, input, "input"));
  const doc = once(() => ({
    description,
    example,
    input: inputShape(),
    output: output && shapeOfZod(source, output, "output"),
  }));
  const runChecked = async (schema: z.ZodType, value: unknown, context: CallContext) =>
    parseWith(schema, await action.run(value, contextFor(context)), (result) => {
      if (result.success) return result.data;
      throw new Error(
        `The result does not fit the action's output schema at ${dottedPath(result.error.issues[0]?.path ?? []) || "its top"}.`,
      );
    });
  return {
    path: `${source}.${name}`,
    kind,
    needsApproval: gated,
    rule: action.allow,
    allows: (caller) => allows(action.allow, caller),
    describe: doc,
    parse: (value) => parseZodInput(input, inputShape(), value),
    run: (value, context) => (output ? runChecked(output, value, context) : action.run(value, contextFor(context))),
  };
}

export function createActionsSource(
  name: string,
  actions: unknown,
  settings: { description?: string; approve?: boolean | string[] },
): Source {
  const callables = new Map<string, Callable>();
  for (const [key, action] of Object.entries(validate(actionsSchema, actions, `sources.${name}.actions`))) {
    const { kind = "call", approve } = action;
    const gated = approve ?? needsApproval(settings.approve, { names: [key, `${name}.${key}`], kind });
    callables.set(`${name}.${key}`, callableOf(name, key, action, gated));
  }
  return {
    name,
    description: settings.description,
    isOpenTo: (caller) => anyVisible(callables, caller),
    callables: () => callables,
  };
}
