import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import type { Deadline } from "../base/concurrency.js";
import { CallError, type ErrorCode, internalError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import type { Kind } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Limits } from "../catalog/limits.js";
import { Attempt } from "./attempt.js";
import type { Journal } from "./journal.js";
import type { RunMode } from "./mode.js";
import { Transaction } from "./transaction.js";
import type { Write, WriteSummary } from "./write.js";

/** One backend call, as logs and hooks see it. */
export interface CallRecord {
  call: string;
  kind?: Kind;
  /** `held` waits for a person; `replayed` was answered from an earlier attempt. */
  decision: "allowed" | "denied" | "invalid" | "held" | "replayed";
  code?: ErrorCode;
  durationMs: number;
  write?: Write;
  input?: unknown;
}

export interface RunObserver {
  started(record: CallRecord): void;
  /** Awaited before a commit or an external write, so that the log says `unknown` if the server dies during it. */
  writeAhead(run: Run, writes: WriteSummary[]): Promise<void> | undefined;
  ended(record: CallRecord, run: Run): void;
}

export interface RunSettings {
  id?: string;
  catalog: Catalog;
  caller: Caller;
  limits: Limits;
  deadline: Deadline;
  logger: Logger;
  mode: RunMode;
  journal: Journal;
  observer: RunObserver;
}

/** The state of one script from its start to its end, which all its attempts and calls share. */
export class Run {
  readonly id: string;
  readonly transaction = new Transaction();
  attempt: Attempt;
  /** Whether something that cannot be undone may have happened since the run was started or resumed. */
  hasEffects = false;
  /** Whether a call found its backend unavailable. */
  hasMetOutage = false;
  /** Why the run is over. No script can catch it. */
  stopped: CallError | undefined;
  onStop: ((reason: CallError) => void) | undefined;
  private controller: AbortController | undefined;

  constructor(readonly settings: RunSettings) {
    this.id = settings.id ?? randomUUID();
    this.attempt = this.startAttempt();
  }

  startAttempt(): Attempt {
    const { journal } = this.settings;
    this.transaction.reset(journal.content.entries.flatMap(({ sent }) => sent));
    this.attempt = new Attempt(journal);
    return this.attempt;
  }

  /** Created on first use, since most small scripts never need one. */
  get signal(): AbortSignal {
    if (!this.controller) {
      this.controller = new AbortController();
      setMaxListeners(0, this.controller.signal);
      if (this.stopped) this.controller.abort(this.stopped);
    }
    return this.controller.signal;
  }

  stop(reason: CallError): CallError {
    if (this.stopped) return this.stopped;
    this.stopped = reason;
    this.onStop?.(reason);
    this.controller?.abort(reason);
    return reason;
  }

  /** The error that a script may see. */
  publicError(error: unknown, call?: string): CallError {
    if (error instanceof CallError) return error;
    // What an action throws because its signal aborted is no fault of the server.
    if (this.stopped && call) return this.stopped;
    return internalError(this.settings.logger, error, { run: this.id, call });
  }
}
