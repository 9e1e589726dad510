import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import { CallError, type ErrorCode, internalError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import type { Kind } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Limits } from "../catalog/limits.js";
import { Journal, type JournalData } from "./journal.js";
import type { RunMode } from "./mode.js";
import { Transaction, type Write } from "./transaction.js";

/** One backend call, as logs and hooks see it. */
export interface CallRecord {
  call: string;
  kind?: Kind;
  /** `held` waits for a person; `replayed` came from the journal. */
  decision: "allowed" | "denied" | "invalid" | "held" | "replayed";
  code?: ErrorCode;
  durationMs: number;
  write?: Write;
  input?: unknown;
}

export interface RunObserver {
  started(record: CallRecord): void;
  /** Awaited before a write that cannot be undone, so that a crash leaves a trace of it. */
  beforeOutsideWrite(run: Run): Promise<void> | undefined;
  ended(record: CallRecord, run: Run): void;
}

export interface RunSettings {
  id?: string;
  catalog: Catalog;
  caller: Caller;
  limits: Limits;
  logger: Logger;
  mode: RunMode;
  journal: JournalData;
  observer: RunObserver;
}

/** The state of one script from its start to its end, which every call in it shares. */
export class Run {
  readonly id: string;
  readonly transaction = new Transaction();
  readonly journal: Journal;
  calls = 0;
  /** Set once the run must wait for a person. Calls under way finish first. */
  held = false;
  /** Why the run is over. No script can catch it. */
  stopped: CallError | undefined;
  onStop: ((reason: CallError) => void) | undefined;
  private controller: AbortController | undefined;

  constructor(readonly settings: RunSettings) {
    this.id = settings.id ?? randomUUID();
    this.journal = new Journal(settings.journal);
    for (const entry of settings.journal.entries) this.transaction.writes.push(...entry.sent);
  }

  /** Made on first use: most small scripts never need one. */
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
