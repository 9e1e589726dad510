// Runs the console's scripts and row counts.

import type { CallEvent } from "../app/config.js";
import type { Core } from "../app/core.js";
import type { EvalOptions, EvalResult } from "../app/evaluator.js";
import type { Task } from "../app/execution.js";
import type { Listeners } from "../app/recorder.js";
import { compareText } from "../base/names.js";
import type { Caller } from "../catalog/caller.js";
import { signatureOf, summaryOf } from "../docs/view.js";
import { renderAnswer } from "../tools/answer.js";

const MAX_ANSWER_BYTES = 16 * 2 ** 20;
const COUNTING_MS = 5000;
const COUNT = `local found = _G
for _, name in ipairs(args.path) do found = found[name] end
return (assert(found.read({ operation = "count" })))`;

/** Runs a script, or resumes a run, as `serve` would. The run log says that the console did it. */
export async function tryScript(
  { evaluator, listeners, settings, files }: Core,
  work: Task | string,
  options: EvalOptions,
) {
  const calls: Pick<CallEvent, "call" | "decision" | "code" | "durationMs">[] = [];
  const collect = ({ call, decision, code, durationMs }: CallEvent) => calls.push({ call, decision, code, durationMs });
  const listening: Listeners = {
    ...listeners,
    via: "console",
    callListeners: new Set([...listeners.callListeners, collect]),
  };
  const began = performance.now();
  const outcome = await evaluator.evaluate(work, options, { listeners: listening });
  const durationMs = performance.now() - began;
  const [{ text }] = renderAnswer(files.located(outcome, { baseUrl: "/files" }), MAX_ANSWER_BYTES, false).content;
  const { resultBytes } = settings.limits;
  return {
    answer: JSON.parse(text) as EvalResult,
    calls,
    durationMs,
    /** Set if a model would get only this many bytes of the answer. */
    cutAt: Buffer.byteLength(text) > resultBytes ? resultBytes : undefined,
  };
}

/** Counts through the gate like any script, but outside the run log, which one page of counts would flood. */
export async function countRows({ evaluator, listeners }: Core, caller: Caller, path: string, signal: AbortSignal) {
  const { result, error } = await evaluator.evaluate(
    { kind: "eval", script: COUNT, args: { path: path.split(".") } },
    { ...caller, readOnly: true, signal: AbortSignal.any([signal, AbortSignal.timeout(COUNTING_MS)]) },
    { listeners: { ...listeners, runLog: undefined } },
  );
  if (!error) return { count: Number(result) };
  return { fault: error.code === "cancelled" ? `Counting takes more than ${COUNTING_MS / 1000} s.` : error.message };
}

/** The names that may follow `namespace.` in this caller's scripts. */
export async function namesIn({ catalog }: Core, caller: Caller, namespace: string) {
  const names = new Map<string, { name: string; signature?: string; summary?: string }>();
  if (!namespace) for (const name of catalog.roots(caller)) names.set(name, { name });
  for (const callable of namespace ? (await catalog.list(caller, namespace)).callables : []) {
    if (!callable.path.startsWith(`${namespace}.`)) continue;
    const [name = "", ...rest] = callable.path.slice(namespace.length + 1).split(".");
    const doc = rest.length ? undefined : callable.describe(caller);
    names.set(name, { name, ...(doc && { signature: signatureOf(doc), summary: summaryOf(doc.description) }) });
  }
  return [...names.values()].sort((a, b) => compareText(a.name, b.name));
}
