import { statSync } from "node:fs";
import { abortable, Mutex, Semaphore, withTimeoutSignal } from "../../base/concurrency.js";
import { messageOf } from "../../base/errors.js";
import { once } from "../../base/memo.js";
import {
  type BeginOptions,
  type Database,
  DatabaseError,
  type DedicatedCursor,
  type DriverTransaction,
  noReply,
  type OpenMode,
  type Query,
  ROLLBACK_TIMEOUT_MS,
  type Row,
  type StoreSupport,
  waitToBegin,
} from "../../database/database.js";
import { isKeyLookup, type Sql, sql } from "../../database/sql.js";
import { LookupBatcher } from "./lookup-batcher.js";
import type { SqliteProcess } from "./process.js";
import { MAX_PROCESSES, ProcessPool } from "./process-pool.js";

/** Identifies a file, whatever path leads to it. Undefined if there is none. */
function inodeOf(path: string): string | undefined {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  return stats && `${stats.dev} ${stats.ino}`;
}

const unusable = (reason: string) => new DatabaseError("unavailable", reason, { reason });

/** A SQLite file, served by a pool of child processes. One script writes at a time. */
export class SqliteDatabase implements Database {
  readonly isFile = true;
  readonly errorAbortsTransaction = false;
  readonly sharesSnapshots = false;
  readonly storeSupport: StoreSupport = {
    tableExists: (name) => sql`SELECT 1 FROM sqlite_master WHERE name = ${name}`,
    // A write transaction already excludes every other.
    lock: async () => {},
    enableConcurrentReads: () => this.useWriteAheadLog(),
  };
  readonly canReadDuringWrites = true;
  readonly probeStatement = sql`SELECT 1 FROM sqlite_master LIMIT 1`;
  private pool: ProcessPool;
  private readonly writer = new Mutex();
  private readonly openCursors = new Semaphore(MAX_PROCESSES / 4);
  /** The file that the pool has open. */
  private inode: string | undefined;
  private reopening: Promise<void> | undefined;
  private usesWriteAheadLog = false;

  constructor(
    readonly id: string,
    private readonly mode: OpenMode,
  ) {
    this.pool = new ProcessPool(id, mode);
  }

  /** Without WAL mode one slow reader would block every commit. The mode is stored in the file. */
  async useWriteAheadLog(): Promise<void> {
    await this.query(sql`PRAGMA journal_mode = WAL`);
    this.usesWriteAheadLog = true;
  }

  private readonly queryAlone: Query = (statement, signal, budget) =>
    this.using(signal, (process) => process.query(statement, signal, budget));

  private readonly lookupBatcher = new LookupBatcher(
    (statements, signal) => this.using(signal, (process) => process.queryAll(statements, signal)),
    this.queryAlone,
  );

  query: Query = (statement, signal, budget) =>
    isKeyLookup(statement)
      ? this.lookupBatcher.query(statement, signal, budget)
      : this.queryAlone(statement, signal, budget);

  columnOrigins(statement: Sql): Promise<Row[]> {
    return this.using(undefined, (process) => process.origins(statement));
  }

  async openCursor(statement: Sql, signal?: AbortSignal): Promise<DedicatedCursor> {
    const { process, release } = await this.acquire(signal);
    const cursor = await process.open(statement, signal).catch((error: unknown) => {
      release();
      throw error;
    });
    const releasePermit = this.openCursors.tryAcquire();
    const close = once(async () => {
      await cursor.close();
      release();
      releasePermit?.();
    });
    return { fetch: cursor.fetch, close, mayStayOpen: !!releasePermit };
  }

  async begin(options: BeginOptions = {}): Promise<DriverTransaction> {
    const { signal, initialStatements = [] } = options;
    const unlock = await this.writer.acquire(waitToBegin(options));
    const { process, release } = await this.acquire(signal).catch((error: unknown) => {
      unlock();
      throw error;
    });
    const { inode } = this;
    const finish = once(() => {
      release();
      unlock();
    });
    const rollback = async () => {
      const late = () => noReply(ROLLBACK_TIMEOUT_MS);
      await withTimeoutSignal(ROLLBACK_TIMEOUT_MS, late, (own) => process.query(sql`ROLLBACK`, own)).catch(() => {});
      finish();
    };
    const commit = async (until?: AbortSignal) => {
      let wasSent = false;
      try {
        if (inodeOf(this.id) !== inode) throw unusable("its file was replaced during the script");
        wasSent = process.alive && !until?.aborted;
        await process.query(sql`COMMIT`, until);
        if (inodeOf(this.id) !== inode)
          throw new DatabaseError("commit_unknown", "the file was replaced during the commit");
        finish();
      } catch (error) {
        const isRefused =
          error instanceof DatabaseError &&
          error.kind !== "commit_unknown" &&
          !error.details.code?.startsWith("SQLITE_IOERR");
        await rollback();
        throw wasSent && !isRefused ? new DatabaseError("commit_unknown", messageOf(error)) : error;
      }
    };
    await process.control(["BEGIN IMMEDIATE", ...initialStatements], signal).catch(async (error: unknown) => {
      await rollback();
      throw error;
    });
    return { query: process.query, control: process.control, open: process.open, commit, rollback };
  }

  /** A file that was overwritten in place keeps its inode, so a reload also drops the cached pages. */
  async refresh(): Promise<void> {
    if (inodeOf(this.id) === this.inode) await this.pool.closeIdle();
  }

  async close(): Promise<void> {
    await this.reopening?.catch(() => {});
    await this.closePool();
  }

  private async using<T>(signal: AbortSignal | undefined, work: (process: SqliteProcess) => Promise<T>): Promise<T> {
    const { process, release } = await this.acquire(signal);
    return work(process).finally(release);
  }

  private async acquire(signal?: AbortSignal): Promise<{ process: SqliteProcess; release(): void }> {
    const inode = inodeOf(this.id);
    this.inode ??= inode;
    if (inode !== this.inode) {
      this.reopening ??= this.reopen(inode).finally(() => {
        this.reopening = undefined;
      });
    }
    if (this.reopening) await abortable(this.reopening, signal);
    const { pool } = this;
    const process = await pool.acquire(signal);
    return { process, release: () => pool.release(process) };
  }

  private async closePool(): Promise<void> {
    // SQLite would apply the old file's WAL to the new file, and damage it.
    if (inodeOf(this.id) !== this.inode)
      await this.pool
        .takeIdle()
        ?.query(sql`PRAGMA wal_checkpoint(TRUNCATE)`)
        .catch(() => {});
    await this.pool.close();
  }

  /** Switches to the file that is now at the path. Open connections would go on using the old one. */
  private async reopen(inode: string | undefined): Promise<void> {
    if (!inode) throw unusable("its file no longer exists");
    await this.closePool();
    if (statSync(`${this.id}-wal`, { throwIfNoEntry: false })?.size)
      throw unusable("its file was replaced, and the -wal file beside it may belong to the old one");
    [this.pool, this.inode] = [new ProcessPool(this.id, this.mode), inode];
    if (!this.usesWriteAheadLog) return;
    const process = await this.pool.acquire();
    await process.query(sql`PRAGMA journal_mode = WAL`).finally(() => this.pool.release(process));
  }
}
