import { type ChildProcess, spawn } from "node:child_process";
import { fileURLToPath } from "node:url";
import { withTimeout } from "../../base/concurrency.js";
import { ConfigError } from "../../base/errors.js";
import type { Cursor, OpenMode } from "../../database/database.js";
import { DatabaseError, type DatabaseErrorKind, type Row } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import { scriptQueryIn } from "../../database/sql.js";
import type { SqliteReply, SqliteRequest } from "./child.js";

const ERROR_KINDS: [RegExp, DatabaseErrorKind][] = [
  [/CONSTRAINT_(UNIQUE|PRIMARYKEY|ROWID)/, "unique"],
  [/CONSTRAINT_NOTNULL/, "not_null"],
  [/CONSTRAINT_FOREIGNKEY|: FOREIGN KEY constraint/, "foreign_key"],
  [/CONSTRAINT_DATATYPE|SQLITE_MISMATCH|SQLITE_TOOBIG|: integer overflow/, "bad_value"],
  [/SQLITE_CONSTRAINT_TRIGGER/, "raised"],
  [/SQLITE_CONSTRAINT/, "check"],
  [/SQLITE_(BUSY|LOCKED)/, "locked"],
  [/SQLITE_READONLY/, "denied"],
  [/SQLITE_(CANTOPEN|IOERR|FULL|CORRUPT|NOTADB)/, "unavailable"],
  [/too large|too many|stack overflow|at most \d+ tables|Recursion limit/, "too_complex"],
  [/: no such (column|table)|has no column named|SQLITE_SCHEMA/, "stale"],
  [
    /: (no such|unknown) (collation|function|module|tokenizer)|: foreign key mismatch|: no query solution/,
    "unsupported",
  ],
  [/: malformed JSON|: bad JSON path|: fts5: /, "bad_value"],
];

/** The parent's handle on one SQLite child process. */
export class SqliteProcess {
  alive = true;
  idleSince = 0;
  /** False until its first reply. While it starts, being busy does not mean that a query is slow. */
  warm = false;
  readonly exited: Promise<void>;
  private readonly child: ChildProcess;
  private cursors = 0;
  private settle: ((reply: SqliteReply) => void) | undefined;

  constructor(file: string, mode: OpenMode) {
    this.child = spawn(process.execPath, [fileURLToPath(new URL("child.js", import.meta.url)), file, mode], {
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
  }

  query = (statement: Sql, signal?: AbortSignal): Promise<Row[]> =>
    this.request(
      { do: "query", ...statement.compile(() => "?"), maxBytes: scriptQueryIn(statement)?.maxBytes },
      signal,
    );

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
      fetch: (count) =>
        this.request({ do: "fetch", cursor, count, maxBytes: scriptQueryIn(statement)?.maxBytes }, signal),
      close: async () => void (await this.request({ do: "close", cursor }).catch(() => {})),
    };
  };

  origins(statement: Sql): Promise<Row[]> {
    return this.request({ do: "origins", text: statement.compile(() => "?").text });
  }

  private async request(request: SqliteRequest, signal?: AbortSignal): Promise<Row[]> {
    signal?.throwIfAborted();
    if (!this.alive) throw new DatabaseError("unavailable", "the SQLite process ended");
    const kill = () => this.child.kill("SIGKILL");
    signal?.addEventListener("abort", kill);
    this.setReferenced(true);
    const reply = await new Promise<SqliteReply>((resolve) => {
      this.settle = resolve;
      this.child.send(request);
    });
    signal?.removeEventListener("abort", kill);
    if (signal?.aborted) await this.exited;
    this.setReferenced(false);
    this.warm = true;
    signal?.throwIfAborted();
    if ("rows" in reply) return reply.rows;
    if (reply.code === "NO_DRIVER") throw new ConfigError(reply.message);
    const fault = ERROR_KINDS.find(([pattern]) => pattern.test(`${reply.code}: ${reply.message}`))?.[1];
    throw new DatabaseError(fault ?? "other", reply.message);
  }

  /** An idle connection is unreferenced, so that it does not keep the program running. */
  private setReferenced(isReferenced: boolean): void {
    for (const handle of [this.child, this.child.channel]) isReferenced ? handle?.ref() : handle?.unref();
  }

  async close(): Promise<void> {
    this.alive = false;
    this.setReferenced(true);
    if (this.child.connected) this.child.disconnect();
    await withTimeout(2000, this.exited, () => new Error("slow to close")).catch(() => this.child.kill("SIGKILL"));
  }
}
