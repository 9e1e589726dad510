import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { abortable, withTimeout, withTimeoutSignal } from "../../base/concurrency.js";
import { ConfigError } from "../../base/errors.js";
import { stringifyJson } from "../../base/json.js";
import { MemoryBudget } from "../../base/memory.js";
import type { Cursor, OpenMode, Query } from "../../database/database.js";
import {
  DatabaseError,
  type DatabaseErrorKind,
  DEFAULT_BUDGET_MB,
  DEFAULT_TIMEOUT_MS,
  noReply,
  type Row,
} from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import { isScriptQuery, ownStatementIn } from "../../database/sql.js";
import type { SqliteReply, SqliteRequest } from "./child.js";

const CLOSE_WAIT_MS = 1000;

const ERROR_KINDS: [RegExp, DatabaseErrorKind, reason?: string][] = [
  [/CONSTRAINT_(UNIQUE|PRIMARYKEY|ROWID)/, "unique"],
  [/CONSTRAINT_NOTNULL/, "not_null"],
  [/CONSTRAINT_FOREIGNKEY|: FOREIGN KEY constraint/, "foreign_key"],
  [/CONSTRAINT_DATATYPE|SQLITE_MISMATCH|SQLITE_TOOBIG|: integer overflow/, "bad_value"],
  [/SQLITE_CONSTRAINT_TRIGGER/, "raised"],
  [/SQLITE_CONSTRAINT/, "check"],
  [/SQLITE_(BUSY|LOCKED)/, "locked"],
  [/SQLITE_AUTH/, "denied"],
  [/SQLITE_READONLY_DBMOVED/, "unavailable", "its file was moved or replaced"],
  [/SQLITE_READONLY/, "read_only", "its file or folder is read-only"],
  [/SQLITE_FULL/, "unavailable", "its disk is full"],
  [/SQLITE_(CORRUPT|NOTADB)/, "unavailable", "its file is damaged"],
  [/SQLITE_CANTOPEN/, "unavailable", "its file cannot be opened"],
  [/SQLITE_IOERR/, "unavailable"],
  [/too large|too many|stack overflow|at most \d+ tables|Recursion limit/, "too_complex"],
  [/: no such (column|table)|has no column named|SQLITE_SCHEMA/, "stale"],
  [
    /: (no such|unknown) (collation|function|module|tokenizer)|: foreign key mismatch|: no query solution/,
    "unsupported",
  ],
  [/: malformed JSON|: bad JSON path|: fts5: /, "bad_value"],
];

/** An application's value as SQLite takes it. */
function asStorable(value: unknown): unknown {
  if (value instanceof Date) return value.toISOString();
  if (typeof value === "boolean") return Number(value);
  return typeof value === "object" && value !== null && !(value instanceof Uint8Array)
    ? stringifyJson(value)
    : (value ?? null);
}

/** The parent's handle on one SQLite child process. */
export class SqliteProcess {
  alive = true;
  idleSince = 0;
  /** False while it starts, when being busy does not mean that a query is slow. */
  warm = false;
  readonly exited: Promise<void>;
  private readonly started: Promise<void>;
  private readonly child: ChildProcess;
  private cursors = 0;
  private settle: ((reply: SqliteReply) => void) | undefined;

