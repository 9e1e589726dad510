// Connects to PostgreSQL by URL or through the application's own pool, and says what to do when that fails.

import { ConfigError, messageOf } from "../../base/errors.js";
import type { Database, OpenOptions } from "../../database/database.js";
import type { ClientPool } from "./driver.js";
import { PostgresDatabase } from "./driver.js";
import { isKysely, kyselyPool } from "./kysely.js";
import type { PgPool } from "./pg-pool.js";
import { isPgPool } from "./pg-pool.js";
import { connectionAdvice, demandsTls, readPostgresUrl, shownUrl, withVerifiedTls } from "./url.js";

async function connect(source: ClientPool, options: OpenOptions, searchPath?: string[]): Promise<Database> {
  const database = new PostgresDatabase(source, options, searchPath);
  try {
    await database.connect();
    return database;
  } catch (error) {
    await database.close();
    throw error;
  }
}

async function openUrl(location: string, options: OpenOptions): Promise<Database> {
  const parsed = readPostgresUrl(location);
  const { url, searchPath, namesTls } = parsed;
  const { poolFor } = await import("./pool.js");
  // The store ignores the URL's search path, so that it stays in the schema where it was created.
  const open = (address: string) =>
    connect(
      poolFor({ ...parsed, url: address }, options.poolSize),
      options,
      options.mode === "create" ? undefined : searchPath,
    );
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

async function openPool(pool: PgPool, options: OpenOptions): Promise<Database> {
  const { borrowedPool } = await import("./pool.js");
  const poolSize = Math.min(options.poolSize, pool.options.max ?? options.poolSize);
  return connect(borrowedPool(pool), { ...options, poolSize }).catch((error: unknown) => {
    throw new ConfigError(`Cannot reach PostgreSQL through the pool: ${messageOf(error)}.`);
  });
}

export function openPostgres(location: unknown, options: OpenOptions): Promise<Database> {
  if (isPgPool(location)) return openPool(location, options);
  if (!isKysely(location)) return openUrl(String(location), options);
  return connect(kyselyPool(location, options.timeoutMs), options).catch((error: unknown) => {
    throw new ConfigError(`Cannot reach PostgreSQL through the Kysely instance: ${messageOf(error)}.`);
  });
}
