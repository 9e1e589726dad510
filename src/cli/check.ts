import { CallError } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import { compareText, namespaceOf } from "../base/names.js";
import { listed } from "../base/suggest.js";
import { type Callable, isWrite, type Source } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import { causeOf } from "../sources/connecting.js";
import { explainGaps } from "./advice.js";
import { type CommonFlags, withApp } from "./setup.js";
import { EXIT, print } from "./terminal.js";

const MOST_LINES = 60;

function rights(callables: Callable[]): string[] {
  const byNamespace = new Map<string, string[]>();
  for (const { path, needsApproval } of callables) {
    const namespace = namespaceOf(path);
    byNamespace.set(namespace, [
      ...(byNamespace.get(namespace) ?? []),
      path.slice(namespace.length + 1) + (needsApproval ? " (with approval)" : ""),
    ]);
  }
  const lines = [...byNamespace].map(
    ([namespace, names]) => `  ${namespace}: ${names.length > 12 ? `${names.length} callables` : listed(names)}`,
  );
  return lines.length > MOST_LINES
    ? [...lines.slice(0, MOST_LINES), `  and ${lines.length - MOST_LINES} more namespaces`]
    : lines;
}

async function faultOf(sources: Source[], caller: Caller): Promise<unknown> {
  const outcomes = await Promise.allSettled(sources.map(async (source) => source.probe?.(caller)));
  return outcomes.find((outcome) => outcome.status === "rejected")?.reason;
}

export function check(flags: CommonFlags): Promise<number> {
  return withApp(flags, async ({ catalog, evaluator, settings }, identity) => {
    const caller = evaluator.callerOf(identity);
    const { actor, tenant, context = {}, readOnly } = caller;
    const facts = [
      actor ? `actor ${stringifyJson(actor)}` : "anonymous",
      tenant !== undefined && `tenant ${tenant}`,
      Object.keys(context).length && `context has ${listed(Object.keys(context))}`,
      readOnly && "read-only",
    ];
    print(`The configuration is valid.\nCaller: ${facts.filter(Boolean).join(", ")}`);
    const names = [...new Set(catalog.sources.map((source) => source.name))].sort(compareText);
    const reports = names.map(async (name) => {
      const sources = catalog.sources.filter((source) => source.name === name);
      const notes = (callables: Callable[]) =>
        [
          ...explainGaps(name, settings.sources[name], callables, caller),
          ...sources.flatMap((source) => source.warnings?.(caller) ?? []),
        ].map((note) => `  Note: ${note}`);
      const fault = await faultOf(sources, caller);
      if (fault instanceof CallError && fault.code === "forbidden")
        return { lines: [`${name}: not checked. ${fault.message}`, ...notes([])] };
      if (fault)
        return {
          isDown: true,
          lines: [`${name}: unavailable: ${causeOf(fault instanceof CallError ? (fault.cause ?? fault) : fault)}`],
        };
      const { callables } = await catalog.list(caller, name);
      const writing = callables.filter(isWrite).length;
      const summary = callables.length
        ? `${callables.length} callables for this caller, ${writing} of which write`
        : "nothing is allowed to this caller";
      return { lines: [`${name}: ok, ${summary}`, ...rights(callables), ...notes(callables)] };
    });
    const settled = await Promise.all(reports);
    for (const { lines } of settled) print(lines.join("\n"));
    return settled.some((report) => report.isDown) ? EXIT.usage : EXIT.ok;
  });
}
