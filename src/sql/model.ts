// Reads a database's schema, and applies a source's settings to it.

import { ConfigError } from "../base/errors.js";
import { digestOf } from "../base/json.js";
import type { Database } from "../database/database.js";
import type { SqlSourceConfig } from "./config.js";
import type { Dialects, Engine, RoleSettingsResolver } from "./engine.js";
import { checkRules } from "./rules/rule-view.js";
import type { FieldBindings } from "./schema/field-bindings.js";
import type { Resource } from "./schema/model.js";
import { ModelBuilder, type OnInvalidResource, unlessInvalid } from "./schema/resources.js";
import type { Schema, Table } from "./schema/tables.js";
import { addComputedFields } from "./select/computed-fields.js";

/** A database's schema as read at one time, with a source's settings applied. */
export interface SourceModel extends Omit<Schema, "tables">, Dialects {
  /** The resources that are served. */
  resources: Resource[];
  /** Present if the source has `session`. */
  roleSettings?: RoleSettingsResolver;
  /** A hash of the schema, to tell whether a reload changed anything. */
  digest: string;
}

const throwAtStartup: OnInvalidResource = (_resource, error) => {
  throw error;
};

export async function readModel(
  name: string,
  config: SqlSourceConfig,
  { engine, database, bindings }: { engine: Engine; database: Database; bindings?: FieldBindings },
  onInvalid = throwAtStartup,
): Promise<SourceModel> {
  const { session } = config;
  const { rowSecurity } = engine;
  if (session && !rowSecurity)
    throw new ConfigError(`sources.${name}.session: this database has no roles and row policies.`);
  const resolveSession = async (served: Table[]) => {
    const resolver = session && rowSecurity?.resolver(session, database, served);
    if (onInvalid === throwAtStartup) await resolver?.validate(`sources.${name}.session`);
    return resolver;
  };
  // Check the role before reading the schema, since with a missing role every table would look unreadable.
  await resolveSession([]);
  const { schema: whole, dialects } = await engine.introspect(database, config).catch((error: unknown) => {
    throw error instanceof ConfigError ? new ConfigError(`sources.${name}.${error.message}`) : error;
  });
  const { dialect } = dialects;
  // The store may share a database with a source, and holds every caller's runs and state.
  const isOwn = (table: { name: string }) => !table.name.startsWith("tidelock_");
  const schema = { ...whole, tables: whole.tables.filter(isOwn), skipped: whole.skipped.filter(isOwn) };
  const digest = digestOf([schema, [...dialects.selectDialect.functions.keys()], dialects.selectDialect.userFunctions]);
  const builder = new ModelBuilder(name, config, schema, dialect, onInvalid);
  const resources = builder.build().filter((resource) => resource.exposed);
  for (const resource of resources) {
    const [settings, configPath] = [config.resources?.[resource.name], `sources.${name}.resources.${resource.name}`];
    await addComputedFields(resource, settings, dialects, database, configPath).catch((error: unknown) => {
      if (!(error instanceof ConfigError)) throw error;
      onInvalid(resource.name, error);
      resource.rules = {};
    });
    const fits = unlessInvalid(onInvalid, resource.name, () => {
      bindings?.assertUnmoved(resource, settings, configPath);
      checkRules(name, resource, dialect);
      return true;
    });
    if (!fits) resource.rules = {};
  }
  const roleSettings = await resolveSession(resources.map(({ table }) => table));
  return {
    ...dialects,
    resources,
    roleSettings,
    digest,
    zone: schema.zone,
    writeWarnings: schema.writeWarnings,
    skipped: schema.skipped.filter(builder.isChosen),
  };
}
