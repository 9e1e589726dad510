import { setTimeout as sleep } from "node:timers/promises";
import { CallError, type PendingWrite } from "../base/errors.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { Budget } from "../lua/vm-handle.js";

import { HELD } from "../run/attempt.js";
import type { Run } from "../run/run.js";
import { ENDED, Execution, type LuaRuntime, type Outcome, type PersistentVm, type Task } from "./execution.js";

/** With `pending`, the script was only rehearsed. */
export type Ending = Outcome & { pending?: PendingWrite[] };

const FIRST_GRACE_MS = 100;
const MAX_DOUBLINGS = 6;
const MAX_PAUSE_MS = 50;

/** Takes one run to its end: attempt after attempt until no other writer is in the way, then commit, roll back or ask. */
export class RunExecutor {
  /** Of the latest attempt, so that what earlier ones printed is dropped. */
  budget: Budget;
  private restarts = 0;
  private leaveLane: (() => void) | undefined;

  constructor(
    private readonly runtime: LuaRuntime,
    private readonly run: Run,
    private readonly owner: string,
  ) {
    this.budget = this.freshBudget();
  }

  async execute(task: Task, kept: PersistentVm | undefined, signal: AbortSignal | undefined): Promise<Ending> {
    const { run } = this;
    const timer = setTimeout(() => run.stop(this.lateness()), run.settings.limits.timeoutMs);
    const cancel = () => run.stop(new CallError("cancelled", "The script was cancelled."));
    if (signal?.aborted) cancel();
    signal?.addEventListener("abort", cancel);
    try {
      for (;;) {
        try {
          return await this.attempt(task, kept);
        } catch (error) {
          if (!(error instanceof RetryableConflict)) throw error;
          await this.restart(error);
        }
      }
    } catch (error) {
      throw run.publicError(error);
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", cancel);
      // First, so that a query still under way is stopped and cannot hold up the rollback.
      run.stop(ENDED);
      if (!run.transaction.isEmpty) await run.transaction.rollback();
      this.leaveLane?.();
    }
  }

  private async attempt(task: Task, kept: PersistentVm | undefined): Promise<Ending> {
    const { run } = this;
    const { attempt, transaction, settings } = run;
    const { effects } = attempt;
    const ask = () => {
      attempt.handOver();
      return { pending: effects.ask() };
    };
    let outcome: Outcome;
    try {
      outcome = await new Execution(this.runtime, run, this.budget).perform(task, kept);
      if (attempt.halted) throw attempt.halted;
    } catch (error) {
      if (error !== HELD) throw error;
      return ask();
    }
    attempt.replay.assertComplete();
    if (transaction.isEmpty) return outcome;
    if (settings.mode.asks && transaction.hasWritten && !effects.areApproved) return ask();
    if (kept) await transaction.keepWalks();
    if (run.stopped) throw run.stopped;
    if (transaction.hasWritten && settings.mode.commits(transaction.written)) await transaction.commit();
    return outcome;
  }

  private async restart({ retryKey }: RetryableConflict): Promise<void> {
    const { run } = this;
    if (run.stopped) throw run.stopped;
    const spentMs = run.settings.limits.cpuMs - this.budget.cpuMs;
    const growth = 2 ** Math.min(this.restarts++, MAX_DOUBLINGS);
    await run.startAgain(retryKey ? undefined : FIRST_GRACE_MS * growth + 2 * spentMs);
    this.budget = this.freshBudget();
    if (!retryKey) return;
    this.leaveLane?.();
    // A lane orders this process's scripts. Chance must part those of different replicas.
    if (growth > 2) await sleep(Math.random() * Math.min(MAX_PAUSE_MS, growth));
    this.leaveLane = await this.runtime.retryQueues.enter(retryKey, run.signal);
  }

  private freshBudget(): Budget {
    const { cpuMs, resultBytes } = this.run.settings.limits;
    return { cpuMs, outputBytes: resultBytes, printed: { lines: [], dropped: 0 }, owner: this.owner };
  }

  private lateness(): CallError {
    const { settings, attempt, hasSent } = this.run;
    const { timeoutMs } = settings.limits;
    if (this.restarts === 0 || performance.now() - attempt.began > timeoutMs * 0.9) {
      const advice = "Make fewer or narrower calls, or overlap them with parallel().";
      return new CallError("timeout", `The script took more than ${timeoutMs} ms. ${advice}`);
    }
    const advice = hasSent
      ? "`writes` shows what went out. Do not send the same script again: it would repeat that."
      : "Nothing was written. Try again later.";
    return new CallError(
      "conflict",
      `Others kept the same data locked, or kept changing it, until the script's time was up. ${advice}`,
    );
  }
}
