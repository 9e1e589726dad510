// A run's state machine. Each attempt ends as completed, needsApproval, retry or failed, and one loop acts on that.

import { setTimeout as sleep } from "node:timers/promises";
import { abortable, settledWithin } from "../base/concurrency.js";
import { CallError, type PendingWrite, TransientError } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import { RetryableConflict } from "../catalog/participant.js";
import { type Interruption, NEEDS_APPROVAL } from "./attempt.js";
import { diverged } from "./replay.js";
import type { RetryQueues } from "./retry-queues.js";
import type { Run } from "./run.js";

export const ENDED = new CallError("cancelled", "The script has ended.");

/** Once the run is stopped, a commit gets this long to be confirmed. Then its outcome is unknown. */
const COMMIT_GRACE_MS = 250;
/** The answer waits for the rollback until this long after the deadline. */
const ROLLBACK_GRACE_MS = 400;
const FIRST_SNAPSHOT_GRACE_MS = 100;
const MAX_JITTER_MS = 50;

type Completed<T> = { is: "completed"; value: T };
export type RunResult<T> =
  Completed<T> | { is: "needsApproval"; pending: PendingWrite[] } | { is: "failed"; error: CallError };

/** The script of a run. */
export interface Script<T> {
  /** Runs it from its start, as the run's current attempt. Rejects as soon as the run is stopped. */
  perform(): Promise<T>;
  /** The CPU time of the latest attempt. */
  cpuMs(): number;
}

/** Never rejects, and resolves within half a second of the deadline. */
export async function executeRun<T>(
  run: Run,
  script: Script<T>,
  queues: RetryQueues,
  signal?: AbortSignal,
): Promise<RunResult<T>> {
  const { transaction, settings } = run;
  let retries = 0;
  let leaveQueue: (() => void) | undefined;
  const timer = setTimeout(() => run.stop(timeoutOf(run, retries)), settings.deadline.remainingMs());
  const cancel = () => run.stop(new CallError("cancelled", "The script was cancelled."));
  if (signal?.aborted) cancel();
  signal?.addEventListener("abort", cancel);
  try {
    for (; ; run.startAttempt()) {
      const result = await attemptOnce(run, script);
      if (result.is === "completed" || result.is === "failed") return result as RunResult<T>;

      const { effects, generated } = run.attempt;
      const calls = [...settings.journal.content.entries, ...effects.current.map(({ pending }) => pending)];
      generated.keepDefaultsIn(calls.map(({ input }) => input));
      if (result.is !== "retry") return { is: "needsApproval", pending: effects.ask() };

      // After outdated reads the transaction keeps its snapshot, so the next attempt's reads are current.
      const { retryKey } = result.error;
      const backoff = 2 ** Math.min(retries++, 6);
      const graceMs = retryKey ? undefined : FIRST_SNAPSHOT_GRACE_MS * backoff + 2 * script.cpuMs();
      await abortable(transaction.rollback(graceMs), run.signal);
      if (!retryKey) continue;
      leaveQueue?.();
      // The retry queue is per process, so add jitter to keep replicas from colliding.
      if (backoff > 2) await sleep(Math.random() * Math.min(MAX_JITTER_MS, backoff));
      leaveQueue = await queues.enter(retryKey, run.signal);
    }
  } catch (error) {
    return { is: "failed", error: run.publicError(error) };
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", cancel);
    // Stop first, so that a running query cannot delay the rollback.
    run.stop(ENDED);
    if (transaction.participants.size)
      await settledWithin(settings.deadline.remainingMs(ROLLBACK_GRACE_MS), transaction.rollback());
    leaveQueue?.();
  }
}

/** Runs the script once, and commits its writes if nothing stands in the way. */
async function attemptOnce<T>(run: Run, script: Script<T>): Promise<Completed<T> | Interruption> {
  const { attempt, transaction, settings } = run;
  try {
    const value = await script.perform();
    if (attempt.interruption) return attempt.interruption;
    const unmatched = attempt.replay.unmatched();
    if (unmatched) throw diverged(unmatched);
    if (transaction.hasWritten) {
      if (settings.mode.asks && !attempt.effects.areApproved) return NEEDS_APPROVAL;
      if (settings.mode.commits(transaction.written)) await commit(run);
    }
    return { is: "completed", value };
  } catch (error) {
    if (!run.stopped && attempt.interruption) return attempt.interruption;
    return error instanceof RetryableConflict
      ? { is: "retry", error }
      : { is: "failed", error: run.publicError(error) };
  }
}

async function commit(run: Run): Promise<void> {
  await run.settings.observer.writeAhead(run, run.transaction.summary("unknown"));
  if (run.stopped) throw run.stopped;
  const controller = new AbortController();
  run.onStop = (reason) => setTimeout(() => controller.abort(reason), COMMIT_GRACE_MS);
  const writes = run.transaction.open;
  await run.transaction.commit(controller.signal).finally(() => {
    run.onStop = undefined;
    run.hasEffects ||= writes.some(({ status }) => status === "committed" || status === "unknown");
  });
}

function timeoutOf({ settings: { limits }, attempt, transaction }: Run, retries: number): CallError {
  if (retries > 0 && performance.now() - attempt.began < limits.timeoutMs * 0.9)
    return new TransientError(
      "conflict",
      "Others kept the same data locked, or kept changing it, until the script's time was up.",
    );
  const [action] = transaction.hasWritten ? attempt.runningActions : [];
  const advice = action
    ? `${quote(action.call)} was still running, and may be waiting for rows that this script has written. Call it before those writes, or have the operator give it \`transaction\`.`
    : "Make fewer or narrower calls, or overlap them with parallel().";
  return new CallError("timeout", `The script took more than ${limits.timeoutMs} ms. ${advice}`);
}
