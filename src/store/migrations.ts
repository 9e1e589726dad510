import { ConfigError } from "../base/errors.js";
import type { StoreSupport } from "../database/database.js";
import { type Database, inTransaction, type Query } from "../database/database.js";
import { raw, sql } from "../database/sql.js";

/**
 * Each entry migrates a store to the next format. Never edit one that has been released: add another. Times are
 * milliseconds since 1970. Free text is stored as JSON, which can escape the NUL that PostgreSQL rejects.
 */
const MIGRATIONS: string[][] = [
  [
    `CREATE TABLE tidelock_runs (id TEXT PRIMARY KEY, status TEXT NOT NULL, started_at BIGINT NOT NULL, ended_at BIGINT,
       caller TEXT NOT NULL, script TEXT NOT NULL, outcome TEXT NOT NULL)`,
    "CREATE INDEX tidelock_runs_by_start ON tidelock_runs (started_at)",
    `CREATE TABLE tidelock_calls (run_id TEXT NOT NULL REFERENCES tidelock_runs ON DELETE CASCADE,
       attempt INTEGER NOT NULL, place INTEGER NOT NULL, detail TEXT NOT NULL, PRIMARY KEY (run_id, attempt, place))`,
    `CREATE TABLE tidelock_approvals (id TEXT PRIMARY KEY, owner TEXT NOT NULL, status TEXT NOT NULL,
       round INTEGER NOT NULL, expires_at BIGINT NOT NULL, content TEXT NOT NULL)`,
    "CREATE INDEX tidelock_approvals_by_owner ON tidelock_approvals (owner)",
    `CREATE TABLE tidelock_values (owner TEXT NOT NULL, shelf TEXT NOT NULL, name TEXT NOT NULL, version TEXT NOT NULL,
       size INTEGER NOT NULL, content TEXT NOT NULL, PRIMARY KEY (owner, shelf, name))`,
  ],
  [
    "ALTER TABLE tidelock_approvals ADD COLUMN claim TEXT",
    "ALTER TABLE tidelock_approvals ADD COLUMN decisions TEXT",
    "CREATE TABLE tidelock_files (id TEXT PRIMARY KEY, owner TEXT NOT NULL, expires_at BIGINT NOT NULL, detail TEXT NOT NULL)",
    "CREATE INDEX tidelock_files_by_owner ON tidelock_files (owner)",
    `CREATE TABLE tidelock_file_chunks (file_id TEXT NOT NULL REFERENCES tidelock_files ON DELETE CASCADE,
       start BIGINT NOT NULL, base64 TEXT NOT NULL, PRIMARY KEY (file_id, start))`,
    "CREATE TABLE tidelock_secrets (name TEXT PRIMARY KEY, content TEXT NOT NULL)",
  ],
];

export function storeSupportOf({ storeSupport }: Database): StoreSupport {
  if (!storeSupport) throw new ConfigError("store: this kind of database cannot hold the store.");
  return storeSupport;
}

async function versionOf(database: Database, query: Query): Promise<number> {
  if ((await query(storeSupportOf(database).tableExists("tidelock_version"))).length === 0) return 0;
  const version = Number((await query(sql`SELECT version FROM tidelock_version`))[0]?.[0]);
  if (version <= MIGRATIONS.length) return version;
  throw new ConfigError(
    `The store has format ${version}, from a newer Tidelock; this one knows up to ${MIGRATIONS.length}. ` +
      "It was left untouched. Upgrade Tidelock, or name another store.",
  );
}

export async function migrate(database: Database): Promise<void> {
  if ((await versionOf(database, database.query)) === MIGRATIONS.length) return;
  await inTransaction(database, async (query) => {
    // Several replicas may start at once.
    await storeSupportOf(database).lock(query, "tidelock_version");
    const version = await versionOf(database, query);
    if (version === 0) {
      await query(sql`CREATE TABLE tidelock_version (version INTEGER NOT NULL)`);
      await query(sql`INSERT INTO tidelock_version VALUES (0)`);
    }
    for (const statement of MIGRATIONS.slice(version).flat()) await query(raw(statement));
    await query(sql`UPDATE tidelock_version SET version = ${MIGRATIONS.length}`);
  });
}
