import { abortable, within } from "../base/waiting.js";
import type { Sql } from "./sql.js";

export type Row = unknown[];

/** An aborted signal stops the statement in the database, and rejects with the signal's reason. */
export type Query = (statement: Sql, signal?: AbortSignal) => Promise<Row[]>;

/** The rows of one query, as they were when it began. */
export interface Cursor {
  /** Gives fewer than `count` only at the end. */
  fetch(count: number): Promise<Row[]>;
  /** Never rejects. */
  close(): Promise<void>;
}

/** A cursor on a connection of its own. */
export interface LoneCursor extends Cursor {
  /** False when connections are scarce, so it must be read to its end or closed at once. */
  mayStayOpen: boolean;
}

/** An open transaction. Statements must come one at a time. */
export interface Connection {
  query: Query;
  /** Runs statements that take no values and give no rows, in one round trip. */
  control(statements: string[], signal?: AbortSignal): Promise<void>;
  /** Nothing may be written while the cursor is open. */
  open(statement: Sql, signal?: AbortSignal): Promise<Cursor>;
  /** With `shareSnapshot`, the name by which another transaction can see what this one sees. */
  readonly snapshot?: string;
  /** Commits or rolls back, and gives the connection up. A rollback never rejects. */
  end(commit: boolean): Promise<void>;
}

export interface BeginOptions {
  signal?: AbortSignal;
  /** Gives up on a lock after this long. For a script that holds locks elsewhere, which could deadlock. */
  patienceMs?: number;
  /**
   * Every statement sees the database as it was at the start, or as the transaction with this snapshot sees it.
   * SQLite's one writer always does.
   */
  snapshot?: true | string;
  shareSnapshot?: boolean;
  /** It runs no script, so it may take a connection that is kept for single statements. */
  isBrief?: boolean;
  /** Control statements to begin with. */
  opening?: string[];
}

/** How a transaction waits for its turn to begin. */
export const patiently =
  ({ signal, patienceMs }: BeginOptions) =>
  (turn: Promise<void>): Promise<void> => {
    const impatient = () => new DatabaseError("locked", "other scripts are writing");
    return abortable(patienceMs ? within(patienceMs, turn, impatient) : turn, signal);
  };

export interface Database {
  readonly dialect: "sqlite" | "postgres";
  /** The same for all that reach one database, by whatever URL or role. */
  readonly identity: string;
  /** The PostgreSQL schemas that its URL puts first. */
  readonly searchPath?: string[];
  /** Whether a statement outside any transaction finds a connection while scripts write. */
  readonly readsBesideWriters: boolean;
  /** Runs one statement outside any transaction. */
  query: Query;
  /** For each column of a query, the table and column that it shows unchanged, and their type. */
  origins?(statement: Sql): Promise<Row[]>;
  browse(statement: Sql, signal?: AbortSignal): Promise<LoneCursor>;
  begin(options?: BeginOptions): Promise<Connection>;
  close(): Promise<void>;
}

export type Fault =
  | "unique"
  | "not_null"
  | "check"
  | "foreign_key"
  | "bad_value"
  | "too_complex"
  /** A row was changed after the transaction's snapshot. */
  | "overtaken"
  /** A deadlock, or a lock that was not had in time. */
  | "locked"
  | "denied"
  /** A trigger or a function raised it on purpose. */
  | "raised"
  /** The statement names what the schema no longer has. */
  | "stale"
  /** The schema needs what the database cannot do now. The message names only objects of the schema. */
  | "unsupported"
  | "unavailable"
  | "other";

/** A driver's error, sorted. Its message is the driver's own, so it never reaches a script. */
export class DatabaseError extends Error {
  constructor(
    readonly fault: Fault,
    message: string,
    readonly subject: { constraint?: string; column?: string; code?: string; at?: number } = {},
  ) {
    super(message);
  }
}

export async function inTransaction<T>(database: Database, work: (query: Query) => Promise<T>): Promise<T> {
  const connection = await database.begin();
  let result: T;
  try {
    result = await work(connection.query);
  } catch (error) {
    await connection.end(false);
    throw error;
  }
  await connection.end(true);
  return result;
}
