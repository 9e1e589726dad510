import { type CallError, TransientError } from "../../base/errors.js";
import type { MemoryBudget } from "../../base/memory.js";
import { RetryableConflict } from "../../catalog/participant.js";
import {
  type BeginOptions,
  type Cursor,
  type Database,
  DatabaseError,
  type DriverTransaction,
  type Row,
} from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import { toCallError } from "../errors.js";

/** A state of the transaction that it can roll back to. */
export interface Savepoint {
  readonly name: string;
  readonly version: number;
  readonly hadWrites: boolean;
  users: number;
}

/**
 * A script's transaction on one connection. Savepoints cost round trips, so requests for the same state share one, and
 * creating or releasing one is deferred until the next statement. Its methods must be called one at a time.
 */
export class OpenTransaction {
  readonly start: Savepoint = { name: "mark_0", version: 0, hadWrites: false, users: 1 };
  hasWrites = false;
  /** Set once the database has ended it. */
  failure: CallError | undefined;
  private readonly savepoints = [this.start];
  private deferred: string[] = [];
  private version = 0;
  private versions = 0;

  private constructor(
    readonly connection: DriverTransaction,
    private readonly database: Database,
    private readonly signal: AbortSignal | undefined,
  ) {}

  static async begin(database: Database, options: BeginOptions): Promise<OpenTransaction> {
    const connection = await database.begin({ ...options, initialStatements: ["SAVEPOINT mark_0"] });
    return new OpenTransaction(connection, database, options.signal);
  }

  /** The caller releases it by decrementing its `users`. */
  savepoint(): Savepoint {
    const { savepoints } = this;
    let top = savepoints.at(-1) ?? this.start;
    while (top.users === 0 && top.version !== this.version) {
      this.deferred.push(`RELEASE SAVEPOINT ${savepoints.pop()?.name}`);
      top = savepoints.at(-1) ?? this.start;
    }
    if (top.version !== this.version) {
      top = { name: `mark_${savepoints.length}`, version: this.version, hadWrites: this.hasWrites, users: 0 };
      savepoints.push(top);
      this.deferred.push(`SAVEPOINT ${top.name}`);
    }
    top.users++;
    return top;
  }

  async rollbackTo(savepoint: Savepoint): Promise<void> {
    this.deferred.push(`ROLLBACK TO ${savepoint.name}`);
    await this.flush();
    this.savepoints.length = this.savepoints.indexOf(savepoint) + 1;
    this.version = savepoint.version;
    this.hasWrites = savepoint.hadWrites;
  }

  /** Runs the work in a savepoint. It may be nested. */
  atomically = async <T>(work: () => Promise<T>): Promise<T> => {
    const savepoint = this.savepoint();
    try {
      return await work();
    } catch (error) {
      // The first error names the cause. If earlier writes were lost too, `failure` stops the commit.
      await this.rollbackTo(savepoint).catch(() => {});
      throw error;
    } finally {
      savepoint.users--;
    }
  };

  /** Runs a statement that may write. Call it inside `atomically`. */
  execute = async (statement: Sql, budget?: MemoryBudget): Promise<Row[]> => {
    await this.flush();
    this.version = ++this.versions;
    return this.connection.query(statement, this.signal, budget);
  };

  query = (statement: Sql, budget?: MemoryBudget): Promise<Row[]> =>
    this.safely(() => this.connection.query(statement, this.signal, budget));

  async open(statement: Sql): Promise<Cursor> {
    const cursor = await this.safely(() => this.connection.open(statement, this.signal));
    // Rolling back to a savepoint from before the cursor would close it.
    this.version = ++this.versions;
    return { fetch: (count, budget) => this.safely(() => cursor.fetch(count, budget)), close: cursor.close };
  }

  /** On PostgreSQL even a failed read spoils the transaction, unless there is a savepoint to go back to. */
  private safely<T>(read: () => Promise<T>): Promise<T> {
    const flushed = () => this.flush().then(read);
    return this.database.errorAbortsTransaction ? this.atomically(flushed) : flushed();
  }

  /** If a savepoint statement fails, the transaction is gone with its earlier writes, so nothing may commit. */
  private async flush(): Promise<void> {
    if (this.failure) throw this.failure;
    if (this.deferred.length === 0) return;
    const statements = this.deferred;
    this.deferred = [];
    await this.connection.control(statements, this.signal).catch((error: unknown) => {
      const reason = error instanceof DatabaseError && error.details.reason ? `: ${error.details.reason}` : "";
      const message = `The database ended this script's transaction, so none of its writes there were kept${reason}.`;
      // MySQL ends the transaction at a deadlock, which a retry cures.
      const cause = toCallError(error, this.database);
      this.failure = cause instanceof RetryableConflict ? cause : new TransientError("unavailable", message);
      throw error;
    });
  }
}
