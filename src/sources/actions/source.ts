// The source for an application's own functions, which `defineAction` describes.

import { validate } from "../../base/validation.js";
import type { Callable, Callables, Source } from "../../catalog/callable.js";
import { isWrite } from "../../catalog/callable.js";
import { anyVisible } from "../../catalog/catalog.js";
import { needsApproval } from "../policy.js";
import type { ActionSettings } from "./callable.js";
import { actionCallable } from "./callable.js";
import { actionsSchema } from "./define.js";

export interface ActionsSource extends Source {
  callables(): Callables;
  /** For each action that has `transaction`: its name, the source that it names, and whether it writes. */
  readonly transactions: { action: string; source: string; isWrite: boolean }[];
}

export function createActionsSource(
  actions: unknown,
  config: { description?: string; approve?: unknown },
  settings: ActionSettings,
): ActionsSource {
  const { source: name } = settings;
  const callables = new Map<string, Callable>();
  const transactions: ActionsSource["transactions"] = [];
  const listed = config.approve === true || Array.isArray(config.approve) ? config.approve : undefined;
  for (const [key, action] of Object.entries(validate(actionsSchema, actions, `sources.${name}.actions`))) {
    const { kind = "call", approve, transaction } = action;
    const isGated =
      approve === undefined ? needsApproval(listed, { names: [key, `${name}.${key}`], kind }) : approve === true;
    const callable = actionCallable(key, action, isGated, settings);
    callables.set(callable.path, callable);
    if (transaction !== undefined) transactions.push({ action: key, source: transaction, isWrite: isWrite(callable) });
  }
  return {
    name,
    description: config.description,
    transactions,
    isOpenTo: (caller) => anyVisible(callables, caller),
    callables: () => callables,
  };
}
