// The driver interface that each engine implements: `Database`, `DriverTransaction`, `Cursor` and their errors.

import { abortable, withTimeout } from "../base/concurrency.js";
import type { MemoryBudget } from "../base/memory.js";
import type { Sql } from "./sql.js";

export type Row = unknown[];

/**
 * An aborted signal stops the statement in the database, and rejects with the signal's reason. The reply's bytes are
 * taken from the budget as they arrive. A statement that has neither gets the defaults below.
 */
export type Query = (statement: Sql, signal?: AbortSignal, budget?: MemoryBudget) => Promise<Row[]>;

export const DEFAULT_TIMEOUT_MS = 60_000;
export const DEFAULT_BUDGET_MB = 256;
/** A connection that has not rolled back by then is destroyed, which also ends its transaction. */
export const ROLLBACK_TIMEOUT_MS = 1000;

/** The rows of one query, as of the moment it started. */
export interface Cursor {
  /** Gives fewer than `count` only at the end. */
  fetch(count: number, budget?: MemoryBudget): Promise<Row[]>;
  /** Never rejects. */
  close(): Promise<void>;
}

/** A cursor on a dedicated connection, outside any script's transaction. */
export interface DedicatedCursor extends Cursor {
  /** False when few connections are free. The cursor must then be read to its end or closed right away. */
  mayStayOpen: boolean;
}

/** An open transaction. Statements must come one at a time. */
export interface DriverTransaction {
  query: Query;
  /** Runs statements that take no values and give no rows, in one round trip. */
  control(statements: string[], signal?: AbortSignal): Promise<void>;
  /** Nothing may be written while the cursor is open. */
  open(statement: Sql, signal?: AbortSignal): Promise<Cursor>;
  /** With `shareSnapshot`, the id by which another transaction can use this one's snapshot. */
  readonly snapshot?: string;
  /** Commits and releases the connection. If the outcome is not known, the error's kind is `commit_unknown`. */
  commit(signal?: AbortSignal): Promise<void>;
  /** Rolls back and releases the connection. Never rejects. */
  rollback(): Promise<void>;
}

export interface BeginOptions {
  signal?: AbortSignal;
  /** The lock timeout. Set for a script that holds locks in another database, where no server would see a deadlock. */
  lockTimeoutMs?: number;
  /** Use snapshot isolation: a new snapshot, or the exported one with this id. */
  snapshot?: true | string;
  shareSnapshot?: boolean;
  /** A trigger may write rows, so Tidelock cannot know which rows each write changes. */
  runsTriggers?: boolean;
  /** No script runs inside it, so it may use a connection that is reserved for single statements. */
  isShortLived?: boolean;
  /** Control statements to send along with BEGIN. */
  initialStatements?: string[];
}

/** Returns how a transaction waits for a connection: until the signal aborts, or the lock timeout passes. */
export const waitToBegin =
  ({ signal, lockTimeoutMs }: BeginOptions) =>
  (turn: Promise<void>): Promise<void> => {
    const impatient = () => new DatabaseError("locked", "other scripts are writing");
    return abortable(lockTimeoutMs ? withTimeout(lockTimeoutMs, turn, impatient) : turn, signal);
  };

/** `create` is for the store: it may create a file, and ignores a search path in the URL. */
export type OpenMode = "read" | "write" | "create";

export interface OpenOptions {
  mode: OpenMode;
  poolSize: number;
  /** The longest that a script may run, and so the longest that a statement can be of use. */
  timeoutMs: number;
  /** An action writes with SQL of its own, so Tidelock cannot know which rows each write changes. */
  runsOwnWrites?: boolean;
}

/** What the store needs beyond standard SQL. */
export interface StoreSupport {
  /** A query that returns a row if the table exists. */
  tableExists(name: string): Sql;
  /** Takes an exclusive lock on a name, until the transaction ends. */
  lock(query: Query, name: string): Promise<unknown>;
  enableConcurrentReads?(): Promise<void>;
}

/** A connection pool. */
export interface Database {
  /** It is a local file, which a test can copy. */
  readonly isFile: boolean;
  /** After an error, even in a read, its transaction accepts only a rollback. */
  readonly errorAbortsTransaction: boolean;
  /** Absent if it cannot hold the store. */
  readonly storeSupport?: StoreSupport;
  /** Identifies the physical database, whichever URL or role reaches it. */
  readonly id: string;
  /** The schemas that the URL puts first in the search path. */
  readonly searchPath?: string[];
  /** Whether a statement outside any transaction can get a connection while scripts hold theirs to write. */
  readonly canReadDuringWrites: boolean;
  /** False if two pools' transactions cannot see the same snapshot, so that a script may write through only one. */
  readonly sharesSnapshots: boolean;
  /** A cheap query that succeeds only if the database can be read. */
  readonly probeStatement: Sql;
  /** Runs one statement outside any transaction. */
  query: Query;
  /** For each output column of a query: the table and column that it comes from unchanged, and its declared type. */
  columnOrigins?(statement: Sql): Promise<Row[]>;
  openCursor(statement: Sql, signal?: AbortSignal): Promise<DedicatedCursor>;
  begin(options?: BeginOptions): Promise<DriverTransaction>;
  /** Called before the schema is read again. */
  refresh?(): Promise<void>;
  /** Resolves within about a second, even if the server does not answer. */
  close(): Promise<void>;
}

export type DatabaseErrorKind =
  | "unique"
  | "not_null"
  | "check"
  | "foreign_key"
  | "bad_value"
  | "too_complex"
  /** A serialization failure: a row was changed after the transaction's snapshot. */
  | "serialization_failure"
  /** A deadlock or a lock timeout. */
  | "locked"
  | "denied"
  /** A trigger or a function raised it on purpose. */
  | "raised"
  /** The statement names a table or column that no longer exists. */
  | "stale"
  /** The schema needs a feature that the database lacks. The message names only schema objects, so it may be shown. */
  | "unsupported"
  /** The server's own time limit ended the statement or the transaction. */
  | "timed_out"
  /** The server's own limit on memory or temporary files. */
  | "resource_limit"
  | "read_only"
  | "unavailable"
  /** A commit was sent, and no reply came. */
  | "commit_unknown"
  | "other";

/** A driver's error with its kind. The message is the driver's own and may quote rows, so scripts never see it. */
export class DatabaseError extends Error {
  constructor(
    readonly kind: DatabaseErrorKind,
    message: string,
    /** `reason` is a clause in our own words on the database's state or settings, which a script may see. */
    readonly details: { constraint?: string; column?: string; code?: string; at?: number; reason?: string } = {},
  ) {
    super(message);
  }
}

export const noReply = (ms: number): DatabaseError =>
  new DatabaseError("unavailable", `no reply within ${Math.round(ms)} ms`, { reason: "it does not answer" });

export async function inTransaction<T>(
  database: Database,
  work: (query: Query) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  const connection = await database.begin({ signal, isShortLived: true });
  const result = await work((statement) => connection.query(statement, signal)).catch(async (error: unknown) => {
    await connection.rollback();
    throw error;
  });
  await connection.commit(signal);
  return result;
}
