// Turns one action into a callable.

import { z } from "zod";
import { CallError, ConfigError, messageOf } from "../../base/errors.js";
import type { Fields } from "../../base/json.js";
import { asRecord } from "../../base/json.js";
import type { Logger } from "../../base/logger.js";
import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import { dottedPath } from "../../base/validation.js";
import type { Callable, CallContext, Page } from "../../catalog/callable.js";
import type { Caller } from "../../catalog/caller.js";
import type { OwnSqlRunner } from "../../catalog/own-sql.js";
import { allows } from "../../catalog/rules.js";
import { parseWith, parseZodInput, shapeOfZod } from "../../catalog/zod.js";
import { Pager } from "../paging/pager.js";
import { ActionTransaction } from "./client.js";
import type { Action, ActionContext } from "./define.js";

const NO_INPUT = z.object({});

/** What the actions of one source share. */
export interface ActionSettings {
  source: string;
  logger: Logger;
  onError?(error: unknown): CallError | undefined;
  /** The SQL source of this name. It is opened after the actions are read. */
  ownSqlOf(source: string): OwnSqlRunner;
}

/** `given` is kept for a walk, whose later pages are validated anew. */
interface ActionInput {
  given: unknown;
  parsed: unknown;
}

const identityOf = ({ actor, tenant, context }: Caller) => ({ actor, tenant, context });

/** `current` gives the context for the action's own calls. */
function contextFor(context: CallContext, current = () => context): ActionContext {
  return {
    ...identityOf(context.caller),
    get signal() {
      return context.signal;
    },
    call: <Result>(path: string, input?: unknown) => current().call(path, input) as Promise<Result>,
  };
}

/** An ORM wraps what the client throws in an error of its own. */
function callErrorIn(error: unknown, depth = 0): CallError | undefined {
  if (error instanceof CallError) return error;
  return error instanceof Error && depth < 4 ? callErrorIn(error.cause, depth + 1) : undefined;
}

export function actionCallable(
  name: string,
  action: Action<z.ZodType, z.ZodType>,
  needsApproval: boolean,
  { source, logger, onError, ownSqlOf }: ActionSettings,
): Callable<ActionInput> {
  const {
    kind = "call",
    input = NO_INPUT,
    output,
    description,
    example,
    authorize,
    approve,
    transaction,
    paging,
  } = action;
  const path = `${source}.${name}`;
  const inputShape = once(() => shapeOfZod(source, input, "input"));
  const outputShape = once(() => output && shapeOfZod(source, output, "output"));
  const pager = once(() => new Pager(path, inputShape(), outputShape(), paging));
  const isRead = kind === "get" || kind === "list";
  const missing = paging && Pager.missingInput(paging, inputShape());
  if (missing) throw new ConfigError(`sources.${source}.actions.${name}.paging: it has no input ${quote(missing)}.`);
  if (paging !== undefined && !isRead)
    throw new ConfigError(`sources.${source}.actions.${name}.paging: each() walks only reads. Add kind: "list".`);

  async function invoke(parsed: unknown, context: ActionContext): Promise<unknown> {
    const result = await (async () => action.run(parsed, context))().catch((error: unknown) => {
      if (error instanceof CallError) throw error;
      const translated: unknown = onError?.(error);
      throw translated instanceof CallError
        ? translated
        : ((transaction === undefined ? undefined : callErrorIn(error)) ?? error);
    });
    if (!output) return result;
    return parseWith(output, result, (checked) => {
      if (checked.success) return checked.data;
      const place = dottedPath(checked.error.issues[0]?.path ?? []) || "its top";
      throw new Error(`The result does not fit the action's output schema at ${place}.`);
    });
  }

  function run(parsed: unknown, context: CallContext): Promise<unknown> {
    if (transaction === undefined) return invoke(parsed, contextFor(context));
    const own = new ActionTransaction(ownSqlOf(transaction), context, !isRead);
    return own.during((client) =>
      invoke(
        parsed,
        Object.assign(
          contextFor(context, () => own.context),
          { client },
        ),
      ),
    );
  }

  async function checkAuthorized({ parsed }: ActionInput, context: CallContext): Promise<void> {
    try {
      if (await authorize?.(parsed, contextFor(context))) return;
    } catch (error) {
      if (error instanceof CallError && error.code === "forbidden") throw error;
      logger.info({ call: path, error: messageOf(error) }, "`authorize` threw, so the call is refused");
    }
    throw new CallError("forbidden", `You may not call ${quote(path)} with this input.`);
  }

  async function asksFor({ parsed }: ActionInput, caller: Caller): Promise<boolean> {
    try {
      return typeof approve === "function" && !!(await approve(parsed, identityOf(caller)));
    } catch {
      return true;
    }
  }

  function page({ given, parsed }: ActionInput, position: unknown, context: CallContext): Promise<Page> {
    const values = asRecord(given) ?? {};
    const fetch = async (asked: Fields) => ({
      data: await run(asked === values ? parsed : await parseZodInput(input, inputShape(), asked), context),
    });
    return pager().page({ values, fetch, redact: (value) => value }, position);
  }

  return {
    path,
    kind,
    isAction: true,
    transactional: transaction !== undefined,
    needsApproval,
    mayNeedApproval: typeof approve === "function",
    rule: action.allow,
    allows: (caller) => allows(action.allow, caller),
    describe: once(() => ({
      description,
      example,
      input: inputShape(),
      output: outputShape(),
      isPaged: paging !== undefined,
      returns: paging === undefined ? undefined : pager().description,
    })),
    parse(given) {
      const parsed = parseZodInput(input, inputShape(), given);
      return parsed instanceof Promise ? parsed.then((value) => ({ given, parsed: value })) : { given, parsed };
    },
    run: ({ parsed }, context) => run(parsed, context),
    authorize: authorize && checkAuthorized,
    needsApprovalFor: typeof approve === "function" ? asksFor : undefined,
    ...(paging !== undefined && { page, walkInput: (given: unknown) => pager().firstInput(given) }),
  };
}
