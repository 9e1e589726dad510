// One eval from start to end: admit it, run it, store its question if it has one, and record its outcome.

import { Deadline, settledWithin, withTimeout } from "../base/concurrency.js";
import { CallError, type ErrorInfo, internalError, TransientError } from "../base/errors.js";
import { type Caller, ownerOf } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { FileInfo } from "../files/service.js";
import { executeRun } from "../run/execute.js";
import { withFingerprints } from "../run/gated-effects.js";
import { Journal } from "../run/journal.js";
import { DRY_RUN, type RunMode } from "../run/mode.js";
import { withRetryAdvice } from "../run/retry-advice.js";
import { Run } from "../run/run.js";
import type { WriteSummary } from "../run/write.js";
import type { Approval, Claim } from "../store/approvals.js";
import type { Settings } from "./config.js";
import type { LuaRuntime, PersistentVm, Task } from "./execution.js";
import { type Listeners, Recorder } from "./recorder.js";
import type { RunService } from "./runs.js";
import { LuaScript } from "./script.js";

/** The caller of a script, and how to run it. */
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
  /** What the script returned. */
  result?: unknown;
  error?: ErrorInfo;
  /** What it printed. */
  output?: string[];
  /** What became of each of its writes. */
  writes?: WriteSummary[];
  /** The files that it made for its caller. */
  files?: FileInfo[];
  /** Sentences on where the result rests on an assumption. */
  warnings?: string[];
  /** Says what was left out for lack of room. */
  truncated?: string;
}

/** What an eval gets from the code that starts it, beyond the public options. */
export interface EvalContext {
  sessionVm?: PersistentVm;
  /** Replaces the app's own. */
  listeners?: Listeners;
  conversation?: Approval["content"]["conversation"];
  /** Set if the eval's time began to count earlier. */
  deadline?: Deadline;
  /** Set if the store has just failed. Writes then fail with it. */
  storeError?: CallError;
}

interface Evaluation extends EvalContext {
  caller: Caller;
  owner: string;
  options: EvalOptions;
  deadline: Deadline;
}

/** The answer waits for the store until this long after the deadline. */
const STORE_GRACE_MS = 700;

