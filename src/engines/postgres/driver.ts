import { withTimeoutSignal } from "../../base/concurrency.js";
import { ConfigError } from "../../base/errors.js";
import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { DedicatedCursor, OpenOptions, Query, StoreSupport } from "../../database/database.js";
import {
  type BeginOptions,
  type Database,
  DEFAULT_TIMEOUT_MS,
  type DriverTransaction,
  noReply,
} from "../../database/database.js";
import { ConnectionPermits } from "../../database/permits.js";
import { isScriptQuery, quoteName, type Sql, sql, WithSettings } from "../../database/sql.js";
import type { PooledClient } from "./connection.js";
import { EXACT_FLOATS, PostgresConnection } from "./connection.js";
import { toDatabaseError } from "./errors.js";

export interface ClientPool {
  lease(signal: AbortSignal): Promise<PooledClient>;
  close(): Promise<void>;
}

/** Replicas and copies of a cluster share its system identifier, but not the moment at which it was started. */
const IDENTITY = sql`SELECT concat(extract(epoch FROM pg_postmaster_start_time()), '/', current_database()) AS identity`;
const IDLE_MARGIN_MS = 1000;

/** Lets the server end a transaction whose client has vanished, also behind a pooler. A lower limit stays. */
const idleLimitOf = (ms: number) => `SELECT set_config('idle_in_transaction_session_timeout', '${ms}', true)
  WHERE current_setting('idle_in_transaction_session_timeout')::interval NOT BETWEEN '1ms' AND '${ms}ms'`;

export class PostgresDatabase implements Database {
  readonly isFile = false;
  readonly errorAbortsTransaction = true;
  readonly storeSupport: StoreSupport = {
    tableExists: (name) => sql`SELECT 1 FROM pg_tables WHERE tablename = ${name} AND schemaname = current_schema()`,
    lock: (query, name) => query(sql`SELECT pg_advisory_xact_lock(hashtext(${name}))`),
  };

  readonly probeStatement = sql`SELECT 1`;
  id = "";
  readonly canReadDuringWrites: boolean;
  readonly sharesSnapshots = true;
  private readonly permits: ConnectionPermits;
  private readonly limitIdleTime: string;

  constructor(
    private readonly source: ClientPool,
    { poolSize, timeoutMs }: OpenOptions,
    readonly searchPath?: string[],
  ) {
    this.limitIdleTime = idleLimitOf(Math.min(2 ** 31 - 1, timeoutMs + IDLE_MARGIN_MS));
    this.canReadDuringWrites = poolSize > 1;
    this.permits = new ConnectionPermits(poolSize);
  }

  async connect(): Promise<void> {
    this.id = String((await this.query(IDENTITY))[0]?.[0]);
    if (!this.searchPath) return;
    const known = (await this.query(sql`SELECT nspname::text FROM pg_namespace`)).flat();
    if (!this.searchPath.some((name) => known.includes(name)))
      throw new ConfigError(
        `The URL names the schema ${quote(this.searchPath.join(", "))}, which the database does not have.`,
      );
  }

  query: Query = async (statement, signal, budget) => {
    const connection = await this.checkOut(signal);
    const isConfined = isScriptQuery(statement);
    const needsTransaction = isConfined || statement instanceof WithSettings || connection.client.roundsFloats;
    try {
      if (isConfined) await connection.beginReading(signal);
      else if (needsTransaction) await connection.control(["BEGIN", EXACT_FLOATS], signal);
      return await connection.query(statement, signal, budget);
    } finally {
      // The rows need not wait for it: the connection goes back to the pool only once it has rolled back.
      if (needsTransaction) void connection.rollback();
      else connection.release();
    }
  };

  async openCursor(statement: Sql, signal?: AbortSignal): Promise<DedicatedCursor> {
    const connection = await this.checkOut(signal);
    const releasePermit = this.permits.forCursor();
    const close = once(() => connection.rollback().finally(releasePermit));
    try {
      await connection.beginReading(signal);
      return { fetch: (await connection.open(statement, signal)).fetch, close, mayStayOpen: !!releasePermit };
    } catch (error) {
      await close();
      throw error;
    }
  }

  async begin(options: BeginOptions = {}): Promise<DriverTransaction> {
    const { signal, lockTimeoutMs, snapshot, shareSnapshot, initialStatements = [] } = options;
    const releasePermit = await this.permits.forTransaction(options);
    const connection = await this.checkOut(signal, true).catch((error: unknown) => {
      releasePermit();
      throw error;
    });
    const { query, control, open } = connection;
    const commit = (until?: AbortSignal) => connection.commit(until).finally(releasePermit);
    const rollback = () => connection.rollback().finally(releasePermit);
    const start = [`BEGIN ISOLATION LEVEL ${snapshot ? "REPEATABLE READ" : "READ COMMITTED"}`];
    if (typeof snapshot === "string") start.push(`SET TRANSACTION SNAPSHOT '${snapshot}'`);
    // This query also takes the snapshot, which `BEGIN` does not.
    start.push(this.limitIdleTime, EXACT_FLOATS);
    if (lockTimeoutMs) start.push(`SET LOCAL lock_timeout = ${Math.round(lockTimeoutMs)}`);
    if (this.searchPath) {
      const first = this.searchPath.map((name) => quoteName(name)).join();
      start.push(
        `SELECT set_config('search_path', E'${first.replace(/['\\]/g, "\\$&")},' || current_setting('search_path'), true)`,
      );
    }
    try {
      await control(shareSnapshot ? start : [...start, ...initialStatements], signal);
      if (!shareSnapshot) return { query, control, open, commit, rollback };
      const [[shared] = []] = await query(sql`SELECT pg_export_snapshot()`, signal);
      await control(initialStatements, signal);
      return { query, control, open, commit, rollback, snapshot: String(shared) };
    } catch (error) {
      await rollback();
      throw error;
    }
  }

  close(): Promise<void> {
    return this.source.close();
  }

  private async checkOut(signal?: AbortSignal, mayHoldLocks = false): Promise<PostgresConnection> {
    const lease = (until: AbortSignal) => this.source.lease(until);
    try {
      const client = await (signal
        ? lease(signal)
        : withTimeoutSignal(DEFAULT_TIMEOUT_MS, () => noReply(DEFAULT_TIMEOUT_MS), lease));
      return new PostgresConnection(client, mayHoldLocks);
    } catch (error) {
      throw signal?.aborted ? signal.reason : toDatabaseError(error);
    }
  }
}
