import { z } from "zod";
import { lackingOf } from "../app/advice.js";
import type { Core } from "../app/core.js";
import { describeDecision } from "../app/question.js";
import { viewOf } from "../app/question-view.js";
import { loggedCaller } from "../app/recorder.js";
import { questionIdOf, RUN_STATUSES } from "../app/run-info.js";
import { jsonIn } from "../app/typed-json.js";
import { warningsOf } from "../app/warnings.js";
import { CallError } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import { truncate } from "../base/suggest.js";
import { validate } from "../base/validation.js";
import { checkIssuer } from "../server/issuer-check.js";
import { accessPage } from "./access.js";
import { Callers, callerSchema as caller, type Preset } from "./callers.js";
import { openQuestions } from "./questions.js";
import { countRows, namesIn, tryScript } from "./scripts.js";

export interface ConsoleDefaults {
  callers: Preset[];
  /** What the editor starts with. */
  script?: string;
}

const RUNS_AT_ONCE = 50;
const text = z.string();
const place = z.strictObject({ startedAt: z.number(), id: text });
const who = z.strictObject({ actor: text.optional(), tenant: text.optional() });

function route<Shape extends z.ZodRawShape, Answer>(
  shape: Shape,
  answer: (input: z.output<z.ZodObject<Shape>>, signal: AbortSignal) => Promise<Answer>,
) {
  const schema = z.strictObject(shape);
  return {
    schema,
    answer: (body: unknown, signal: AbortSignal) => answer(validate(schema, body, "The request"), signal),
  };
}

async function allWarnings(core: Core): Promise<string[]> {
  const { auth } = core.settings;
  const issuer = auth && (await checkIssuer(auth));
  const warnings = [...(issuer?.faults ?? []), ...warningsOf(core), ...(issuer?.warnings ?? [])];
  return warnings.map((warning) => warning.replace(/\/\/[^/\s]*@/g, "//"));
}

/** The console's HTTP API. The page imports its types. */
export function createApi(core: Core, offer: ConsoleDefaults) {
  const { app, runService, settings } = core;
  const callers = new Callers(core, offer.callers);
  return {
    overview: route({}, async () => ({
      name: app.name,
      hasStore: !!settings.store,
      takesTokens: !!settings.auth,
      isReadOnly: settings.readOnly,
      callers: await callers.offered(),
      script: offer.script,
    })),
    identify: route({ caller }, async (input) => loggedCaller(await callers.resolve(input.caller))),
    warnings: route({}, () => allWarnings(core)),
    access: route({ callers: z.array(caller).min(1), filter: text, page: z.number().int().min(0) }, async (input) => {
      const all = await Promise.all(input.callers.map((name) => callers.resolve(name)));
      const lacks = all.map((each) => lackingOf(settings.sources, each));
      return { ...(await accessPage(core, all, input.filter, input.page)), lacks };
    }),
    count: route({ caller, path: text }, async (input, signal) =>
      countRows(core, await callers.resolve(input.caller), input.path, signal),
    ),
    names: route({ caller, namespace: text }, async (input) =>
      namesIn(core, await callers.resolve(input.caller), input.namespace),
    ),
    search: route({ caller, query: text }, async (input) =>
      app.docs(await callers.resolve(input.caller)).search(input.query),
    ),
    page: route({ caller, name: text }, async (input) =>
      app.docs(await callers.resolve(input.caller)).page(input.name),
    ),
    eval: route(
      { caller, script: text, args: text.default(""), dryRun: z.boolean().default(true) },
      async (input, signal) => {
        const task = {
          kind: "eval",
          script: input.script,
          args: jsonIn("`args`", input.args.trim() || undefined),
        } as const;
        return tryScript(core, task, { ...(await callers.resolve(input.caller)), dryRun: input.dryRun, signal });
      },
    ),
    resume: route({ caller, run: text }, async (input, signal) =>
      tryScript(core, input.run, { ...(await callers.resolve(input.caller)), signal }),
    ),
    questions: route({}, () => openQuestions(core)),
    question: route({ id: text }, async ({ id }) => viewOf(await runService.find(id))),
    decide: route(
      { id: text, round: z.number().int(), decision: z.enum(["approved", "declined"]), reason: text.optional() },
      async ({ id, round, decision, reason }) =>
        (await runService.decide(id, decision, "console", { question: questionIdOf({ id, round }), reason })).status,
    ),
    runCallers: route({}, () => runService.callers()),
    runs: route(
      { caller: who.optional(), status: z.enum(RUN_STATUSES).optional(), after: place.optional() },
      async (input) => {
        const found = await runService.search(input, RUNS_AT_ONCE + 1);
        const runs = found.slice(0, RUNS_AT_ONCE).map(({ pending: _pending, script, ...run }) => ({
          ...run,
          script: truncate(script.replace(/\s+/g, " ").trim(), 160),
        }));
        return { runs, hasMore: found.length > RUNS_AT_ONCE };
      },
    ),
    run: route({ id: text }, async ({ id }) => {
      const found = await runService.show(id);
      if (!found) throw new CallError("not_found", "This run is no longer in the log.");
      const { pending: _pending, calls = [], decisions = [], ...run } = found;
      return {
        ...run,
        decisions: decisions.map((each) => ({ at: each.at, text: describeDecision(each) })),
        calls: calls.map((call) => ({
          ...call,
          input: call.input === undefined ? undefined : stringifyJson(call.input),
        })),
      };
    }),
  };
}

export type Api = ReturnType<typeof createApi>;
