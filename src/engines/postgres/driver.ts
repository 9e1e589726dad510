import { abortable, Semaphore } from "../../base/concurrency.js";
import { ConfigError } from "../../base/errors.js";
import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { DedicatedCursor, StoreSupport } from "../../database/database.js";
import { type BeginOptions, type Connection, type Database, type Row, waitToBegin } from "../../database/database.js";
import { quoteName, type Sql, scriptQueryIn, sql, WithSettings } from "../../database/sql.js";
import type { PooledClient } from "./connection.js";
import { PostgresConnection, toDatabaseError } from "./connection.js";

export interface ClientPool {
  lease(): Promise<PooledClient>;
  close(): Promise<void>;
}

const ignore = () => {};

/** Replicas and copies of a cluster share its system identifier, but not the moment at which it was started. */
const IDENTITY = sql`SELECT concat(extract(epoch FROM pg_postmaster_start_time()), '/', current_database()) AS identity`;

export class PostgresDatabase implements Database {
  readonly isFile = false;
  readonly errorAbortsTransaction = true;
  readonly storeSupport: StoreSupport = {
    tableExists: (name) => sql`SELECT 1 FROM pg_tables WHERE tablename = ${name} AND schemaname = current_schema()`,
    lock: (query, name) => query(sql`SELECT pg_advisory_xact_lock(hashtext(${name}))`),
  };

  identity = "";
  readonly canReadDuringWrites: boolean;
  /** The connections that may be held while a script runs Lua or waits. The rest are kept for single statements. */
  private readonly longLived: Semaphore;

  constructor(
    private readonly source: ClientPool,
    private readonly poolSize: number,
    readonly searchPath?: string[],
  ) {
    this.canReadDuringWrites = poolSize > 1;
    this.longLived = new Semaphore(Math.max(1, poolSize - Math.ceil(poolSize / 5)));
  }

  async connect(): Promise<void> {
    this.identity = String((await this.query(IDENTITY))[0]?.[0]);
    if (!this.searchPath) return;
    const known = (await this.query(sql`SELECT nspname::text FROM pg_namespace`)).flat();
    if (!this.searchPath.some((name) => known.includes(name)))
      throw new ConfigError(
        `The URL names the schema ${quote(this.searchPath.join(", "))}, which the database does not have.`,
      );
  }

  query = async (statement: Sql, signal?: AbortSignal): Promise<Row[]> => {
    const connection = await this.checkOut(signal);
    const isScriptQuery = !!scriptQueryIn(statement);
    const needsTransaction = isScriptQuery || statement instanceof WithSettings;
    try {
      if (isScriptQuery) await connection.beginReading(signal);
      else if (needsTransaction) await connection.control(["BEGIN"], signal);
      return await connection.query(statement, signal);
    } finally {
      // The rows need not wait for it: the connection goes back to the pool only once it has rolled back.
      if (needsTransaction) void connection.end(false);
      else connection.release();
    }
  };

  async openCursor(statement: Sql, signal?: AbortSignal): Promise<DedicatedCursor> {
    const connection = await this.checkOut(signal);
    const releasePermit = this.longLived.tryAcquire(Math.ceil(this.poolSize / 2));
    const close = once(() => connection.end(false).finally(releasePermit));
    try {
      await connection.beginReading(signal);
      return { fetch: (await connection.open(statement, signal)).fetch, close, mayStayOpen: !!releasePermit };
    } catch (error) {
      await close();
      throw error;
    }
  }

  async begin(options: BeginOptions = {}): Promise<Connection> {
    const { signal, lockTimeoutMs, snapshot, shareSnapshot, initialStatements = [] } = options;
    const releasePermit = options.isShortLived ? ignore : await this.longLived.acquire(waitToBegin(options));
    const connection = await this.checkOut(signal).catch((error: unknown) => {
      releasePermit();
      throw error;
    });
    const { query, control, open } = connection;
    const end = (commit: boolean) => connection.end(commit).finally(releasePermit);
    const start = [`BEGIN ISOLATION LEVEL ${snapshot ? "REPEATABLE READ" : "READ COMMITTED"}`];
    // A snapshot is taken by the first query, and not by `BEGIN`.
    if (snapshot) start.push(snapshot === true ? "SELECT" : `SET TRANSACTION SNAPSHOT '${snapshot}'`);
    if (lockTimeoutMs) start.push(`SET LOCAL lock_timeout = ${Math.round(lockTimeoutMs)}`);
    if (this.searchPath) {
      const first = this.searchPath.map((name) => quoteName(name)).join();
      start.push(
        `SELECT set_config('search_path', E'${first.replace(/['\\]/g, "\\$&")},' || current_setting('search_path'), true)`,
      );
    }
    try {
      await control(shareSnapshot ? start : [...start, ...initialStatements], signal);
      if (!shareSnapshot) return { query, control, open, end };
      const [[shared] = []] = await query(sql`SELECT pg_export_snapshot()`, signal);
      await control(initialStatements, signal);
      return { query, control, open, end, snapshot: String(shared) };
    } catch (error) {
      await end(false);
      throw error;
    }
  }

  close(): Promise<void> {
    return this.source.close();
  }

  private async checkOut(signal?: AbortSignal): Promise<PostgresConnection> {
    const leasing = this.source.lease();
    try {
      return new PostgresConnection(await abortable(leasing, signal));
    } catch (error) {
      leasing.then((lease) => lease.release(false)).catch(ignore);
      throw signal?.aborted ? signal.reason : toDatabaseError(error);
    }
  }
}
