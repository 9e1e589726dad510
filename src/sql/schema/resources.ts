// Turns the introspected tables and the source's settings into resources.

import { ConfigError } from "../../base/errors.js";
import { formerSnakeCase, NameMap, snakeCase, unusedName } from "../../base/names.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import type { Rule } from "../../catalog/rules.js";
import { ACTIONS, type CrudAction, type ResourceConfig, type SqlSourceConfig } from "../config.js";
import { type DeclaredLink, declareLink } from "./declared-links.js";
import type { Dialect } from "./dialect.js";
import { buildFields, fieldAt, keepIntegersApart } from "./fields.js";
import type { Resource } from "./model.js";
import { Naming } from "./naming.js";
import { fieldsOf, link } from "./relations.js";
import type { Schema, Table } from "./tables.js";

type Named = Pick<Table, "name" | "schema" | "isOutsideSource">;

export const qualified = (table: Named): string => (table.schema ? `${table.schema}.${table.name}` : table.name);

/**
 * Called for a resource whose settings do not match the schema. At startup it throws. On a reload the resource is
 * disabled.
 */
export type OnInvalidResource = (resource: string, error: ConfigError) => void;

export function unlessInvalid<T>(onInvalid: OnInvalidResource, resource: string, build: () => T): T | undefined {
  try {
    return build();
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    onInvalid(resource, error);
    return undefined;
  }
}

function rightsIn(config: ResourceConfig | undefined): Pick<Resource, "rules" | "approve"> {
  const rules: Resource["rules"] = {};
  const approve = new Map<CrudAction, Rule>();
  for (const action of ACTIONS) {
    const group = action === "read" || action === "get" ? "read" : "write";
    rules[action] = config?.allow?.[action] ?? config?.allow?.[group];
    if (action === "read" || action === "get") continue;
    const gated = config?.approve ?? false;
    const rule = Array.isArray(gated)
      ? gated.includes(action) || gated.includes("write")
      : typeof gated === "boolean"
        ? gated
        : (gated[action] ?? gated.write);
    if (rule) approve.set(action, rule);
  }
  return { rules, approve };
}

/** Copies a column's declared type to the view columns that pass it through unchanged. */
function inheritDeclarations(resources: Resource[]): void {
  const declared = new Map<string, Resource["key"][number]["column"]>();
  for (const { table, fields } of resources)
    for (const { column } of fields.values())
      if (column.isDeclared) declared.set(`${table.sqlName} ${column.name}`, column);
  for (const { column } of declared.size ? resources.flatMap((each) => [...each.fields.values()]) : []) {
    const { type, storedType, stored, zone, mayBeDate } =
      (!column.isDeclared && declared.get(`${column.origin?.table} ${column.origin?.column}`)) || column;
    Object.assign(column, { type, storedType, stored, zone, mayBeDate });
  }
}

/** Combines the introspected schema with the source's settings. */
export class ModelBuilder {
  private readonly naming: Naming<Table>;

  constructor(
    private readonly source: string,
    private readonly config: SqlSourceConfig,
    private readonly schema: Schema,
    private readonly dialect: Dialect,
    private readonly onInvalid: OnInvalidResource,
  ) {
    this.naming = new Naming(schema.tables, (table) => (this.needsSchema(table) ? qualified(table) : table.name));
  }

  build(): Resource[] {
    const { config, schema, naming, onInvalid } = this;
    const inherited = { allow: config.allow, approve: config.approve };
    const unconfigured = (name: string, table: Table, settings?: ResourceConfig): Resource => ({
      ...this.resource(name, table, settings),
      formerName: naming.formerNameOf(table),
    });
    const resources = config.resources
      ? Object.entries(config.resources).flatMap(([name, own]) => this.configured(name, { ...inherited, ...own }) ?? [])
      : schema.tables
          .filter(this.isChosen)
          .map((table) =>
            unconfigured(naming.nameOf(table), table, { ...inherited, allow: config.allow ?? { read: true } }),
          );
    const [names, served] = [new Set(resources.map(({ name }) => name)), new Set(resources.map(({ table }) => table))];
    for (const table of schema.tables)
      if (!served.has(table)) resources.push(unconfigured(unusedName(naming.nameOf(table), names), table));
    inheritDeclarations(resources);
    const links: DeclaredLink[] = [];
    for (const resource of resources.filter((each) => each.exposed && !each.hasInvalidSettings)) {
      for (const [name, settings] of Object.entries(config.resources?.[resource.name]?.relationships ?? {})) {
        const configPath = `${this.configPathOf(resource.name)}.relationships.${name}`;
        const declared = unlessInvalid(onInvalid, resource.name, () =>
          declareLink(resource, name, settings, resources, configPath),
        );
        // Without the link, its writes would not be checked against their parent rows, so disable the resource.
        if (declared) links.push(declared);
        else resource.rules = {};
      }
    }
    link(resources, links, (resource, error) => {
      onInvalid(resource.name, error);
      resource.rules = {};
    });
    return resources;
  }

