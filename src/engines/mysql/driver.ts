import { withTimeoutSignal } from "../../base/concurrency.js";
import { once } from "../../base/memo.js";
import {
  type BeginOptions,
  type Database,
  DEFAULT_TIMEOUT_MS,
  type DedicatedCursor,
  type DriverTransaction,
  noReply,
  type OpenOptions,
  type Query,
} from "../../database/database.js";
import { ConnectionPermits } from "../../database/permits.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import { MysqlConnection } from "./connection.js";
import { LookupBatcher } from "./lookup-batcher.js";
import { type Lease, MysqlPool } from "./pool.js";
import type { Server } from "./session.js";
import type { MysqlAddress } from "./url.js";

function leaseFrom(pool: MysqlPool, signal?: AbortSignal): Promise<Lease> {
  if (signal) return pool.lease(signal);
  const timedOut = () => noReply(DEFAULT_TIMEOUT_MS);
  return withTimeoutSignal(DEFAULT_TIMEOUT_MS, timedOut, (until) => pool.lease(until));
}

export class MysqlDatabase implements Database {
  readonly isFile = false;
  readonly errorAbortsTransaction = false;
  readonly sharesSnapshots = false;
  readonly probeStatement = sql`SELECT 1`;
  readonly canReadDuringWrites: boolean;
  readonly query: Query;
  private readonly permits: ConnectionPermits;

  /** `name` is that of the URL's database, as the server spells it. */
  private constructor(
    private readonly pool: MysqlPool,
    readonly options: OpenOptions,
    readonly server: Server,
    readonly id: string,
    readonly name: string,
  ) {
    this.canReadDuringWrites = options.poolSize > 1;
    this.permits = new ConnectionPermits(options.poolSize);
    this.query = new LookupBatcher(
      (statements, signal) => this.using(signal, (connection) => connection.queryBatch(statements, signal)),
      (statement, signal, budget) => this.using(signal, (connection) => connection.query(statement, signal, budget)),
      server.roundTripMs,
    ).query;
  }

  static async open(address: MysqlAddress, options: OpenOptions): Promise<MysqlDatabase> {
    const pool = new MysqlPool(address, options);
    try {
      const lease = await leaseFrom(pool);
      const connection = new MysqlConnection(lease);
      const serverId = lease.server.isMariadb ? "@@hostname, @@port, @@server_id, @@datadir" : "@@server_uuid";
      const [row = []] = await connection.query(raw(`SELECT DATABASE(), ${serverId}`));
      await connection.release();
      return new MysqlDatabase(pool, options, lease.server, row.join("/"), String(row[0]));
    } catch (error) {
      await pool.close();
      throw error;
    }
  }

  async openCursor(statement: Sql, signal?: AbortSignal): Promise<DedicatedCursor> {
    const connection = new MysqlConnection(await leaseFrom(this.pool, signal));
    const releasePermit = this.permits.forCursor();
    const close = once(() => connection.release().finally(releasePermit));
    try {
      return { fetch: (await connection.open(statement, signal)).fetch, close, mayStayOpen: !!releasePermit };
    } catch (error) {
      await close();
      throw error;
    }
  }

  async begin(options: BeginOptions = {}): Promise<DriverTransaction> {
    const { signal, lockTimeoutMs, initialStatements = [] } = options;
    const releasePermit = await this.permits.forTransaction(options);
    const lease = await leaseFrom(this.pool, signal).catch((error: unknown) => {
      releasePermit();
      throw error;
    });
    const connection = new MysqlConnection(lease);
    const { query, control, open } = connection;
    const commit = (until?: AbortSignal) => connection.commit(until).finally(releasePermit);
    const rollback = once(() => connection.release().finally(releasePermit));
    // A trigger or an action's own UPDATE writes rows that Tidelock has not compared with the snapshot. The server must
    // then find the conflicts, or else lock what is read.
    const hasUncheckedWrites = !!(options.runsTriggers || this.options.runsOwnWrites);
    const { detectsWriteConflicts } = lease.server;
    const locksReads = hasUncheckedWrites && !detectsWriteConflicts;
    const settings = {
      innodb_lock_wait_timeout: lockTimeoutMs ? String(Math.ceil(lockTimeoutMs / 1000)) : "DEFAULT",
      ...(detectsWriteConflicts && { innodb_snapshot_isolation: hasUncheckedWrites ? "ON" : "OFF" }),
    };
    try {
      await connection.begin(settings, locksReads, initialStatements, signal);
      return { query, control, open, commit, rollback };
    } catch (error) {
      await rollback();
      throw error;
    }
  }

  close(): Promise<void> {
    return this.pool.close();
  }

  private async using<T>(signal: AbortSignal | undefined, work: (connection: MysqlConnection) => Promise<T>) {
    const connection = new MysqlConnection(await leaseFrom(this.pool, signal));
    try {
      return await work(connection);
    } finally {
      void connection.release();
    }
  }
}
