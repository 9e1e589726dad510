// One SQLite connection in a process of its own: the driver is synchronous, and only a kill interrupts a query.

import { Worker } from "node:worker_threads";
import Driver from "better-sqlite3";
import { narrow } from "../base/json.js";
import { foldCase } from "../base/names.js";

export type SqliteMode = "read" | "write" | "create";
export type SqliteRequest = { text: string; params: unknown[] };
export type SqliteReply = { rows: unknown[][] } | { code: string; message: string };

const MOST_STATEMENTS = 200;
const [file = "", mode] = process.argv.slice(2);
const statements = new Map<string, Driver.Statement>();
let database: Driver.Database | undefined;

function open(): Driver.Database {
  const opened = new Driver(file, { readonly: mode === "read", fileMustExist: mode !== "create", timeout: 5000 });
  opened.defaultSafeIntegers();
  opened.pragma("foreign_keys = ON");
  opened.pragma("synchronous = FULL");
  opened.function("tidelock_fold", { deterministic: true }, (text: unknown) =>
    text === null ? null : foldCase(String(text)),
  );
  return opened;
}

function execute({ text, params }: SqliteRequest): unknown[][] {
  database ??= open();
  if (statements.size >= MOST_STATEMENTS) statements.clear();
  const statement = statements.get(text) ?? database.prepare(text);
  statements.set(text, statement);
  // The driver binds every number as a float.
  const values = params.map((value) => (Number.isSafeInteger(value) ? BigInt(Number(value)) : value));
  if (!statement.reader) {
    statement.run(values);
    return [];
  }
  const rows = statement.raw().all(values) as unknown[][];
  for (const row of rows) {
    for (let index = 0; index < row.length; index++) {
      const value = row[index];
      if (typeof value === "bigint") row[index] = narrow(value);
    }
  }
  return rows;
}

process.on("message", (request: SqliteRequest) => {
  let reply: SqliteReply;
  try {
    reply = { rows: execute(request) };
  } catch (error) {
    const { code = "", message } = error as Error & { code?: string };
    reply = { code, message };
  }
  process.send?.(reply, undefined, undefined, () => {});
});

process.on("disconnect", () => {
  database?.close();
  process.exit();
});

// A terminal's Ctrl-C reaches the whole group, but the server decides when its connections end.
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => {});

// If the server is killed during a long query, only another thread can notice.
const watch = `setInterval(() => process.ppid === ${process.ppid} || process.kill(process.pid, "SIGKILL"), 1000)`;
new Worker(watch, { eval: true }).unref();
