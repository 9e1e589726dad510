import { coreOf } from "../app/core.js";
import { describeDecision, describePending } from "../app/question.js";
import type { RunInfo } from "../app/run-info.js";
import type { RunService } from "../app/runs.js";
import { CallError, ConfigError } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import { truncate } from "../base/suggest.js";
import { createApp } from "../tools/create-app.js";
import { type CommonFlags, readSetup } from "./setup.js";
import { EXIT, print } from "./terminal.js";

export type RunsFlags = CommonFlags & {
  json?: boolean;
  limit?: number;
  waiting?: boolean;
  question?: string;
  reason?: string;
};

const callerText = ({ actor, tenant }: RunInfo) =>
  `${actor ?? "anonymous"}${tenant === undefined ? "" : `@${tenant}`}`.replace(/\s/g, " ");
const indented = (lines: string[] | undefined, title: string) =>
  lines?.length ? [`${title}:`, ...lines.map((line) => `  ${line}`)] : [];

const rowOf = (run: RunInfo) =>
  [
    run.id,
    run.startedAt,
    run.status.padEnd(9),
    callerText(run),
    truncate(run.script.replace(/\s+/g, " ").trim(), 60),
  ].join("  ");

function detailsOf(run: RunInfo): string {
  const { id, status, startedAt, script, error, calls, writes, pending, dryRun, via, question, decisions } = run;
  const withInput = (input: unknown) => (input === undefined ? "" : ` ${stringifyJson(input)}`);
  return [
    `Run ${id}: ${status}${dryRun ? " (dry run)" : ""}`,
    `Caller: ${callerText(run)}${via ? ", from the console" : ""}`,
    `Started: ${startedAt}`,
    ...(question ? [`Question: ${question}`] : []),
    ...indented(
      decisions?.map((each) => `${each.at} ${describeDecision(each)}`.replace(/\s/g, " ")),
      "Decisions",
    ),
    ...indented(script.split("\n"), "Script"),
    ...indented(
      calls?.map(
        (call) =>
          `${call.attempt ? "(resumed) " : ""}${call.call.replace(/\s/g, " ")}${withInput(call.input)}: ${[call.decision, call.status, call.code].filter(Boolean).join(", ")}, ${call.durationMs} ms`,
      ),
      "Calls",
    ),
    ...indented(
      writes?.map((write) => `${write.call} × ${write.count}: ${write.status}`),
      "Writes",
    ),
    ...indented(error && `${error.code}: ${error.message}`.split("\n"), "Error"),
    ...indented(pending && describePending(pending).flat(), "Writes to approve"),
  ].join("\n");
}

async function perform(runService: RunService, verb: string, id: string, flags: RunsFlags): Promise<string> {
  if (verb === "list") {
    const all = await runService.list({ limit: flags.limit, waiting: flags.waiting });
    return flags.json ? stringifyJson(all) : all.map(rowOf).join("\n") || "No runs.";
  }
  const { question, reason } = flags;
  const run = await (verb === "show"
    ? runService.show(id)
    : runService.decide(id, verb === "approve" ? "approved" : "declined", "cli", { question, reason }));
  if (!run)
    throw new CallError("not_found", `There is no run ${id}. \`tidelock runs list\` shows those that are kept.`);
  return flags.json ? stringifyJson(run) : detailsOf(run);
}

export async function runs(
  verb: "list" | "show" | "approve" | "decline",
  id: string,
  flags: RunsFlags,
): Promise<number> {
  const { store, runs: settings } = (await readSetup(flags)).config;
  if (!store)
    throw new ConfigError("Runs are kept in the store, and the configuration has none. Add `store: ./tidelock.db`.");
  // Without the sources, so that a decision does not depend on their being up.
  const app = await createApp({ store, runs: settings });
  print(await perform(coreOf(app).runService, verb, id, flags).finally(() => app.close()));
  return EXIT.ok;
}
