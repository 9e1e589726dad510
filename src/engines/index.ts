// The list of database engines. Each is loaded, with its driver, only when a location names it.

import { z } from "zod";
import { ConfigError } from "../base/errors.js";
import type { Database, OpenOptions } from "../database/database.js";
import { DEFAULT_TIMEOUT_MS } from "../database/database.js";
import type { Engine } from "../sql/engine.js";
import type { KyselyInstance } from "./postgres/kysely.js";
import { isKysely } from "./postgres/kysely.js";
import type { PgPool } from "./postgres/pg-pool.js";
import { isPgPool } from "./postgres/pg-pool.js";
import { postgresUrlMeantBy } from "./postgres/url.js";
import { sqlitePath } from "./sqlite/url.js";

export { sqlitePath };

interface Registration {
  accepts(location: unknown): boolean;
  load(): Promise<Engine>;
}

const ENGINES: Registration[] = [
  {
    accepts: (location) => sqlitePath(location) !== undefined,
    load: async () => (await import("./sqlite/engine.js")).sqliteEngine,
  },
  {
    accepts: (location) => isKysely(location) || isPgPool(location) || /^postgres(ql)?:\/\//i.test(String(location)),
    load: async () => (await import("./postgres/engine.js")).postgresEngine,
  },
  {
    accepts: (location) => /^(mysql|mariadb):\/\//i.test(String(location)),
    load: async () => (await import("./mysql/engine.js")).mysqlEngine,
  },
];

export const databaseLocationSchema = z
  .union([z.string().min(1), z.custom<KyselyInstance>(isKysely), z.custom<PgPool>(isPgPool)], {
    error: "must be the path of a SQLite file, a postgres:// or mysql:// URL, a pg.Pool or a Kysely instance",
  })
  .describe("The path of a SQLite file, or a postgres://, mysql:// or mariadb:// URL");

export type DatabaseLocation = z.output<typeof databaseLocationSchema>;

function unsupported(location: string): ConfigError {
  const meant = postgresUrlMeantBy(location);
  if (meant) return new ConfigError(`PostgreSQL is named by a URL. Use ${meant}`);
  if (/^(jdbc:(mysql|mariadb)|(mysql|mariadb)(2|\+\w+)):\/\//i.test(location))
    return new ConfigError(`Start the URL with mysql:// in place of ${location.replace(/\/\/.*/s, "//")}.`);
  const what = location === ":memory:" ? "An in-memory database" : `A ${location.split(":", 1)[0]}:// database`;
  return new ConfigError(`${what} is not supported. Give the path of a SQLite file, or a postgres:// or mysql:// URL.`);
}

const DEFAULT_POOL_SIZE = 10;

export async function openDatabase(
  location: DatabaseLocation,
  {
    mode,
    poolSize = DEFAULT_POOL_SIZE,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    runsOwnWrites,
  }: Pick<OpenOptions, "mode"> & Partial<OpenOptions>,
): Promise<{ engine: Engine; database: Database }> {
  const engine = await ENGINES.find(({ accepts }) => accepts(location))?.load();
  if (!engine) throw unsupported(String(location));
  return { engine, database: await engine.open(location, { mode, poolSize, timeoutMs, runsOwnWrites }) };
}
