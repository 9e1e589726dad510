import { type ChildProcess, fork } from "node:child_process";
import { abortable, Mutex, within } from "../base/waiting.js";
import { type BeginOptions, type Connection, type Database, DatabaseError, type Fault, type Row } from "./database.js";
import { type Sql, sql } from "./sql.js";
import type { SqliteMode, SqliteReply } from "./sqlite-child.js";

const FAULTS: [RegExp, Fault][] = [
  [/CONSTRAINT_(UNIQUE|PRIMARYKEY|ROWID)/, "unique"],
  [/CONSTRAINT_NOTNULL/, "not_null"],
  [/CONSTRAINT_FOREIGNKEY|: FOREIGN KEY constraint/, "foreign_key"],
  [/CONSTRAINT_DATATYPE|SQLITE_MISMATCH|SQLITE_TOOBIG|: integer overflow/, "bad_value"],
  [/SQLITE_CONSTRAINT/, "check"],
  [/SQLITE_(BUSY|LOCKED)/, "contention"],
  [/SQLITE_READONLY/, "denied"],
  [/SQLITE_(CANTOPEN|IOERR|FULL|CORRUPT|NOTADB)/, "unavailable"],
  [/too large|too many|stack overflow|at most \d+ tables|Recursion limit/, "too_complex"],
];

const MOST_PROCESSES = 16;
const PATIENCE_BEFORE_GROWING_MS = 30;
const IDLE_MS = 60_000;

class SqliteProcess {
  alive = true;
  idleSince = 0;
  /** Until it has answered once, its being busy says nothing about slow queries. */
  warm = false;
  readonly exited: Promise<void>;
  private readonly child: ChildProcess;
  private settle: ((reply: SqliteReply) => void) | undefined;

  constructor(file: string, mode: SqliteMode) {
    this.child = fork(new URL("sqlite-child.js", import.meta.url), [file, mode], {
      serialization: "advanced",
      execArgv: [],
      stdio: ["ignore", "ignore", "inherit", "ipc"],
    });
    this.child.on("message", (reply: SqliteReply) => this.settle?.(reply));
    this.exited = new Promise((resolve) => {
      const ended = () => {
        this.alive = false;
        this.settle?.({ code: "SQLITE_IOERR", message: "the SQLite process ended" });
        resolve();
      };
      this.child.on("exit", ended).on("error", ended);
    });
  }

  async query(statement: Sql, signal?: AbortSignal): Promise<Row[]> {
    signal?.throwIfAborted();
    if (!this.alive) throw new DatabaseError("unavailable", "the SQLite process ended");
    const kill = () => this.child.kill("SIGKILL");
    signal?.addEventListener("abort", kill);
    this.holdOpen(true);
    const reply = await new Promise<SqliteReply>((resolve) => {
      this.settle = resolve;
      this.child.send(statement.compile(() => "?"));
    });
    signal?.removeEventListener("abort", kill);
    if (signal?.aborted) await this.exited;
    this.holdOpen(false);
    this.warm = true;
    signal?.throwIfAborted();
    if ("rows" in reply) return reply.rows;
    const fault = FAULTS.find(([sign]) => sign.test(`${reply.code}: ${reply.message}`))?.[1];
    throw new DatabaseError(fault ?? "other", reply.message);
  }

  /** An idle connection must not keep the program from ending. */
  private holdOpen(hold: boolean): void {
    for (const handle of [this.child, this.child.channel]) hold ? handle?.ref() : handle?.unref();
  }

  async close(): Promise<void> {
    this.alive = false;
    this.holdOpen(true);
    if (this.child.connected) this.child.disconnect();
    await within(2000, this.exited, () => new Error("slow to close")).catch(() => this.child.kill("SIGKILL"));
  }
}

/** A SQLite file, served by as many processes as its slow queries need, and written by one script at a time. */
export class SqliteDatabase implements Database {
  readonly dialect = "sqlite";
  private readonly processes = new Set<SqliteProcess>();
  private readonly idle: SqliteProcess[] = [];
  private readonly waiting: ((process: SqliteProcess) => void)[] = [];
  private readonly writer = new Mutex();
  private growth: NodeJS.Timeout | undefined;
  private handovers = 0;
  private closed = false;

  constructor(
    readonly file: string,
    private readonly mode: SqliteMode,
  ) {}

  /** Without the write-ahead log, one slow reader would hold up every commit. The setting stays with the file. */
  async useWriteAheadLog(): Promise<void> {
    await this.query(sql`PRAGMA journal_mode = WAL`);
  }

  query = async (statement: Sql, signal?: AbortSignal): Promise<Row[]> => {
    const process = await this.acquire(signal);
    try {
      return await process.query(statement, signal);
    } finally {
      this.release(process);
    }
  };

  async begin({ signal, patienceMs }: BeginOptions = {}): Promise<Connection> {
    const impatient = () => new DatabaseError("contention", "another script holds the write lock");
    const unlock = await this.writer.acquire((turn) =>
      abortable(patienceMs ? within(patienceMs, turn, impatient) : turn, signal),
    );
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
      await process.query(sql`BEGIN IMMEDIATE`, signal);
    } catch (error) {
      await end(false);
      throw error;
    }
    return { query: (statement, abort) => process.query(statement, abort), end };
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.growth);
    // One after another, so that the last finds itself alone and folds the log into the file.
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

  /** A process is costly, and quick queries are better off queueing, so only a queue that stands still gets one. */
  private growIfStalled(): void {
    const before = this.handovers;
    this.growth ??= setTimeout(() => {
      this.growth = undefined;
      const all = [...this.processes];
      const isStalled = this.handovers === before && all.filter((process) => !process.warm).length < all.length / 2 + 1;
      if (isStalled && all.length < MOST_PROCESSES) this.waiting.shift()?.(this.spawn());
      if (this.waiting.length) this.growIfStalled();
    }, PATIENCE_BEFORE_GROWING_MS);
  }

  private spawn(): SqliteProcess {
    const process = new SqliteProcess(this.file, this.mode);
    this.processes.add(process);
    return process;
  }

  private release(process: SqliteProcess): void {
    this.handovers++;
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
