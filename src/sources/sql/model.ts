import { ConfigError } from "../../catalog/errors.js";
import { distinctNames, snakeCase, unusedName } from "../../catalog/names.js";
import type { Rule } from "../../catalog/rules.js";
import { offer, quote } from "../../catalog/suggest.js";
import { ACTIONS, type Action, type ResourceConfig, type SqlSourceConfig } from "./config.js";
import type { Column, ForeignKey, Table } from "./schema.js";

export interface Field {
  name: string;
  column: Column;
  read: Rule;
  write: Rule;
}

export interface Relation {
  name: string;
  target: Resource;
  many: boolean;
  /** The linked fields, here and in the target. */
  local: Field[];
  remote: Field[];
  foreignKey: ForeignKey;
}

export interface Resource {
  name: string;
  /** With the source's name in front. */
  path: string;
  /** One that is not exposed has no callables, but rules may still read it. */
  exposed: boolean;
  description?: string;
  table: Table;
  fields: Map<string, Field>;
  key: Field[];
  relations: Map<string, Relation>;
  tenant?: Field;
  stamps: Map<Field, unknown>;
  rules: Partial<Record<Action, Rule>>;
  approve: Set<Action>;
}

const LOGICAL_WORDS = ["and", "or", "not"];
const IRREGULAR_PLURALS: Record<string, string> = {
  person: "people",
  child: "children",
  people: "people",
  children: "children",
};

function plural(name: string): string {
  const [, start = "", word = ""] = /^(.*?)([^_]*)_?$/.exec(name) ?? [];
  if (Object.hasOwn(IRREGULAR_PLURALS, word)) return start + IRREGULAR_PLURALS[word];
  if (/(ss|us|x|z|ch|sh)$/.test(word)) return `${start}${word}es`;
  if (word.endsWith("s")) return start + word;
  return start + (/[^aeiou]y$/.test(word) ? `${word.slice(0, -1)}ies` : `${word}s`);
}

/** A view is only read, and a table with no key has no way to name one row. */
export const isPossible = (table: Table, action: Action): boolean =>
  action === "read" || (action === "create" ? !table.isView : table.key.length > 0);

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

export const fieldsOf = (fields: Map<string, Field>, columns: string[]): Field[] =>
  columns.flatMap((name) => [...fields.values()].filter((field) => field.column.name === name));

/** Gives each relationship its plain name, unless two want it: then each says which column it goes by. */
function nameRelations(resource: Resource, wanted: { relation: Relation; by: string }[]): void {
  const isTaken = (name: string) =>
    resource.fields.has(name) || resource.relations.has(name) || LOGICAL_WORDS.includes(name);
  const names = wanted.map(({ relation }) => relation.name);
  for (const { relation, by } of wanted) {
    const clashes = resource.fields.has(relation.name) || names.filter((name) => name === relation.name).length > 1;
    relation.name = unusedName(clashes ? `${relation.name}_by_${by}` : relation.name, { has: isTaken });
    resource.relations.set(relation.name, relation);
  }
}

function link(resources: Resource[]): void {
  const wanted = new Map<Resource, { relation: Relation; by: string }[]>(resources.map((resource) => [resource, []]));
  for (const child of resources) {
    for (const foreignKey of child.table.foreignKeys) {
      const parent = resources.find((each) => each.table.sqlName === foreignKey.table);
      if (!parent) continue;
      const [pointing, pointed] = [
        fieldsOf(child.fields, foreignKey.columns),
        fieldsOf(parent.fields, foreignKey.references),
      ];
      // In a key such as (org_id, project_id), the tenant says nothing about what is pointed at.
      const telling = pointing.length > 1 ? pointing.filter((field) => field !== child.tenant) : pointing;
      const by = telling.map((field) => field.name.replace(/_id$/, "")).join("_");
      const name = telling.length === 1 && telling[0]?.name.endsWith("_id") ? snakeCase(by) : parent.name;
      wanted
        .get(child)
        ?.push({ by, relation: { name, target: parent, many: false, local: pointing, remote: pointed, foreignKey } });
      const children = {
        name: plural(child.name),
        target: child,
        many: true,
        local: pointed,
        remote: pointing,
        foreignKey,
      };
      wanted.get(parent)?.push({ by, relation: children });
    }
  }
  for (const [resource, relations] of wanted) nameRelations(resource, relations);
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