  constructor(file: string, mode: OpenMode) {
    // A value can be measured only once it is read, so the heap must hold SQLite's largest, whatever NODE_OPTIONS says.
    const args = ["--max-old-space-size=3072", fileURLToPath(new URL("child.js", import.meta.url)), file, mode];
    this.child = spawn(process.execPath, args, {
      serialization: "advanced",
      windowsHide: true,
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
    this.started = Promise.race([once(this.child, "message"), this.exited]).then(
      () => {
        this.warm = true;
      },
      () => {},
    );
  }

  query: Query = async (statement, signal, budget) => {
    const [own, isReadOnly] = [ownStatementIn(statement)?.query, isScriptQuery(statement)];
    if (!own) return this.request({ do: "query", ...statement.compile(() => "?"), isReadOnly }, signal, budget);
    const params = own.values.map(asStorable);
    const [[rowCount, ...names] = [], ...lists] = await this.request(
      { do: "own", text: own.text, params, isReadOnly },
      signal,
      budget,
    );
    const rows = own.rowMode
      ? lists
      : lists.map((list) => Object.fromEntries(names.map((name, index) => [name, list[index]])));
    return [[{ rows, rowCount, fields: names.map((name) => ({ name })) }]];
  };

  /** Runs several queries in one message. The result of one that fails is undefined. */
  async queryAll(statements: Sql[], signal: AbortSignal): Promise<(Row[] | undefined)[]> {
    const answers = await this.request(
      { do: "all", queries: statements.map((statement) => statement.compile(() => "?")) },
      signal,
    );
    return answers.map(([rows]) => rows as Row[] | undefined);
  }

  control = async (statements: string[], signal?: AbortSignal): Promise<void> => {
    await this.request({ do: "control", text: statements.join("; ") }, signal);
  };

  open = async (statement: Sql, signal?: AbortSignal): Promise<Cursor> => {
    const cursor = ++this.cursors;
    await this.request({ do: "open", cursor, ...statement.compile(() => "?") }, signal);
    return {
      fetch: (count, budget) => this.request({ do: "fetch", cursor, count }, signal, budget),
      close: async () => void (await this.request({ do: "close", cursor }).catch(() => {})),
    };
  };

  origins(statement: Sql): Promise<Row[]> {
    return this.request({ do: "origins", text: statement.compile(() => "?").text });
  }

  private request(request: SqliteRequest, signal?: AbortSignal, budget?: MemoryBudget): Promise<Row[]> {
    const send = (until: AbortSignal) =>
      budget
        ? this.send(request, until, budget)
        : MemoryBudget.during(DEFAULT_BUDGET_MB, (own) => this.send(request, until, own));
    return signal ? send(signal) : withTimeoutSignal(DEFAULT_TIMEOUT_MS, () => noReply(DEFAULT_TIMEOUT_MS), send);
  }

  private async send(request: SqliteRequest, signal: AbortSignal, budget: MemoryBudget): Promise<Row[]> {
    // A process that is still starting is not killed, or on a busy machine none might ever get to start.
    if (!this.warm) await abortable(this.started, signal);
    signal.throwIfAborted();
    if (!this.alive) throw new DatabaseError("unavailable", "the SQLite process ended");
    const kill = () => this.child.kill("SIGKILL");
    signal.addEventListener("abort", kill);
    const maxBytes = budget.remaining;
    this.setReferenced(true);
    const reply = await new Promise<SqliteReply>((resolve) => {
      this.settle = resolve;
      this.child.send({ ...request, maxBytes });
    });
    signal.removeEventListener("abort", kill);
    if (signal.aborted) await this.exited;
    this.setReferenced(false);
    signal.throwIfAborted();
    if ("rows" in reply) {
      // The budget may have grown since the process left the rows out.
      budget.take(reply.bytes > maxBytes ? Math.max(reply.bytes, budget.remaining + 1) : reply.bytes);
      return reply.rows;
    }
    if (reply.code === "NO_DRIVER") throw new ConfigError(reply.message);
    const [, kind = "other", reason] =
      ERROR_KINDS.find(([pattern]) => pattern.test(`${reply.code}: ${reply.message}`)) ?? [];
    const cause = Object.assign(new Error(reply.message), { code: reply.code });
    throw Object.assign(new DatabaseError(kind, reply.message, { code: reply.code, reason }), { cause });
  }

  /** An idle connection is unreferenced, so that it does not keep the program running. */
  private setReferenced(isReferenced: boolean): void {
    for (const handle of [this.child, this.child.channel]) isReferenced ? handle?.ref() : handle?.unref();
  }

  async close(): Promise<void> {
    this.alive = false;
    this.setReferenced(true);
    if (this.child.connected) this.child.disconnect();
    await withTimeout(CLOSE_WAIT_MS, this.exited, () => new Error("slow to close")).catch(() =>
      this.child.kill("SIGKILL"),
    );
  }
}
