import { accessSync, constants, existsSync, realpathSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { ConfigError, messageOf } from "../base/errors.js";
import { type Database, DatabaseError } from "./database.js";
import { type KyselyInstance, kyselyPool } from "./kysely.js";
import { connectionAdvice, demandsTls, readPostgresUrl, shownUrl, urlForKeywords, withVerifiedTls } from "./pg-url.js";
import { type ClientPool, PostgresDatabase } from "./postgres.js";
import { sql } from "./sql.js";
import { SqliteDatabase } from "./sqlite.js";
import type { SqliteMode } from "./sqlite-child.js";

export type DatabaseLocation = string | KyselyInstance;

interface PoolOptions {
  poolSize?: number;
  /** The longest that a statement can be of use. */
  timeoutMs?: number;
}

const DEFAULT_POOL_SIZE = 10;

/** The file that a location names, or undefined when it is not a SQLite database. */
export function sqlitePath(location: DatabaseLocation, base = "."): string | undefined {
  if (typeof location !== "string") return undefined;
  if (location.startsWith("file://")) return fileURLToPath(location);
  // In `sqlite:///C:/shop.db`, the slash before the drive letter belongs to the URL.
  const path = location.replace(/^(sqlite:(\/\/)?|file:)(\/(?=[a-zA-Z]:[\\/]))?/, "");
  if (/^[a-z][\w+:]+:\/\//i.test(path) || path === ":memory:") return undefined;
  const file = resolve(base, path);
  if (existsSync(file)) return realpathSync(file);
  if (urlForKeywords(location)) return undefined;
  // Prisma puts its options after the path.
  return path !== location && path.includes("?") ? sqlitePath(path.replace(/\?.*/, ""), base) : file;
}

function isWritable(path: string): boolean {
  try {
    accessSync(path, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

function sqliteAdvice(file: string, error: unknown): string {
  const fault = error instanceof DatabaseError ? error.kind : undefined;
  if (fault === "locked") return "Another program holds a lock on it. Let that finish, or switch the file to WAL mode.";
  const isUnusable = fault === "denied" || /unable to open/.test(messageOf(error));
  if (isUnusable && !isWritable(dirname(file)))
    return "Its folder is read-only, and a file in WAL mode needs to make two more beside it. Make the folder writable, or serve a copy.";
  return isUnusable
    ? "Check the permissions of the file, and of its -wal and -shm files."
    : "Check the path, or restore the file.";
}

async function openSqlite(file: string, mode: SqliteMode): Promise<Database> {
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

async function connect(source: ClientPool, poolSize: number, searchPath?: string[]): Promise<Database> {
  const database = new PostgresDatabase(source, poolSize, searchPath);
  try {
    await database.connect();
    return database;
  } catch (error) {
    await database.close();
    throw error;
  }
}

async function openPostgres(location: string, mode: SqliteMode, poolSize: number): Promise<Database> {
  const { url, searchPath, namesTls } = readPostgresUrl(location);
  const { pgPool } = await import("./pg-pool.js");
  // The store ignores the URL's search path, so that it stays in the schema where it was created.
  const open = (address: string) =>
    connect(pgPool(address, poolSize), poolSize, mode === "create" ? undefined : searchPath);
  try {
    return await open(url).catch((error: unknown) => {
      if (namesTls || !demandsTls(error)) throw error;
      return open(withVerifiedTls(url)).catch((second: unknown) =>
        Promise.reject(/does not support SSL/.test(messageOf(second)) ? error : second),
      );
    });
  } catch (error) {
    if (error instanceof ConfigError) throw error;
    const where = shownUrl(location)
      .replace(/\/\/.*@/, "//")
      .replace(/\?.*/, "")
      .replace("postgres://", "");
    throw new ConfigError(
      `Cannot reach PostgreSQL at ${where}: ${messageOf(error)}. ${connectionAdvice(location, error)}`,
    );
  }
}

export async function openDatabase(
  location: DatabaseLocation,
  mode: SqliteMode,
  options: PoolOptions = {},
): Promise<Database> {
  const { poolSize = DEFAULT_POOL_SIZE, timeoutMs = 0 } = options;
  if (typeof location !== "string") {
    return connect(kyselyPool(location, timeoutMs), poolSize).catch((error: unknown) => {
      throw new ConfigError(`Cannot reach PostgreSQL through the Kysely instance: ${messageOf(error)}.`);
    });
  }
  const file = sqlitePath(location);
  if (file) return openSqlite(file, mode);
  if (/^postgres(ql)?:\/\//i.test(location)) return openPostgres(location, mode, poolSize);
  const meant = /^(jdbc:postgresql|postgres(ql)?\+\w+):\/\//i.test(location)
    ? shownUrl(location.replace("jdbc:", ""))
    : urlForKeywords(location);
  if (meant) throw new ConfigError(`PostgreSQL is named by a URL. Use ${meant}`);
  const what = location === ":memory:" ? "An in-memory database" : `A ${location.split(":", 1)[0]}:// database`;
  throw new ConfigError(`${what} is not supported. Give the path of a SQLite file, or a postgres:// URL.`);
}
