import { CallError, type ErrorInfo, internalError } from "../base/errors.js";
import { type Caller, ownerOf } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import { freshJournal } from "../run/journal.js";
import type { RunMode } from "../run/mode.js";
import { DRY_RUN } from "../run/mode.js";
import { Run } from "../run/run.js";
import type { WriteSummary } from "../run/transaction.js";
import type { Approval } from "../store/approvals.js";
import type { Settings } from "./config.js";
import type { LuaRuntime, PersistentVm, Task } from "./execution.js";
import { type Listeners, Recorder } from "./recorder.js";
import { RunExecutor } from "./run-executor.js";
import type { RunService } from "./runs.js";

export interface EvalOptions extends Caller {
  /** The script's `args`. */
  args?: unknown;
  /** Rolls back every write, and refuses those that cannot be undone. */
  dryRun?: boolean;
  /** Aborting stops the script with `cancelled`. */
  signal?: AbortSignal;
}

/** The answer to an eval. Keys that would be empty are left out. */
export interface EvalResult {
  result?: unknown;
  error?: ErrorInfo;
  output?: string[];
  writes?: WriteSummary[];
  truncated?: string;
}

/** What a run belongs to, beyond its caller. */
interface RunOwnership {
  kept?: PersistentVm;
  /** In place of the app's own. */
  listeners?: Listeners;
  conversation?: Approval["content"]["conversation"];
}

/** One eval from start to end: admit, run, commit or roll back or ask, and record. */
export class Evaluator {
  private readonly running = new Map<Run, Promise<unknown>>();
  private readonly runningByOwner = new Map<string, number>();
  private admitted = 0;
  private closed = false;

  constructor(
    private readonly settings: Settings,
    private readonly catalog: Catalog,
    private readonly runtime: LuaRuntime,
    private readonly listeners: Listeners,
    private readonly runService: RunService,
    private readonly mode: RunMode,
  ) {}

  get active(): number {
    return this.admitted;
  }

  /** A copy, so that caches keyed by it last one request, and with the app's own restrictions added. */
  callerOf({ actor, tenant, context, token, readOnly, only }: Caller = {}): Caller {
    return {
      actor: actor ?? undefined,
      tenant: tenant ?? undefined,
      context,
      token,
      only,
      readOnly: readOnly || this.settings.readOnly,
    };
  }

  /** `work` is a task, or the id of a run to resume. Never rejects. */
  async evaluate(work: Task | string, options: EvalOptions = {}, ownership: RunOwnership = {}): Promise<EvalResult> {
    const caller = this.callerOf(options);
    const owner = ownerOf(caller);
    const refusal = this.refusal(owner);
    if (refusal) {
      for (const listener of this.listeners.evalListeners)
        listener({ run: "", outcome: refusal.code, calls: 0, durationMs: 0 });
      return { error: refusal.toJSON() };
    }
    this.count(owner, 1);
    try {
      return await (typeof work === "string"
        ? this.resume(work, caller, owner, options, ownership)
        : this.execute(work, caller, owner, options, ownership));
    } finally {
      this.count(owner, -1);
    }
  }

  /** Outside the limits on concurrency, since a running script may ask for it. */
  compile(script: string): Promise<EvalResult> {
    return this.execute({ kind: "check", script }, {}, "", {}, {});
  }

  /** Stops what still runs, and waits for it to roll back. */
  async close(): Promise<void> {
    this.closed = true;
    for (const run of this.running.keys()) run.stop(new CallError("cancelled", "The server is shutting down."));
    await Promise.allSettled(this.running.values());
  }

  private refusal(owner: string): CallError | undefined {
    const { concurrent, concurrentPerCaller } = this.settings.limits;
    if (this.closed) return new CallError("unavailable", "The server is shutting down.");
    if (this.admitted >= concurrent)
      return new CallError("busy", "The server is running as many scripts as it may. Retry in 1 second.");
    const isOver = (this.runningByOwner.get(owner) ?? 0) >= concurrentPerCaller;
    return isOver
      ? new CallError("busy", `You already have ${concurrentPerCaller} scripts running. Retry in 1 second.`)
      : undefined;
  }

  private count(owner: string, change: number): void {
    const count = (this.runningByOwner.get(owner) ?? 0) + change;
    this.admitted += change;
    if (count) this.runningByOwner.set(owner, count);
    else this.runningByOwner.delete(owner);
  }

  private async resume(
    id: string,
    caller: Caller,
    owner: string,
    options: EvalOptions,
    ownership: RunOwnership,
  ): Promise<EvalResult> {
    let approval: Approval | undefined;
    try {
      if (options.dryRun)
        throw new CallError("invalid_input", "A resumed run cannot be a dry run: it would use up the approval.");
      approval = await this.runService.find(id, caller);
      if (approval.content.session !== ownership.kept?.id)
        throw new CallError("invalid_input", "A run goes on only in the VM that it began in.");
      await this.runService.claim(approval);
    } catch (error) {
      const refusal = error instanceof CallError ? error : internalError(this.listeners.logger, error, { run: id });
      const writes =
        approval?.status === "resumed" ? [] : (approval?.content.journal.entries.flatMap((entry) => entry.sent) ?? []);
      return { error: refusal.toJSON(), ...(writes.length && { writes }) };
    }
    return this.execute(
      approval.content.task as Task,
      { ...caller, only: caller.only ?? approval.content.only },
      owner,
      options,
      ownership,
      approval,
    );
  }

  private async execute(
    task: Task,
    caller: Caller,
    owner: string,
    options: EvalOptions,
    { kept, conversation, listeners = this.listeners }: RunOwnership,
    approval?: Approval,
  ): Promise<EvalResult> {
    const { limits } = this.settings;
    const round = approval?.round ?? 0;
    const observer = new Recorder(listeners, caller, task, round);
    const journal = approval?.content.journal ?? freshJournal();
    const run = new Run({
      id: approval?.id,
      catalog: this.catalog,
      caller,
      limits,
      logger: this.listeners.logger,
      mode: options.dryRun ? DRY_RUN : this.mode,
      journal,
      observer,
    });
    const conclusion = new RunExecutor(this.runtime, run, owner);
    const answering = (async () => {
      const answer: EvalResult = {};
      let isWaiting = false;
      try {
        const { value, state, pending } = await conclusion.execute(task, kept, options.signal);
        if (pending) {
          const error = await this.runService.suspendForApproval(run, round + 1, {
            pending,
            task,
            session: kept?.id,
            conversation,
          });
          isWaiting = error.code === "approval_required";
          throw error;
        }
        if (value !== undefined) answer.result = value;
        if (kept && !options.dryRun) kept.state = state;
      } catch (error) {
        answer.error = run.publicError(error).toJSON();
      }
      const { lines, dropped } = conclusion.budget.printed;
      if (lines.length) answer.output = lines;
      if (run.transaction.writes.length) answer.writes = run.transaction.summary();
      if (dropped)
        answer.truncated = `${dropped} print${dropped > 1 ? "s were" : " was"} cut or left out of \`output\`. Print less.`;
      const isLogged = task.kind === "eval" || task.kind === "call";
      if (isLogged) await observer.finished(run, answer.error, isWaiting);
      return answer;
    })();
    this.running.set(run, answering);
    try {
      return await answering;
    } finally {
      this.running.delete(run);
    }
  }
}
