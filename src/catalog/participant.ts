// The contract between a script's transaction and each database that takes part in it.

import { TransientError } from "../base/errors.js";

/** A conflict with another writer. The run handles it by starting its script again, if it can. */
export class RetryableConflict extends TransientError {
  /** With `retryKey`, the transactions roll back, and scripts with the same key retry one at a time. */
  constructor(
    what: string,
    readonly retryKey?: string,
  ) {
    super("conflict", `Someone else changed ${what} while this script ran.`);
  }
}

/** One database's part in a script's transaction. */
export interface TransactionParticipant {
  /** It writes to a local file, which a test can copy. */
  readonly isFile: boolean;
  savepoint(level: number): Promise<void>;
  /** Ends a savepoint, and keeps or undoes its writes. */
  endSavepoint(level: number, keep: boolean): Promise<void>;
  /**
   * Undoes every write, but keeps the snapshot for the next attempt, for at most `graceMs` without a write. A
   * participant that lacks this is rolled back instead.
   */
  rewind?(graceMs: number): Promise<void>;
  /** Reads open cursors into memory, so that `each` can go on after the run has ended. */
  bufferCursors?(): Promise<void>;
  /** Raises what would make `commit` fail, while every participant can still roll back. */
  prepare(): Promise<void>;
  /** Rejects with a `LostReplyError` if the outcome is unknown. */
  commit(signal: AbortSignal): Promise<void>;
  /** Never rejects, and is harmless after `commit`. */
  rollback(): Promise<void>;
}

/** What a source sees of the script's transaction. */
export interface CallScope {
  /** Await it before writing to the participant. Each write must be atomic by itself. */
  enter(participant: TransactionParticipant): Promise<void>;
  /** A part of this one that can be undone alone. Its siblings' writes wait until it ends. */
  child(): CallScope;
  end(keep: boolean): Promise<void>;
  readonly transaction: {
    readonly hasWritten: boolean;
    readonly participants: ReadonlyMap<object, TransactionParticipant>;
    /** The script's participant for a database, created on first use. */
    join<P extends TransactionParticipant>(database: object, open: () => P): P;
  };
}
