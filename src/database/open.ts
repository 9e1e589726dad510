import { existsSync, realpathSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { ConfigError, messageOf } from "../base/errors.js";
import type { Database } from "./database.js";
import { type KyselyInstance, kyselyPool } from "./kysely.js";
import { PostgresDatabase } from "./postgres.js";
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

const isPostgresUrl = (location: string): boolean => /^postgres(ql)?:\/\//i.test(location);

/** The file that a location names, or undefined when it is no SQLite database. */
export function sqlitePath(location: DatabaseLocation, base = "."): string | undefined {
  if (typeof location !== "string") return undefined;
  if (location.startsWith("file://")) return fileURLToPath(location);
  const path = location.replace(/^(sqlite:(\/\/)?|file:)/, "");
  if (/^[a-z][\w+]+:\/\//i.test(path) || path === ":memory:") return undefined;
  const file = resolve(base, path);
  return existsSync(file) ? realpathSync(file) : file;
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
    throw new ConfigError(
      `${file} cannot be opened as a SQLite database: ${messageOf(error)}. Check the path, or restore the file.`,
    );
  }
}

async function openPostgres(
  location: DatabaseLocation,
  { poolSize = DEFAULT_POOL_SIZE, timeoutMs = 0 }: PoolOptions,
): Promise<Database> {
  const isUrl = typeof location === "string";
  const database = new PostgresDatabase(
    isUrl ? (await import("./pg-pool.js")).pgPool(location, poolSize) : kyselyPool(location, timeoutMs),
    poolSize,
  );
  try {
    await database.connect();
    return database;
  } catch (error) {
    await database.close();
    const where = isUrl ? `at ${location.replace(/\/\/.*@/, "//").replace(/\?.*/, "")}` : "through the Kysely instance";
    const hasAnswered = /database|role|password|pg_hba|SSL|certificate/i.test(messageOf(error));
    const advice = hasAnswered
      ? "the database, the user and the options in the URL"
      : "the address, and that the server runs";
    throw new ConfigError(`Cannot reach PostgreSQL ${where}: ${messageOf(error)}. Check ${advice}.`);
  }
}

export async function openDatabase(
  location: DatabaseLocation,
  mode: SqliteMode,
  options: PoolOptions = {},
): Promise<Database> {
  const file = sqlitePath(location);
  if (file) return openSqlite(file, mode);
  if (typeof location !== "string" || isPostgresUrl(location)) return openPostgres(location, options);
  const what = location === ":memory:" ? "An in-memory database" : `A ${location.split(":", 1)[0]}:// database`;
  throw new ConfigError(`${what} is not supported. Give the path of a SQLite file, or a postgres:// URL.`);
}
