// Opens a SQLite file, and says what to do when that fails.

import { accessSync, constants, existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { ConfigError, messageOf } from "../../base/errors.js";
import type { Database, OpenMode } from "../../database/database.js";
import { DatabaseError } from "../../database/database.js";
import { sql } from "../../database/sql.js";
import { SqliteDatabase } from "./driver.js";

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function sqliteAdvice(file: string, error: unknown): string {
  const kind = error instanceof DatabaseError ? error.kind : undefined;
  if (kind === "locked") return "Another program holds a lock on it. Let that finish, or switch the file to WAL mode.";
  const isUnusable = kind === "read_only" || /unable to open/.test(messageOf(error));
  if (isUnusable && !isWritable(dirname(file)))
    return "Its folder is read-only, and a file in WAL mode needs to make two more beside it. Make the folder writable, or serve a copy.";
  return isUnusable
    ? "Check the permissions of the file, and of its -wal and -shm files."
    : "Check the path, or restore the file.";
}

export async function openSqlite(file: string, mode: OpenMode): Promise<Database> {
  if (mode === "create" && !existsSync(dirname(file)))
    throw new ConfigError(`The folder for the store, ${dirname(file)}, does not exist.`);
  if (mode !== "create" && !existsSync(file))
    throw new ConfigError(`There is no database file at ${file}. Check the path.`);
  if (existsSync(file) && !statSync(file).isFile())
    throw new ConfigError(`${file} is a folder. Name the database file.`);
  const database = new SqliteDatabase(file, mode);
  try {
    await database.query(sql`SELECT count(*) FROM sqlite_master`);
    if (mode === "write") await database.useWriteAheadLog();
    return database;
  } catch (error) {
    await database.close();
    if (error instanceof ConfigError) throw error;
    throw new ConfigError(
      `${file} cannot be opened as a SQLite database: ${messageOf(error)}. ${sqliteAdvice(file, error)}`,
    );
  }
}