  isChosen = ({ schema, isOutsideSource }: Named): boolean =>
    this.config.schemas ? !schema || this.config.schemas.includes(schema) : !isOutsideSource;

  private needsSchema(table: Table): boolean | undefined {
    return this.config.schemas?.length === 1 ? !this.isChosen(table) : table.needsSchema;
  }

  private configPathOf(name: string): string {
    return `sources.${this.source}.resources.${name}`;
  }

  /** Returns undefined for a table that exists but cannot be served. That gets a warning instead of an error. */
  private findTable(name: string, wanted: string | undefined): Table | undefined {
    const chosen = this.schema.tables.filter(this.isChosen);
    const short = wanted === undefined ? name : snakeCase(wanted);
    const isCalled = (table: Named) => [snakeCase(table.name), snakeCase(qualified(table))].includes(snakeCase(short));
    const exact = chosen.find(
      (each) => (each.name === wanted && !this.needsSchema(each)) || qualified(each) === wanted,
    );
    const key = [snakeCase(short), formerSnakeCase(short)].find((each) =>
      chosen.some((table) => table === this.naming.find(each)),
    );
    const listed = Object.entries(this.config.resources ?? {}).map(([each, settings]) => settings?.table ?? each);
    const ambiguity = !exact && key && this.naming.ambiguityOf(key, listed);
    if (ambiguity)
      throw new ConfigError(`${this.configPathOf(name)}: ${ambiguity.replace(/\.$/, "")} as its \`table\`.`);
    const table =
      exact ??
      (key ? this.naming.find(key) : undefined) ??
      chosen.find(
        (each) => each.schema && [snakeCase, formerSnakeCase].some((spell) => spell(qualified(each)) === short),
      );
    if (table || this.schema.skipped.some(isCalled)) return table;
    const known = chosen.map((each) => (wanted ? qualified(each) : this.naming.nameOf(each)));
    throw new ConfigError(
      `${this.configPathOf(name)}: there is no table ${quote(wanted ?? name)}.${suggestFrom(wanted ?? name, known, "Tables")}`,
    );
  }

  private configured(name: string, config: ResourceConfig): Resource | undefined {
    const table = unlessInvalid(this.onInvalid, name, () => this.findTable(name, config.table));
    if (!table) return undefined;
    return (
      unlessInvalid(this.onInvalid, name, () => this.resource(name, table, config)) ?? {
        ...this.resource(name, table, {}),
        hasInvalidSettings: true,
      }
    );
  }

  /** The columns at either end of a foreign key. */
  private linkedColumns(table: Table): string[] {
    const incoming = this.schema.tables
      .flatMap((each) => each.foreignKeys)
      .filter((key) => key.table === table.sqlName);
    return [...table.foreignKeys.flatMap((key) => key.columns), ...incoming.flatMap((key) => key.references)];
  }

  private resource(name: string, table: Table, config: ResourceConfig | undefined): Resource {
    const configPath = this.configPathOf(name);
    const fields = buildFields(table, config, this.dialect, this.config.timezone, configPath);
    const at = (key: string, field: string) => fieldAt(fields, field, `${configPath}.${key}`);
    const key = config?.key
      ? [...new Set([config.key].flat())].map((field) => at("key", field))
      : fieldsOf(fields, table.key);
    const tenant = config?.tenant === undefined ? undefined : at("tenant", config.tenant);
    const linked = table.columns.some((column) => column.holdsIntegers)
      ? fieldsOf(fields, this.linkedColumns(table))
      : [];
    keepIntegersApart([...key, ...linked, ...(tenant ? [tenant] : [])]);
    // Bytes are left out of a record unless they are asked for, but a record without its key cannot be written.
    for (const field of key) field.isLazy ??= false;
    return {
      name,
      path: `${this.source}.${name}`,
      exposed: config !== undefined,
      description: config?.description ?? table.description,
      table,
      fields,
      computed: new Map(),
      key,
      relations: new NameMap(),
      tenant,
      presets: new Map(Object.entries(config?.set ?? {}).map(([field, value]) => [at("set", field), value])),
      ...rightsIn(config),
      warnings: [...table.warnings],
    };
  }
}
