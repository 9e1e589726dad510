// Reads a database's schema, and applies a source's settings to it.

import { ConfigError } from "../../base/errors.js";
import { digestOf } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import type { Database } from "../../database/database.js";
import { sql } from "../../database/sql.js";
import type { SessionConfig, SqlSourceConfig } from "./config.js";
import { postgresDialect } from "./postgres/dialect.js";
import { isFixedRole, Roles } from "./postgres/roles.js";
import { checkRules } from "./rules/rule-lens.js";
import type { Dialect } from "./schema/dialect.js";
import type { Resource } from "./schema/model.js";
import { ModelBuilder, type OnInvalidResource, unlessInvalid } from "./schema/resources.js";
import type { Schema } from "./schema/tables.js";
import { addComputedFields } from "./select/formulas.js";
import { sqliteDialect } from "./sqlite/dialect.js";

/** A database's schema as read at one time, with a source's settings applied. */
export interface SourceModel extends Omit<Schema, "tables"> {
  dialect: Dialect;
  /** The resources that are served. */
  resources: Resource[];
  roles?: Roles;
  /** A hash of the schema, to tell whether a reload changed anything. */
  digest: string;
}

const throwAtStartup: OnInvalidResource = (_resource, error) => {
  throw error;
};

async function checkSession(name: string, session: SessionConfig, database: Database, roles: Roles): Promise<void> {
  const fault = isFixedRole(session.role) ? await roles.problemWith(session.role) : undefined;
  if (fault) throw new ConfigError(`sources.${name}.session.role: ${fault}`);
  for (const setting of Object.keys(session.settings ?? {}).filter((each) => !each.includes("."))) {
    const known = await database.query(sql`SELECT 1 AS found FROM pg_settings WHERE lower(name) = lower(${setting})`);
    if (known.length) continue;
    throw new ConfigError(
      `sources.${name}.session.settings: PostgreSQL has no setting ${quote(setting)}. One of your own needs a dot, as in app.${setting}.`,
    );
  }
}

export async function readModel(
  name: string,
  config: SqlSourceConfig,
  database: Database,
  onInvalid = throwAtStartup,
): Promise<SourceModel> {
  const { session } = config;
  const dialect = database.dialect === "sqlite" ? sqliteDialect : postgresDialect();
  if (session && dialect === sqliteDialect)
    throw new ConfigError(`sources.${name}.session: only PostgreSQL has roles and row policies.`);
  // Check the role before reading the schema, since with a missing role every table would look unreadable.
  if (session && onInvalid === throwAtStartup)
    await checkSession(name, session, database, new Roles(session, database, []));
  const whole = await dialect.introspect(database, config);
  // The store may share a database with a source, and holds every caller's runs and state.
  const isOwn = (table: { name: string }) => !table.name.startsWith("tidelock_");
  const schema = { ...whole, tables: whole.tables.filter(isOwn), skipped: whole.skipped.filter(isOwn) };
  const digest = digestOf(schema);
  const builder = new ModelBuilder(name, config, schema, dialect, onInvalid);
  const resources = builder.build().filter((resource) => resource.exposed);
  for (const resource of resources) {
    const [settings, configPath] = [config.resources?.[resource.name], `sources.${name}.resources.${resource.name}`];
    await addComputedFields(resource, settings, dialect, database, configPath).catch((error: unknown) => {
      if (!(error instanceof ConfigError)) throw error;
      onInvalid(resource.name, error);
      resource.rules = {};
    });
    const fits = unlessInvalid(onInvalid, resource.name, () => checkRules(name, resource, dialect) ?? true);
    if (!fits) resource.rules = {};
  }
  const roles =
    session &&
    new Roles(
      session,
      database,
      resources.map(({ table }) => table),
    );
  if (roles && onInvalid === throwAtStartup) await checkSession(name, session, database, roles);
  return { dialect, resources, roles, digest, zone: schema.zone, skipped: schema.skipped.filter(builder.isChosen) };
}
