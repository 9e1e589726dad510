// Reports each call and eval to the log, the hooks and the run log.

import { type ErrorInfo, messageOf } from "../base/errors.js";
import { stringifyJson } from "../base/json.js";
import type { Logger } from "../base/logger.js";
import { truncate } from "../base/suggest.js";
import { actorId, type Caller } from "../catalog/caller.js";
import { DRY_RUN } from "../run/mode.js";
import type { CallRecord, Run, RunObserver } from "../run/run.js";
import type { LoggedCall, LoggedCaller, LoggedRun, RunLog } from "../store/run-log.js";
import type { CallEvent } from "./config.js";
import type { Task } from "./execution.js";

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

export const scriptOf = (task: Task): string =>
  "script" in task ? String(task.script) : "path" in task ? `-- ${task.kind} ${task.path}` : `-- ${task.kind}`;

const rounded = (ms: number) => Math.round(ms * 100) / 100;

function loggedCall({ call, decision, code, durationMs, write, input }: CallRecord): LoggedCall {
  const logged = { call: truncate(call, 200), decision, code, durationMs: rounded(durationMs) };
  if (!write) return logged;
  const text = stringifyJson(input);
  return {
    ...logged,
    status: write.status === "open" ? "unknown" : write.status,
    input: text.length > MAX_LOGGED_INPUT_LENGTH ? truncate(text, MAX_LOGGED_INPUT_LENGTH) : input,
  };
}

/** Tells the log, the hooks and the run log about one attempt at a run. */
export class Recorder implements RunObserver {
  private readonly caller: LoggedCaller;
  private readonly began = performance.now();
  private readonly records: CallRecord[] = [];
  /** The places of the calls whose latest state the run log lacks. */
  private readonly unsaved = new Map<CallRecord, number>();

  constructor(
    private readonly listeners: Listeners,
    caller: Caller,
    private readonly task: Task,
    private readonly attempt: number,
  ) {
    this.caller = loggedCaller(caller);
  }

  started(record: CallRecord): void {
    if (this.listeners.runLog) this.unsaved.set(record, this.records.push(record) - 1);
  }

  beforeOutsideWrite(run: Run): Promise<void> | undefined {
    return this.save(run, { status: "unknown", outcome: { writes: run.transaction.summary() } });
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
    if (write?.status === "committed") this.beforeOutsideWrite(run)?.catch(() => {});
  }

  /** A run log that cannot be written is reported, but does not undo a script that has committed. */
  finished(run: Run, error: ErrorInfo | undefined, isWaiting: boolean): Promise<void> | undefined {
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
    const status = isWaiting ? "waiting" : error ? "failed" : "succeeded";
    return this.save(run, { status, endedAt: Date.now(), outcome })?.catch((fault: unknown) => {
      logger.error({ run: run.id, error: messageOf(fault) }, "the run log cannot be written");
    });
  }

  private save(run: Run, state: Pick<LoggedRun, "status" | "endedAt" | "outcome">): Promise<void> | undefined {
    const { runLog, via } = this.listeners;
    if (!runLog) return undefined;
    const calls = [...this.unsaved].map(([record, position]): [number, LoggedCall] => [position, loggedCall(record)]);
    this.unsaved.clear();
    const { journal, limits } = run.settings;
    const script = truncate(scriptOf(this.task), limits.scriptBytes);
    return runLog.write({
      run: {
        id: run.id,
        startedAt: journal.startedAt,
        caller: this.caller,
        script,
        ...state,
        outcome: { ...state.outcome, via },
      },
      attempt: this.attempt,
      calls,
    });
  }
}
