// Runs the store's statements, each with a time limit, and reports failures as an outage of the store.

import { withTimeoutSignal } from "../base/concurrency.js";
import { LostReplyError, TransientError } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { type Database, DatabaseError, inTransaction, noReply, type Query, type Row } from "../database/database.js";
import { type Access, DatabaseMonitor } from "../database/monitor.js";
import { type Sql, sql } from "../database/sql.js";

const [MIN_TIMEOUT_MS, MAX_TIMEOUT_MS] = [1000, 5000];
/** For listing and deleting runs, which no script waits for. */
export const MAINTENANCE_TIMEOUT_MS = 60_000;

export class StoreClient {
  readonly monitor: DatabaseMonitor;
  private readonly timeoutMs: number;

  /** A statement gets half of a script's time, so that one silent connection does not use all of it. */
  constructor(
    readonly database: Database,
    logger: Logger,
    scriptTimeoutMs: number,
  ) {
    this.monitor = new DatabaseMonitor(
      "store",
      database,
      logger,
      sql`SELECT 1 FROM tidelock_runs, tidelock_approvals, tidelock_values LIMIT 0`,
    );
    this.timeoutMs = Math.max(MIN_TIMEOUT_MS, Math.min(MAX_TIMEOUT_MS, scriptTimeoutMs / 2));
  }

  query = (statement: Sql, timeoutMs?: number): Promise<Row[]> =>
    this.run("read", (signal) => this.database.query(statement, signal), { timeoutMs });

  transaction<T>(work: (query: Query) => Promise<T>, timeoutMs?: number): Promise<T> {
    return this.run("write", (signal) => inTransaction(this.database, work, signal), { timeoutMs });
  }

  write = (statement: Sql, timeoutMs?: number): Promise<Row[]> =>
    this.transaction((query) => query(statement), timeoutMs);

  async run<T>(
    access: Access,
    work: (signal: AbortSignal) => Promise<T>,
    {
      timeoutMs = this.timeoutMs,
      signal,
      isScriptCommit,
    }: { timeoutMs?: number; signal?: AbortSignal; isScriptCommit?: boolean } = {},
  ): Promise<T> {
    try {
      const result = await withTimeoutSignal(timeoutMs, () => noReply(timeoutMs), work, signal);
      this.monitor.succeeded(access);
      return result;
    } catch (error) {
      if (!(error instanceof DatabaseError)) throw error;
      // The store's statements are fixed, so any error means that it cannot be used.
      this.monitor.failed(new DatabaseError("unavailable", error.message, error.details), access);
      if (isScriptCommit && error.kind === "commit_unknown")
        throw new LostReplyError("unavailable", "The store did not confirm the commit.");
      const reason = error.details.reason ?? (error.kind === "locked" ? "it is locked" : undefined);
      throw new TransientError("unavailable", `The store cannot be ${reason ? `used: ${reason}` : "reached"}.`);
    }
  }
}
