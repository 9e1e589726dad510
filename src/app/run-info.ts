import type { PendingWrite } from "../base/errors.js";
import type { Approval, DecisionRecord } from "../store/approvals.js";
import type { LoggedCall, LoggedCaller, LoggedRun } from "../store/run-log.js";
import type { Task } from "./execution.js";

export const RUN_STATUSES = ["succeeded", "failed", "waiting", "approved", "declined", "expired", "unknown"] as const;

type Outcome = LoggedRun["outcome"];

/** One run in the run log: who ran which script, and how it ended. */
export interface RunInfo extends LoggedCaller, Outcome {
  id: string;
  status: (typeof RUN_STATUSES)[number];
  startedAt: string;
  endedAt?: string;
  script: string;
  /** The writes that a person is asked about. */
  pending?: PendingWrite[];
  /** The id of what is asked now. A decision that names it never answers a later question. */
  question?: string;
  /** Who decided each of its questions, oldest first. */
  decisions?: DecisionRecord[];
  /** Only from `show`. `attempt` is the round of approval. Retries do not count. */
  calls?: (LoggedCall & { attempt: number })[];
}

/** The log says only that a run has asked. What became of the question is kept with the approval. */
export function loggedAs(status: RunInfo["status"]): LoggedRun["status"][] {
  if (status === "succeeded" || status === "failed") return [status];
  return status === "unknown" ? [status, "waiting"] : ["waiting"];
}

function statusOf(approval: Approval | undefined): RunInfo["status"] {
  if (!approval) return "expired";
  if (approval.status === "resumed") return "unknown";
  return approval.status !== "declined" && approval.expiresAt <= Date.now() ? "expired" : approval.status;
}

export const scriptOf = (task: Task): string =>
  "script" in task ? String(task.script) : "path" in task ? `-- ${task.kind} ${task.path}` : `-- ${task.kind}`;

/** What stands for a log entry where there is only the question. */
export const asLogged = ({ id, content }: Approval): LoggedRun => ({
  id,
  status: "waiting",
  startedAt: content.journal.startedAt,
  caller: content.caller,
  script: scriptOf(content.task as Task),
  outcome: {},
});

export const questionIdOf = ({ id, round }: Pick<Approval, "id" | "round">): string => `${id.slice(0, 8)}-${round}`;

export function infoOf(run: LoggedRun, approval: Approval | undefined, decisions = approval?.decisions): RunInfo {
  const { id, caller, script, outcome, startedAt, endedAt } = run;
  const isAsking = run.status === "waiting";
  return {
    id,
    status: isAsking ? statusOf(approval) : run.status,
    ...caller,
    startedAt: new Date(startedAt).toISOString(),
    endedAt: endedAt === undefined ? undefined : new Date(endedAt).toISOString(),
    script,
    ...outcome,
    ...(isAsking && {
      error: undefined,
      pending: approval?.content.pending,
      question: approval && questionIdOf(approval),
    }),
    ...(decisions?.length && { decisions }),
  };
}
