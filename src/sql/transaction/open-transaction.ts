import { CallError } from "../../base/errors.js";
import type { BeginOptions, Connection, Cursor, Database, Row } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";

/** A state of the transaction that it can go back to. */
export interface Savepoint {
  readonly name: string;
  readonly version: number;
  readonly hadWrites: boolean;
  users: number;
}

/**
 * A script's transaction on one connection. Savepoints cost round trips, so marks of the same state share one, and
 * making or releasing one waits for the next statement. Its methods must be called one at a time.
 */
export class OpenTransaction {
  readonly start: Savepoint = { name: "mark_0", version: 0, hadWrites: false, users: 1 };
  hasWrites = false;
  /** Set once the database has ended it. */
  failure: CallError | undefined;
  private readonly marks = [this.start];
  private deferred: string[] = [];
  private version = 0;
  private versions = 0;

  private constructor(
    private readonly connection: Connection,
    private readonly database: Database,
    private readonly signal: AbortSignal | undefined,
  ) {}

  static async begin(database: Database, options: BeginOptions): Promise<OpenTransaction> {
    const connection = await database.begin({ ...options, initialStatements: ["SAVEPOINT mark_0"] });
    return new OpenTransaction(connection, database, options.signal);
  }

  get snapshot(): string | undefined {
    return this.connection.snapshot;
  }

  /** The caller gives it up by taking one from its `users`. */
  mark(): Savepoint {
    let top = this.marks.at(-1) ?? this.start;
    while (top.users === 0 && top.version !== this.version) {
      this.deferred.push(`RELEASE ${this.marks.pop()?.name}`);
      top = this.marks.at(-1) ?? this.start;
    }
    if (top.version !== this.version) {
      top = { name: `mark_${this.marks.length}`, version: this.version, hadWrites: this.hasWrites, users: 0 };
      this.marks.push(top);
      this.deferred.push(`SAVEPOINT ${top.name}`);
    }
    top.users++;
    return top;
  }

  async undo(mark: Savepoint): Promise<void> {
    this.deferred.push(`ROLLBACK TO ${mark.name}`);
    await this.flush();
    this.marks.length = this.marks.indexOf(mark) + 1;
    this.version = mark.version;
    this.hasWrites = mark.hadWrites;
  }

  /** All or nothing. It may be nested. */
  atomically = async <T>(work: () => Promise<T>): Promise<T> => {
    const mark = this.mark();
    try {
      return await work();
    } catch (error) {
      // Where no other write is lost with the transaction, the first error is the one to tell.
      await this.undo(mark).catch((failure: unknown) => (mark.hadWrites ? Promise.reject(failure) : undefined));
      throw error;
    } finally {
      mark.users--;
    }
  };

  /** A statement inside `atomically`, which may write. */
  execute = async (statement: Sql): Promise<Row[]> => {
    await this.flush();
    this.version = ++this.versions;
    return this.connection.query(statement, this.signal);
  };

  query = (statement: Sql): Promise<Row[]> => this.safely(() => this.connection.query(statement, this.signal));

  async open(statement: Sql): Promise<Cursor> {
    const cursor = await this.safely(() => this.connection.open(statement, this.signal));
    // Going back to a mark from before the cursor would close it.
    this.version = ++this.versions;
    return { fetch: (count) => this.safely(() => cursor.fetch(count)), close: cursor.close };
  }

  end(commit: boolean): Promise<void> {
    return this.connection.end(commit);
  }

  /** On PostgreSQL even a failed read spoils the transaction, unless there is a savepoint to go back to. */
  private safely<T>(read: () => Promise<T>): Promise<T> {
    const flushed = () => this.flush().then(read);
    return this.database.errorAbortsTransaction ? this.atomically(flushed) : flushed();
  }

  /** When a savepoint fails the transaction is gone, and with it the earlier writes, so nothing may commit. */
  private async flush(): Promise<void> {
    if (this.failure) throw this.failure;
    if (this.deferred.length === 0) return;
    const statements = this.deferred;
    this.deferred = [];
    await this.connection.control(statements, this.signal).catch(() => {
      const message = "The database ended this script's transaction, so none of its writes there were kept.";
      this.failure = new CallError("unavailable", message);
      this.signal?.throwIfAborted();
      throw this.failure;
    });
  }
}