const storeIsLate = () => new TransientError("unavailable", "The store did not answer in time.");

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

  /** Returns a copy with the app's own restrictions, so that caches keyed by the caller last for one request. */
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
  async evaluate(work: Task | string, options: EvalOptions = {}, context: EvalContext = {}): Promise<EvalResult> {
    const caller = this.callerOf(options);
    const owner = ownerOf(caller);
    const refusal = this.refusal(owner);
    if (refusal) {
      for (const listener of this.listeners.evalListeners)
        listener({ run: "", outcome: refusal.code, calls: 0, durationMs: 0 });
      return { error: refusal.toJSON() };
    }
    const evaluation = { ...context, caller, owner, options, deadline: context.deadline ?? this.newDeadline() };
    this.count(owner, 1);
    try {
      return await (typeof work === "string" ? this.resume(work, evaluation) : this.execute(work, evaluation));
    } finally {
      this.count(owner, -1);
    }
  }

  newDeadline(): Deadline {
    return new Deadline(this.settings.limits.timeoutMs);
  }

  /** It is exempt from the limits on concurrency, since a running script may ask for it. */
  compile(script: string): Promise<EvalResult> {
    return this.execute(
      { kind: "check", script },
      { caller: {}, owner: "", options: {}, deadline: this.newDeadline() },
    );
  }

  /** Stops the running scripts, and waits for them to roll back. */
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

  private async resume(id: string, evaluation: Evaluation): Promise<EvalResult> {
    const { caller, options, sessionVm, deadline } = evaluation;
    let approval: Approval | undefined;
    let claim: Claim;
    try {
      if (options.dryRun)
        throw new CallError("invalid_input", "A resumed run cannot be a dry run: it would use up the approval.");
      approval = await withTimeout(deadline.remainingMs(), this.runService.find(id, caller), storeIsLate);
      if (approval.content.session !== sessionVm?.id)
        throw new CallError("invalid_input", "A run goes on only in the VM that it began in.");
      claim = await this.runService.claim(approval, deadline.remainingMs(STORE_GRACE_MS));
    } catch (thrown) {
      const error = thrown instanceof CallError ? thrown : internalError(this.listeners.logger, thrown, { run: id });
      const writes =
        approval?.status === "resumed" ? [] : (approval?.content.journal.entries.flatMap((entry) => entry.sent) ?? []);
      return {
        error: (error instanceof TransientError ? resumable(error, id) : error).toJSON(),
        ...(writes.length && { writes }),
      };
    }
    const { task, only } = approval.content;
    return this.execute(task as Task, { ...evaluation, caller: { ...caller, only: caller.only ?? only } }, claim);
  }

  private async execute(task: Task, evaluation: Evaluation, claim?: Claim): Promise<EvalResult> {
    const { caller, options, deadline, listeners = this.listeners, storeError } = evaluation;
    const { limits } = this.settings;
    const stored = claim && withFingerprints(claim.approval.content.journal, claim.approval.content.pending);
    // A script that cannot write is never retried, so it keeps no replies.
    const journal = new Journal(caller.readOnly ? 0 : (limits.memoryMb * 2 ** 20) / 4, stored);
    const observer = new Recorder(listeners, caller, task, claim, storeError);
    const mode = options.dryRun ? DRY_RUN : this.mode;
    const {
      catalog,
      listeners: { logger },
    } = this;
    const run = new Run({ id: claim?.approval.id, catalog, caller, limits, deadline, logger, mode, journal, observer });
    const answering = this.answer(run, task, evaluation, observer, claim);
    this.running.set(run, answering);
    try {
      return await answering;
    } finally {
      this.running.delete(run);
    }
  }

  private async answer(
    run: Run,
    task: Task,
    evaluation: Evaluation,
    recorder: Recorder,
    claim?: Claim,
  ): Promise<EvalResult> {
    const { owner, options, sessionVm, conversation, deadline } = evaluation;
    const script = new LuaScript(this.runtime, run, owner, task, sessionVm);
    const result = await executeRun(run, script, this.runtime.retryQueues, options.signal);
    const writes = run.transaction.summary();
    const answer: EvalResult = {};
    let error = result.is === "failed" ? result.error : undefined;
    if (result.is === "completed") {
      if (result.value.value !== undefined) answer.result = result.value.value;
      if (sessionVm && !options.dryRun) sessionVm.state = result.value.state;
    } else if (result.is === "needsApproval") {
      const asked = { pending: result.pending, task, session: sessionVm?.id, conversation };
      const saving = this.runService.suspendForApproval(run, (claim?.approval.round ?? 0) + 1, asked);
      error = await withTimeout(deadline.remainingMs(STORE_GRACE_MS), saving, storeIsLate).catch((thrown: unknown) =>
        run.publicError(thrown),
      );
    }

    if (!script.files.isEmpty) {
      const files = result.is === "completed" ? await script.files.list() : [];
      if (files.length) answer.files = files;
      else await settledWithin(deadline.remainingMs(STORE_GRACE_MS), script.files.discard());
    }

    const isAsking = result.is === "needsApproval" && error?.code === "approval_required";
    const hasFailed = !!error || run.hasMetOutage || writes.some(({ status }) => status === "failed");
    const keepsApproval = !!claim && hasFailed && !isAsking && !run.hasEffects;
    if (keepsApproval) await settledWithin(deadline.remainingMs(STORE_GRACE_MS), claim.release());
    if (error) answer.error = (keepsApproval ? resumable(error, run.id) : withRetryAdvice(error, writes)).toJSON();

    const { lines, dropped } = script.budget.printed;
    if (lines.length) answer.output = lines;
    if (writes.length) answer.writes = writes;
    if (run.attempt.warnings.size) answer.warnings = [...run.attempt.warnings];
    if (dropped)
      answer.truncated = `${dropped} print${dropped > 1 ? "s were" : " was"} cut or left out of \`output\`. Print less.`;
    if (task.kind === "eval" || task.kind === "call")
      await recorder.finished(run, answer.error, isAsking || keepsApproval);
    return answer;
  }
}

function resumable(error: CallError, id: string): CallError {
  const advice =
    error instanceof TransientError || error.code === "timeout"
      ? `resume ${JSON.stringify(id)} again in a moment`
      : "it can be resumed again";
  return error.reworded(
    `${error.message} This resume changed nothing, so the run keeps its approval: ${advice}. Do not send the same script again.`,
  );
}
