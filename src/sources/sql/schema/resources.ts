import { ConfigError } from "../../../base/errors.js";
import { distinctNames, snakeCase, unusedName } from "../../../base/names.js";
import { offer, quote } from "../../../base/suggest.js";
import { ACTIONS, type Action, type ResourceConfig, type SqlSourceConfig } from "../config.js";
import type { Field, Resource } from "./model.js";
import { fieldsOf, link } from "./relations.js";
import type { Table } from "./tables.js";

const qualified = (table: Table) => (table.schema ? `${table.schema}.${table.name}` : table.name);

function buildResource(source: string, name: string, table: Table, config: ResourceConfig | undefined): Resource {
  const place = `sources.${source}.resources.${name}`;
  const fields = new Map<string, Field>();
  for (const [column, fieldName] of distinctNames(table.columns, (each) => each.name)) {
    fields.set(fieldName, { name: fieldName, column: { ...column }, read: true, write: true });
  }
  const fieldAt = (key: string, wanted: string): Field => {
    const field = fields.get(wanted);
    if (field) return field;
    throw new ConfigError(
      `${place}.${key}: unknown field ${quote(wanted)}.${offer(wanted, [...fields.keys()], "Fields")}`,
    );
  };
  for (const [fieldName, settings] of Object.entries(config?.fields ?? {})) {
    const field = fieldAt("fields", fieldName);
    const { read = true, write = read, description, values } = settings === "hidden" ? { read: false } : settings;
    Object.assign(field, { read, write });
    field.column.description = description ?? field.column.description;
    field.column.values = values ?? field.column.values;
  }
  const rules: Resource["rules"] = {};
  const approve = new Set<Action>();
  for (const action of ACTIONS) {
    const group = action === "read" || action === "get" ? "read" : "write";
    rules[action] = config?.allow?.[action] ?? config?.allow?.[group];
    const gated = config?.approve;
    if (group === "write" && gated && (gated === true || gated.some((each) => each === action || each === group))) {
      approve.add(action);
    }
  }
  return {
    name,
    path: `${source}.${name}`,
    exposed: config !== undefined,
    description: config?.description ?? table.description,
    table,
    fields,
    key: fieldsOf(fields, table.key),
    relations: new Map(),
    tenant: config?.tenant === undefined ? undefined : fieldAt("tenant", config.tenant),
    stamps: new Map(Object.entries(config?.set ?? {}).map(([fieldName, value]) => [fieldAt("set", fieldName), value])),
    rules,
    approve,
  };
}

/** Joins what the database says of itself with what the configuration says of it. */
export function buildModel(source: string, config: SqlSourceConfig, allTables: Table[]): Resource[] {
  const { schemas } = config;
  const isChosen = (table: Table) => !schemas || !table.schema || schemas.includes(table.schema);
  const needsSchema = (table: Table) => (schemas?.length === 1 ? !isChosen(table) : table.needsSchema);
  const defaultNames = distinctNames(allTables, (table) => (needsSchema(table) ? qualified(table) : table.name));
  const chosen = allTables.filter(isChosen);
  const findTable = (name: string, wanted: string | undefined): Table => {
    const table =
      chosen.find((each) => (wanted ? each.name === wanted && !needsSchema(each) : false)) ??
      chosen.find((each) => qualified(each) === wanted || defaultNames.get(each) === snakeCase(wanted ?? name));
    if (table) return table;
    const known = chosen.map((each) => (wanted ? qualified(each) : (defaultNames.get(each) ?? "")));
    const place = `sources.${source}.resources.${name}`;
    throw new ConfigError(
      `${place}: there is no table ${quote(wanted ?? name)}.${offer(wanted ?? name, known, "Tables")}`,
    );
  };
  const inherited = { allow: config.allow, approve: config.approve };
  const resources = config.resources
    ? Object.entries(config.resources).map(([name, own]) =>
        buildResource(source, name, findTable(name, own?.table), { ...inherited, ...own }),
      )
    : chosen.map((table) =>
        buildResource(source, defaultNames.get(table) ?? "", table, {
          ...inherited,
          allow: config.allow ?? { read: true },
        }),
      );
  const names = new Set(resources.map((resource) => resource.name));
  for (const table of allTables.filter((each) => !resources.some((resource) => resource.table === each))) {
    resources.push(buildResource(source, unusedName(defaultNames.get(table) ?? "", names), table, undefined));
  }
  link(resources);
  return resources;
}
