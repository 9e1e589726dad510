// Connects to PostgreSQL by URL or through the application's own pool, and says what to do when that fails.

import { ConfigError, messageOf } from "../../base/errors.js";
import type { Database, OpenMode, OpenOptions } from "../../database/database.js";
import type { ClientPool } from "./driver.js";
import { PostgresDatabase } from "./driver.js";
import { isKysely, kyselyPool } from "./kysely.js";
import { connectionAdvice, demandsTls, readPostgresUrl, shownUrl, withVerifiedTls } from "./url.js";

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

async function openUrl(location: string, mode: OpenMode, poolSize: number): Promise<Database> {
  const { url, searchPath, namesTls } = readPostgresUrl(location);
  const { pgPool } = await import("./pool.js");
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

export function openPostgres(location: unknown, { mode, poolSize, timeoutMs }: OpenOptions): Promise<Database> {
  if (!isKysely(location)) return openUrl(String(location), mode, poolSize);
  return connect(kyselyPool(location, timeoutMs), poolSize).catch((error: unknown) => {
    throw new ConfigError(`Cannot reach PostgreSQL through the Kysely instance: ${messageOf(error)}.`);
  });
}
