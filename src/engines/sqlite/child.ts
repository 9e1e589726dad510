// The child process that runs one SQLite connection. The driver is synchronous, so only a kill interrupts a query.

import { Worker } from "node:worker_threads";
import type Driver from "better-sqlite3";
import { ConfigError } from "../../base/errors.js";
import { narrowBigInt } from "../../base/json.js";
import { parsedSize } from "../../base/memory.js";
import { loadSqliteDriver } from "./load-driver.js";
import { SQLITE_FUNCTIONS } from "./registered-functions.js";

export type SqliteRequest =
  | { do: "query"; text: string; params: unknown[]; isReadOnly?: boolean }
  | { do: "own"; text: string; params: unknown[]; isReadOnly: boolean }
  | { do: "all"; queries: { text: string; params: unknown[] }[] }
  | { do: "control" | "origins"; text: string }
  | { do: "open"; cursor: number; text: string; params: unknown[] }
  | { do: "fetch"; cursor: number; count: number }
  | { do: "close"; cursor: number };
/** `bytes` estimates the rows' size in memory. If that exceeds the request's `maxBytes`, the rows are left out. */
export type SqliteReply = { rows: unknown[][]; bytes: number } | { code: string; message: string };

const BYTES_PER_VALUE = 32;
/** Shorter texts are not scanned for JSON structure. */
const SHORT_TEXT_LENGTH = 64;
/** A lookup in a batch that is larger is sent again alone. */
const MAX_BATCHED_BYTES = 2 ** 18;

class TooLarge extends Error {}
let [bytes, maxBytes] = [0, 0];

const MAX_STATEMENTS = 200;
const MAX_KEPT_STATEMENT_LENGTH = 20_000;
const [file = "", mode] = process.argv.slice(2);
const statements = new Map<string, Driver.Statement>();
const cursors = new Map<number, Iterator<unknown>>();
let database: Driver.Database | undefined;

function open(): Driver.Database {
  const Sqlite = loadSqliteDriver();
  const opened = new Sqlite(file, { readonly: mode === "read", fileMustExist: mode !== "create", timeout: 5000 });
  opened.defaultSafeIntegers();
  opened.pragma("foreign_keys = ON");
  opened.pragma("synchronous = FULL");
  for (const [name, work] of Object.entries(SQLITE_FUNCTIONS)) opened.function(name, { deterministic: true }, work);
  return opened;
}

// The driver binds every number as a float.
const bindable = (params: unknown[]) =>
  params.map((value) => (Number.isSafeInteger(value) ? BigInt(Number(value)) : value));

function prepare(connection: Driver.Database, text: string, isReadOnly?: boolean): Driver.Statement {
  if (statements.size >= MAX_STATEMENTS) statements.clear();
  const statement = statements.get(text) ?? connection.prepare(text);
  if (text.length <= MAX_KEPT_STATEMENT_LENGTH) statements.set(text, statement);
  if (isReadOnly && !statement.readonly) throw Object.assign(new Error("the query writes"), { code: "SQLITE_AUTH" });
  return statement;
}

function query(statement: Driver.Statement, params: unknown[]): unknown[] {
  if (statement.reader) return fetch(statement.raw().iterate(bindable(params)), Infinity);
  statement.run(bindable(params));
  return [];
}

/** The first row holds the number of changed rows, and then the columns' names. */
function ownQuery(statement: Driver.Statement, params: unknown[]): unknown[] {
  if (!statement.reader) return [[statement.run(bindable(params)).changes]];
  const rows = query(statement, params);
  return [[rows.length, ...statement.columns().map(({ name }) => name)], ...rows];
}

function fetch(cursor: Iterator<unknown> | undefined, count: number): unknown[] {
  const rows: unknown[] = [];
  while (cursor && rows.length < count) {
    const { done, value } = cursor.next();
    if (done) break;
    const row = value as unknown[];
    for (let index = 0; index < row.length; index++) {
      const each = row[index];
      bytes += BYTES_PER_VALUE;
      if (typeof each === "bigint") row[index] = narrowBigInt(each);
      else if (typeof each === "string")
        bytes += each.length < SHORT_TEXT_LENGTH || each.length > maxBytes ? each.length : parsedSize(each);
      else if (each instanceof Uint8Array) bytes += each.length;
    }
    rows.push(row);
    if (bytes <= maxBytes) continue;
    cursor.return?.();
    throw new TooLarge();
  }
  return rows;
}

function close(cursor: number): void {
  cursors.get(cursor)?.return?.();
  cursors.delete(cursor);
}

/** Returns undefined if the query fails. The parent then sends it alone to get the error. */
function executeOrSkip(query: { text: string; params: unknown[] }): unknown {
  [bytes, maxBytes] = [0, MAX_BATCHED_BYTES];
  try {
    return perform({ do: "query", ...query });
  } catch {
    return undefined;
  } finally {
    bytes = 0;
  }
}

function perform(request: SqliteRequest): unknown[] {
  database ??= open();
  if (request.do === "query" || request.do === "own")
    return (request.do === "own" ? ownQuery : query)(
      prepare(database, request.text, request.isReadOnly),
      request.params,
    );
  if (request.do === "all") return request.queries.map((each) => [executeOrSkip(each)]);
  if (request.do === "fetch") return fetch(cursors.get(request.cursor), request.count);
  if (request.do === "origins")
    return database
      .prepare(request.text)
      .columns()
      .map(({ table, column, type }) => [table, column, type]);
  if (request.do === "control") database.exec(request.text);
  if (request.do === "close") close(request.cursor);
  if (request.do === "open")
    cursors.set(request.cursor, database.prepare(request.text).raw().iterate(bindable(request.params)));
  return [];
}

process.on("message", (request: SqliteRequest & { maxBytes: number }) => {
  let reply: SqliteReply;
  [bytes, maxBytes] = [0, request.maxBytes];
  try {
    reply = { rows: perform(request) as unknown[][], bytes };
  } catch (error) {
    const { code = "", message } = error as Error & { code?: string };
    reply =
      error instanceof TooLarge
        ? { rows: [], bytes }
        : { code: error instanceof ConfigError ? "NO_DRIVER" : code, message };
  }
  process.send?.(reply, undefined, undefined, () => {});
});

process.on("disconnect", () => {
  for (const cursor of cursors.keys()) close(cursor);
  database?.close();
  process.exit();
});

// Ctrl-C in a terminal reaches the whole process group, but the server decides when its connections close.
for (const signal of ["SIGINT", "SIGTERM", "SIGBREAK"]) process.on(signal, () => {});

// If the server is killed during a long query, only another thread can notice. On Windows `ppid` does not change
// then, so signal 0 also asks whether that process still exists.
const watch = `setInterval(() => {
  try { if (process.ppid === ${process.ppid} && process.kill(${process.ppid}, 0)) return; } catch (error) { if (error.code === "EPERM") return; }
  process.kill(process.pid, "SIGKILL");
}, 1000)`;
new Worker(watch, { eval: true }).unref();

try {
  loadSqliteDriver();
} catch {
  // The first request reports it.
}
process.send?.({ rows: [], bytes: 0 } satisfies SqliteReply, undefined, undefined, () => {});
