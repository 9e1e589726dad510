// Reports each call and eval to the log, the hooks and the run log.

import { abortable, settledWithin } from "../base/concurrency.js";
import { type CallError, type ErrorInfo, messageOf } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import type { Logger } from "../base/logger.js";
import { truncate } from "../base/suggest.js";
import { actorId, type Caller } from "../catalog/caller.js";
import { DRY_RUN } from "../run/mode.js";
import type { CallRecord, Run, RunObserver } from "../run/run.js";
import type { WriteSummary } from "../run/write.js";
import type { Claim } from "../store/approvals.js";
import type { LoggedCall, LoggedCaller, LoggedRun, RunLog } from "../store/run-log.js";
import type { CallEvent } from "./config.js";
import type { Task } from "./execution.js";
import { scriptOf } from "./run-info.js";

export interface EvalEvent extends LoggedCaller {
  run: string;
  /** `ok`, or the error's code. */
  outcome: string;
  calls: number;
  durationMs: number;
}

/** The listeners for calls and evals. */
export interface Listeners {
  logger: Logger;
  callListeners: Set<(event: CallEvent) => unknown>;
  evalListeners: Set<(event: EvalEvent) => void>;
  runLog?: RunLog;
  via?: LoggedRun["outcome"]["via"];
}

const MAX_LOGGED_INPUT_LENGTH = 4000;

export function loggedCaller(caller: Caller): LoggedCaller {
  return {
    actor: actorId(caller),
    tenant: caller.tenant === undefined || caller.tenant === null ? undefined : String(caller.tenant),
  };
}

const rounded = (ms: number) => Math.round(ms * 100) / 100;

function loggedCall({ call, decision, code, durationMs, write, input }: CallRecord): LoggedCall {
  const logged = { call: truncate(call, 200), decision, code, durationMs: rounded(durationMs) };
  const [summary] = write?.summary("unknown") ?? [];
  if (!summary) return logged;
  const text = stringifyJson(input);
  return {
    ...logged,
    status: summary.status,
    input: text.length > MAX_LOGGED_INPUT_LENGTH ? truncate(text, MAX_LOGGED_INPUT_LENGTH) : input,
  };
}

/** An answer waits at most this long for its entry in the run log, which is then stored in the background. */
const MAX_LOG_WAIT_MS = 1000;
const LOG_GRACE_MS = 850;

/** Reports one start or resume of a run to the log, the hooks and the run log. */
export class Recorder implements RunObserver {
  private readonly caller: LoggedCaller;
  private readonly began = performance.now();
  private readonly records: CallRecord[] = [];
  /** The calls whose latest state the run log lacks, with their positions. */
  private readonly unsaved = new Map<CallRecord, number>();

  constructor(
    private readonly listeners: Listeners,
    caller: Caller,
    private readonly task: Task,
    private readonly claim: Claim | undefined,
    private readonly storeError: CallError | undefined,
  ) {
    this.caller = loggedCaller(caller);
  }

  started(record: CallRecord): void {
    if (this.listeners.runLog) this.unsaved.set(record, this.records.push(record) - 1);
  }

  writeAhead(run: Run, writes: WriteSummary[]): Promise<void> | undefined {
    if (this.storeError) return Promise.reject(this.storeError);
    const saving = this.save(run, { status: "unknown", outcome: { writes } });
    return saving && abortable(saving, run.signal);
  }

  ended(record: CallRecord, run: Run): void {
    const { logger, callListeners, runLog } = this.listeners;
    const { call, kind, decision, code, durationMs, write } = record;
    const event: CallEvent = {
      run: run.id,
      ...this.caller,
      call: kind ? call : truncate(call, 200),
      kind,
      decision,
      code,
      durationMs: rounded(durationMs),
    };
    logger.info({ ...event }, "call");
    for (const listener of callListeners) {
      (async () => listener(event))().catch((error: unknown) =>
        logger.warn({ error: messageOf(error) }, "the onCall hook failed"),
      );
    }
    if (!runLog || run.stopped || this.unsaved.has(record)) return;
    this.unsaved.set(record, this.records.lastIndexOf(record));
    if (write?.status === "committed") this.writeAhead(run, run.transaction.summary())?.catch(() => {});
  }

  /** Never rejects. If the run log cannot be written now, it is retried in the background. */
  finished(run: Run, error: ErrorInfo | undefined, isWaiting: boolean): Promise<unknown> | undefined {
    const { logger, evalListeners, runLog } = this.listeners;
    const event = {
      run: run.id,
      ...this.caller,
      outcome: error?.code ?? "ok",
      calls: run.attempt.calls,
      durationMs: rounded(performance.now() - this.began),
    };
    logger.info(event, "eval");
    for (const listener of evalListeners) listener(event);
    if (!runLog) return undefined;
    for (const [position, record] of this.records.entries()) if (record.write) this.unsaved.set(record, position);
    const outcome = {
      error: error && { code: error.code, message: error.message, line: error.line },
      writes: run.transaction.summary(),
      dryRun: run.settings.mode === DRY_RUN || undefined,
    };
    const isInDoubt = outcome.writes.some(({ status }) => status === "unknown");
    const status = isWaiting ? "waiting" : isInDoubt ? "unknown" : error ? "failed" : "succeeded";
    const { limits, deadline } = run.settings;
    const waitMs = runLog.isFailing
      ? 0
      : Math.min(MAX_LOG_WAIT_MS, limits.timeoutMs / 2, deadline.remainingMs(LOG_GRACE_MS));
    const saving = this.save(run, { status, endedAt: Date.now(), outcome });
    return saving && settledWithin(waitMs, saving);
  }

  private save(run: Run, state: Pick<LoggedRun, "status" | "endedAt" | "outcome">): Promise<void> | undefined {
    const { runLog, via } = this.listeners;
    if (!runLog) return undefined;
    const calls = [...this.unsaved].map(([record, position]): [number, LoggedCall] => [
      position + (this.claim?.loggedCalls ?? 0),
      loggedCall(record),
    ]);
    this.unsaved.clear();
    const { journal, limits } = run.settings;
    const script = truncate(scriptOf(this.task), limits.scriptBytes);
    return runLog.write({
      run: {
        id: run.id,
        startedAt: journal.content.startedAt,
        caller: this.caller,
        script,
        ...state,
        outcome: { ...state.outcome, via },
      },
      attempt: this.claim?.approval.round ?? 0,
      calls,
    });
  }
}
