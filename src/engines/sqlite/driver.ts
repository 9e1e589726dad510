import { abortable, Mutex, Semaphore } from "../../base/concurrency.js";
import { once } from "../../base/memo.js";
import type { DedicatedCursor, OpenMode, StoreSupport } from "../../database/database.js";
import {
  type BeginOptions,
  type Connection,
  type Database,
  DatabaseError,
  type Row,
  waitToBegin,
} from "../../database/database.js";
import { isKeyLookup, type Sql, sql } from "../../database/sql.js";
import { LookupBatcher } from "./lookup-batcher.js";
import { SqliteProcess } from "./process.js";

const MAX_PROCESSES = 16;
const GROW_AFTER_MS = 30;
const START_MS = 3000;
const IDLE_MS = 60_000;

/**
 * A SQLite file, served by a pool of child processes that grows while queries are slow. One script writes at a time.
 */
export class SqliteDatabase implements Database {
  readonly isFile = true;
  readonly errorAbortsTransaction = false;
  readonly storeSupport: StoreSupport = {
    tableExists: (name) => sql`SELECT 1 FROM sqlite_master WHERE name = ${name}`,
    // A write transaction already excludes every other.
    lock: async () => {},
    enableConcurrentReads: () => this.useWriteAheadLog(),
  };
  readonly canReadDuringWrites = true;
  private readonly processes = new Set<SqliteProcess>();
  private readonly idle: SqliteProcess[] = [];
  private readonly waiting: ((process: SqliteProcess) => void)[] = [];
  private readonly writer = new Mutex();
  private readonly openCursors = new Semaphore(MAX_PROCESSES / 4);
  private growth: NodeJS.Timeout | undefined;
  private releases = 0;
  private closed = false;

  constructor(
    readonly file: string,
    private readonly mode: OpenMode,
  ) {}

  get identity(): string {
    return this.file;
  }

  /** Without WAL mode one slow reader would block every commit. The mode is stored in the file. */
  async useWriteAheadLog(): Promise<void> {
    await this.query(sql`PRAGMA journal_mode = WAL`);
  }

  private readonly queryAlone = (statement: Sql, signal?: AbortSignal) =>
    this.using(signal, (process) => process.query(statement, signal));

  private readonly lookupBatcher = new LookupBatcher(
    // A process that is still starting gets a longer timeout.
    (statements, signal) =>
      this.using(signal, (process) =>
        process.queryAll(statements, process.warm ? signal : AbortSignal.timeout(START_MS)),
      ),
    this.queryAlone,
  );

  query = (statement: Sql, signal?: AbortSignal): Promise<Row[]> =>
    isKeyLookup(statement) ? this.lookupBatcher.query(statement, signal) : this.queryAlone(statement, signal);

  private async using<T>(signal: AbortSignal | undefined, work: (process: SqliteProcess) => Promise<T>): Promise<T> {
    const process = await this.acquire(signal);
    try {
      return await work(process);
    } finally {
      this.release(process);
    }
  }

  async columnOrigins(statement: Sql): Promise<Row[]> {
    const process = await this.acquire();
    return process.origins(statement).finally(() => this.release(process));
  }

  async openCursor(statement: Sql, signal?: AbortSignal): Promise<DedicatedCursor> {
    const process = await this.acquire(signal);
    const cursor = await process.open(statement, signal).catch((error: unknown) => {
      this.release(process);
      throw error;
    });
    const releasePermit = this.openCursors.tryAcquire();
    const close = once(async () => {
      await cursor.close();
      this.release(process);
      releasePermit?.();
    });
    return { fetch: cursor.fetch, close, mayStayOpen: !!releasePermit };
  }

  async begin(options: BeginOptions = {}): Promise<Connection> {
    const { signal, initialStatements = [] } = options;
    const unlock = await this.writer.acquire(waitToBegin(options));
    const process = await this.acquire(signal).catch((error: unknown) => {
      unlock();
      throw error;
    });
    const end = async (commit: boolean) => {
      let committed = false;
      try {
        if (commit) await process.query(sql`COMMIT`);
        committed = commit;
      } finally {
        if (!committed) await process.query(sql`ROLLBACK`).catch(() => {});
        this.release(process);
        unlock();
      }
    };
    try {
      await process.control(["BEGIN IMMEDIATE", ...initialStatements], signal);
    } catch (error) {
      await end(false);
      throw error;
    }
    return { query: process.query, control: process.control, open: process.open, end };
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.growth);
    // One at a time, so that the last connection checkpoints the WAL into the file.
    for (const process of this.processes) await process.close();
  }

  private async acquire(signal?: AbortSignal): Promise<SqliteProcess> {
    if (this.closed) throw new DatabaseError("unavailable", "the database is closed");
    for (let process = this.idle.pop(); process; process = this.idle.pop()) {
      if (process.alive) return process;
      this.processes.delete(process);
    }
    if (this.processes.size === 0) return this.spawn();
    const turn = new Promise<SqliteProcess>((resolve) => this.waiting.push(resolve));
    this.growIfStalled();
    return abortable(turn, signal).catch((error: unknown) => {
      void turn.then((process) => this.release(process));
      throw error;
    });
  }

  /** A process is expensive and fast queries can queue, so start another only when the queue has not moved. */
  private growIfStalled(): void {
    const before = this.releases;
    this.growth ??= setTimeout(() => {
      this.growth = undefined;
      const all = [...this.processes];
      const isStalled = this.releases === before && all.filter((process) => !process.warm).length < all.length / 2 + 1;
      if (isStalled && all.length < MAX_PROCESSES) this.waiting.shift()?.(this.spawn());
      if (this.waiting.length) this.growIfStalled();
    }, GROW_AFTER_MS);
  }

  private spawn(): SqliteProcess {
    const process = new SqliteProcess(this.file, this.mode);
    this.processes.add(process);
    return process;
  }

  private release(process: SqliteProcess): void {
    this.releases++;
    if (!process.alive) this.processes.delete(process);
    const next = this.waiting.shift();
    if (next) next(process.alive || this.closed ? process : this.spawn());
    else if (process.alive) {
      process.idleSince = Date.now();
      this.idle.push(process);
    }
    const oldest = this.idle[0];
    if (oldest && Date.now() - oldest.idleSince > IDLE_MS) {
      this.idle.shift();
      this.processes.delete(oldest);
      void oldest.close();
    }
  }
}
