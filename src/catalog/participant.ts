import { CallError } from "../base/errors.js";

/** Another writer got in the way. The run answers by starting its script again, where it can. */
export class RetryableConflict extends CallError {
  /** `lane` names what was fought over, when the open transactions are of no more use. */
  constructor(
    what: string,
    readonly retryKey?: string,
  ) {
    super("conflict", `Someone else changed ${what} while this script ran.`);
  }
}

/** One database's share in a script's transaction. */
export interface TransactionParticipant {
  /** It writes to a SQLite file, of which a test can have a copy. */
  readonly isFile: boolean;
  savepoint(level: number): Promise<void>;
  /** Ends a savepoint, keeping its writes or undoing them. */
  endSavepoint(level: number, keep: boolean): Promise<void>;
  /**
   * Undoes every write, and keeps what it sees of the database for the script's next attempt, for at most `graceMs`
   * without a write. One that cannot is rolled back and made anew.
   */
  rewind?(graceMs: number): Promise<void>;
  /** Lets the unfinished walks of `each` go on after the run has ended. */
  bufferCursors?(): Promise<void>;
  /** Raises what would make `commit` fail, while every participant can still roll back. */
  prepare(): Promise<void>;
  /** Rejects with `unavailable` when the outcome is not known. */
  commit(): Promise<void>;
  /** Never rejects, and is harmless after `commit`. */
  rollback(): Promise<void>;
}

/** What a source sees of the script's transaction. */
export interface CallScope {
  /** To be awaited before writing to the participant, which makes that one write atomic by itself. */
  enter(participant: TransactionParticipant): Promise<void>;
  readonly transaction: {
    readonly hasWritten: boolean;
    readonly participants: ReadonlyMap<object, TransactionParticipant>;
    /** The script's participant for a database, made on first use. */
    join<P extends TransactionParticipant>(database: object, open: () => P): P;
  };
}
