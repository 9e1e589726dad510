import type { Sql } from "./sql.js";

export type Row = unknown[];

/** An aborted signal stops the statement in the database, and rejects with the signal's reason. */
export type Query = (statement: Sql, signal?: AbortSignal) => Promise<Row[]>;

/** An open transaction. Statements must come one at a time. */
export interface Connection {
  query: Query;
  /** Commits or rolls back, and gives the connection up. A rollback never rejects. */
  end(commit: boolean): Promise<void>;
}

export interface BeginOptions {
  signal?: AbortSignal;
  /** Gives up on a lock after this long. For a script that holds locks elsewhere, which could deadlock. */
  patienceMs?: number;
  /** Every statement sees the database as it was at the start. SQLite's one writer always does. */
  snapshot?: boolean;
}

export interface Database {
  readonly dialect: "sqlite" | "postgres";
  /** Runs one statement outside any transaction. */
  query: Query;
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
  | "contention"
  | "denied"
  | "unavailable"
  | "other";

/** A driver's error, sorted. Its message is the driver's own, so it never reaches a script. */
export class DatabaseError extends Error {
  constructor(
    readonly fault: Fault,
    message: string,
    readonly subject: { constraint?: string; column?: string } = {},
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
