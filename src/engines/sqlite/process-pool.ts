import { abortable } from "../../base/concurrency.js";
import { DatabaseError, type OpenMode } from "../../database/database.js";
import { SqliteProcess } from "./process.js";

export const MAX_PROCESSES = 16;
const GROW_AFTER_MS = 30;
const IDLE_MS = 60_000;

/** The child processes that serve one SQLite file. The pool grows while queries are slow. */
export class ProcessPool {
  private readonly processes = new Set<SqliteProcess>();
  private readonly idle: SqliteProcess[] = [];
  private readonly waiting: ((process: SqliteProcess) => void)[] = [];
  private growth: NodeJS.Timeout | undefined;
  private releases = 0;
  private closed = false;

  constructor(
    private readonly file: string,
    private readonly mode: OpenMode,
  ) {}

  async acquire(signal?: AbortSignal): Promise<SqliteProcess> {
    if (this.closed) throw new DatabaseError("unavailable", "the database is closed");
    const idle = this.takeIdle();
    if (idle) return idle;
    if (this.processes.size === 0) return this.spawn();
    const turn = new Promise<SqliteProcess>((resolve) => this.waiting.push(resolve));
    this.growIfStalled();
    return abortable(turn, signal).catch((error: unknown) => {
      void turn.then((process) => this.release(process));
      throw error;
    });
  }

  takeIdle(): SqliteProcess | undefined {
    for (let process = this.idle.pop(); process; process = this.idle.pop()) {
      if (process.alive) return process;
      this.processes.delete(process);
    }
    return undefined;
  }

  release(process: SqliteProcess): void {
    this.releases++;
    if (!process.alive) this.processes.delete(process);
    const next = this.waiting.shift();
    if (next) next(process.alive || this.closed ? process : this.spawn());
    else if (process.alive) {
      process.idleSince = Date.now();
      this.idle.push(process);
    }
    const oldest = this.idle[0];
    // One stays, since only an open connection can empty the WAL of a file that was replaced.
    if (oldest && this.idle.length > 1 && Date.now() - oldest.idleSince > IDLE_MS) {
      this.idle.shift();
      this.processes.delete(oldest);
      void oldest.close();
    }
  }

  /** Closes the idle processes, and with them their page caches. */
  async closeIdle(): Promise<void> {
    const idle = this.idle.splice(0);
    for (const process of idle) this.processes.delete(process);
    for (const process of idle) await process.close();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.growth);
    // The last one closes alone, so that it checkpoints the WAL into the file.
    const [last, ...others] = this.processes;
    await Promise.all(others.map((process) => process.close()));
    await last?.close();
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
}
