import { randomUUID } from "node:crypto";
import { setMaxListeners } from "node:events";
import { CallError, type ErrorCode, internalError } from "../base/errors.js";
import { estimateBytes } from "../base/json.js";
import type { Logger } from "../base/logger.js";
import type { Kind } from "../catalog/callable.js";
import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Limits } from "../catalog/limits.js";
import { Attempt } from "./attempt.js";
import type { Journal, PastRead, Reply } from "./journal.js";
import type { RunMode } from "./mode.js";
import { Transaction, type Write } from "./transaction.js";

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
  journal: Journal;
  observer: RunObserver;
}

/** The state of one script from its start to its end, which every call in it shares. */
export class Run {
  readonly id: string;
  readonly transaction = new Transaction();
  attempt: Attempt;
  /** Whether a write that cannot be undone has gone out. */
  hasSent: boolean;
  /** Why the run is over. No script can catch it. */
  stopped: CallError | undefined;
  onStop: ((reason: CallError) => void) | undefined;
  private controller: AbortController | undefined;
  private readonly reads: PastRead[] = [];
  private memoryLeft: number;
  private unmeasured: unknown;

  constructor(readonly settings: RunSettings) {
    this.id = settings.id ?? randomUUID();
    this.hasSent = settings.journal.entries.length > 0;
    // A script that cannot write is never started again.
    this.memoryLeft = settings.caller.readOnly ? 0 : (settings.limits.memoryMb * 2 ** 20) / 4;
    this.attempt = this.nextAttempt();
  }

  private nextAttempt(): Attempt {
    const { journal } = this.settings;
    for (const { sent } of journal.entries) this.transaction.writes.push(...sent);
    return new Attempt(journal, this.reads);
  }

  /** Undoes the attempt. With `graceMs` the open transactions stay for the next, as `Participant.rewind` says. */
  async startAgain(graceMs: number | undefined): Promise<void> {
    this.attempt.handOver();
    await this.transaction.rewind(graceMs);
    this.attempt = this.nextAttempt();
  }

  /** Keeps a read's place for later attempts, and gives what keeps its reply. An approved one outlasts a question. */
  remember(read: PastRead, isApproved: boolean): ((reply: Reply) => void) | undefined {
    const { journal } = this.settings;
    if (isApproved) journal.reads = [...(journal.reads ?? []), read];
    else if (this.memoryLeft > 0) this.reads.push(read);
    else return undefined;
    return (reply) => {
      // Each is measured when the next comes, so a script with one large reply never pays for that.
      this.memoryLeft -= estimateBytes(this.unmeasured, this.memoryLeft);
      this.unmeasured = [read.input, reply];
      if (isApproved || this.memoryLeft > 0) read.reply = reply;
    };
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
