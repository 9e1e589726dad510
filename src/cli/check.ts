import { explainGaps } from "../app/advice.js";
import type { Core } from "../app/core.js";
import { warningsOf } from "../app/warnings.js";
import { CallError } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import { compareText, namespaceOf } from "../base/names.js";
import { formatList } from "../base/suggest.js";
import { type Callable, isWrite, type Source } from "../catalog/callable.js";
import type { Caller, Identity } from "../catalog/caller.js";
import { causeOf } from "../sources/background-loader.js";
import { type CommonFlags, withApp } from "./setup.js";
import { EXIT, print } from "./terminal.js";

const MAX_LINES = 60;

function rights(callables: Callable[]): string[] {
  const byNamespace = new Map<string, string[]>();
  for (const { path, needsApproval, mayNeedApproval } of callables.filter(({ batchOf }) => !batchOf)) {
    const namespace = namespaceOf(path);
    const approval = needsApproval ? " (with approval)" : mayNeedApproval ? " (some with approval)" : "";
    byNamespace.set(namespace, [...(byNamespace.get(namespace) ?? []), path.slice(namespace.length + 1) + approval]);
  }
  const lines = [...byNamespace].map(
    ([namespace, names]) => `  ${namespace}: ${names.length > 12 ? `${names.length} callables` : formatList(names)}`,
  );
  return lines.length > MAX_LINES
    ? [...lines.slice(0, MAX_LINES), `  and ${lines.length - MAX_LINES} more namespaces`]
    : lines;
}

async function faultOf(sources: Source[], caller: Caller): Promise<unknown> {
  const outcomes = await Promise.allSettled(sources.map(async (source) => source.probe?.(caller)));
  return outcomes.find((outcome) => outcome.status === "rejected")?.reason;
}

function callerLine({ actor, tenant, context = {}, readOnly }: Caller): string {
  const facts = [
    actor ? `actor ${stringifyJson(actor)}` : "anonymous",
    tenant !== undefined && `tenant ${tenant}`,
    Object.keys(context).length && `context has ${formatList(Object.keys(context))}`,
    readOnly && "read-only",
  ];
  return `Caller: ${facts.filter(Boolean).join(", ")}`;
}

async function reportOn(name: string, { catalog, settings }: Core, caller: Caller) {
  const sources = catalog.sources.filter((source) => source.name === name);
  const notes = async (callables: Callable[]) => {
    const own = await Promise.all(sources.map((source) => source.notes?.(caller) ?? []));
    return [...explainGaps(name, settings.sources[name], callables, caller), ...own.flat()].map(
      (note) => `  Note: ${note}`,
    );
  };
  const fault = await faultOf(sources, caller);
  if (fault instanceof CallError && (fault.code === "forbidden" || fault.code === "sign_in_required"))
    return { lines: [`${name}: not checked. ${fault.message}`, ...(await notes([]))] };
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
  return { lines: [`${name}: ok, ${summary}`, ...rights(callables), ...(await notes(callables))] };
}

export function check(flags: CommonFlags & { strict?: boolean }): Promise<number> {
  const work = async (core: Core, identity: Identity) => {
    const { sources } = core.catalog;
    const caller = core.evaluator.callerOf(identity);
    print(`The configuration is valid.\n${callerLine(caller)}`);
    const names = [...new Set(sources.map((source) => source.name))].sort(compareText);
    const reports = await Promise.all(names.map((name) => reportOn(name, core, caller)));
    for (const { lines } of reports) print(lines.join("\n"));
    const { auth } = core.settings;
    const issuer = auth?.jwt?.jwksUrl ? await (await import("../server/issuer-check.js")).checkIssuer(auth) : undefined;
    if (issuer)
      print(
        issuer.faults.length
          ? issuer.faults.map((fault) => `auth: no token would be accepted. ${fault}`).join("\n")
          : "auth: ok, the issuer's keys can be fetched",
      );
    const warnings = [...warningsOf(core), ...(issuer?.warnings ?? [])];
    for (const warning of warnings) print(`warning: ${warning.replaceAll("\n", " ")}`);
    return reports.some((report) => report.isDown) || issuer?.faults.length || (flags.strict && warnings.length)
      ? EXIT.usage
      : EXIT.ok;
  };
  // The warnings are printed, so the log need not repeat them.
  return withApp(flags, work, "error");
}
