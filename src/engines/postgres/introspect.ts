// Turns PostgreSQL's catalog into a `Schema`.

import { isDeepStrictEqual } from "node:util";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import { quoteName } from "../../database/sql.js";
import type { SessionConfig } from "../../sql/config.js";
import {
  type Column,
  type ColumnType,
  fallbackKey,
  type KeyAction,
  type Schema,
  type Table,
  type ValueType,
} from "../../sql/schema/tables.js";
import type { Catalog, CatalogTable, CatalogType } from "./catalog.js";
import { traitsOf } from "./values.js";

const BUILT_IN = new Map<string, ColumnType>([
  ...["int2", "int4", "int8"].map((name) => [name, "integer"] as const),
  ...["text", "varchar", "bpchar", "name"].map((name) => [name, "text"] as const),
  ["float4", "float"],
  ["float8", "float"],
  ["numeric", "decimal"],
  ["bool", "boolean"],
  ["uuid", "uuid"],
  ["date", "date"],
  ["timestamp", "instant"],
  ["timestamptz", "instant"],
  ["bytea", "blob"],
  ["json", "json"],
  ["jsonb", "json"],
]);

/** The structured types: ranges, composites and geometric types by category, and others by name. */
const COMPOUND = {
  categories: ["R", "C", "G"],
  names: ["tsvector", "tsquery", "hstore", "geometry", "geography", "vector"],
};
const KEY_ACTIONS: Record<string, KeyAction> = { c: "cascade", n: "clear", d: "clear" };

export function typeReader(types: CatalogType[]): (id: string) => ValueType {
  const byId = new Map(types.map((type) => [type.id, type]));
  const read = (id: string): ValueType => {
    const type = byId.get(id);
    if (!type) return { type: "text" };
    const { name, schema, category, ordered, delimiter } = type;
    if (type.base !== "0") {
      const base = read(type.base);
      return { ...base, needsCast: base.type === "enum" };
    }
    const isBuiltIn = schema === "pg_catalog";
    const native = isBuiltIn ? quoteName(name) : quoteName(schema, name);
    const known = isBuiltIn && BUILT_IN.get(name);
    if (known) return { type: known, native, ...traitsOf(name) };
    if (type.labels) return { type: "enum", native, values: type.labels, enumName: name };
    if (type.element) {
      const element = read(type.element);
      return { type: "array", native, element, isUnordered: element.isUnordered };
    }
    const operatorsIn = ordered && ordered !== "pg_catalog" ? quoteName(ordered) : undefined;
    if (name === "citext") return { type: "text", native, operatorsIn, hasLooseEquality: true };
    return {
      ...(isBuiltIn && traitsOf(name)),
      type: "other",
      native,
      operatorsIn,
      delimiter,
      subtype: type.subtype ? read(type.subtype) : undefined,
      isUnordered: !ordered && !type.subtype,
      isVector: !isBuiltIn && ["vector", "halfvec"].includes(name),
      isStructured: COMPOUND.categories.includes(category) || COMPOUND.names.includes(name),
    };
  };
  return read;
}

const systemColumn = (name: string, native: string): Column => ({
  name,
  type: "other",
  native,
  nullable: false,
  hasDefault: true,
  generated: true,
});

const [CTID, TABLE_OID] = [systemColumn("ctid", "tid"), systemColumn("tableoid", "oid")];

/** A relation and all that it reads through views. An undefined item is a function, which could read anything. */
function dependenciesOf(id: string, entries: Map<string, CatalogTable>): (CatalogTable | undefined)[] {
  const reached = new Set([id]);
  for (const each of reached) for (const next of entries.get(each)?.reads ?? []) reached.add(next);
  return [...reached].map((each) => entries.get(each));
}

function policyWarnings(
  entry: CatalogTable,
  secured: CatalogTable[],
  role: string,
  session: SessionConfig | undefined,
): string[] {
  const declare = "Set `session` to have them decide for each caller.";
  if (secured.length === 0) return [];
  if (!entry.rls_enabled && !entry.invoker) {
    const why = entry.kind === "m" ? "is materialized" : "reads with its owner's rights, for want of security_invoker";
    return [`it ${why}, so the row policies of ${quote(secured[0]?.name ?? "")} do not apply to its callers.`];
  }
  if (!entry.rls_enabled) return [];
  if (!session && !entry.rls_applies)
    return [`the role ${quote(role)} bypasses its row policies, so every caller gets every row. ${declare}`];
  if (!entry.admitted) return [`its row policies leave the role ${quote(session?.role ?? role)} nothing to read.`];
  return session
    ? []
    : [
        `its row policies see the role ${quote(role)} and nothing of the caller, which may leave it nothing. ${declare}`,
      ];
}

function tableOf(
  entry: CatalogTable,
  entries: Map<string, CatalogTable>,
  role: string,
  session: SessionConfig | undefined,
): Table {
  const { id, schema, name, kind } = entry;
  const reached = dependenciesOf(id, entries);
  const known = reached.filter((each) => each !== undefined);
  // A foreign table or an inherited table can show rows from other tables.
  const isKnown = reached.every((each) => each && !each.inherited && each.kind !== "f");
  const secured = known.filter((each) => each.rls_enabled);
  const unpopulated = entry.populated ? [] : ["it cannot be read until REFRESH MATERIALIZED VIEW has filled it."];
  return {
    name,
    schema,
    sqlName: quoteName(schema, name),
    needsSchema: !entry.visible,
    isView: kind === "v" || kind === "m",
    sources: isKnown ? known.map((each) => quoteName(each.schema, each.name)) : undefined,
    hasTriggers: entry.triggered,
    callsUserFunctions: entry.calls_user_functions,
    hasPolicies: secured.some((each) => session || each.rls_applies),
    description: entry.comment ?? undefined,
    columns: [],
    key: [],
    uniques: [],
    // A `ctid` is unique only within one partition.
    identity: [CTID, TABLE_OID],
    foreignKeys: [],
    constraints: new Map(),
    warnings: [...policyWarnings(entry, secured, role, session), ...unpopulated],
  };
}

function addConstraints(tables: Map<string, Table>, constraints: NonNullable<Catalog["constraints"]>): void {
  const has = (table: Table, names: string[]) =>
    names.every((name) => table.columns.some((each) => each.name === name));
  for (const constraint of constraints) {
    const [table, target] = [tables.get(constraint.owner), tables.get(constraint.target)];
    const [columns, references] = [constraint.columns ?? [], constraint.targets ?? []];
    table?.constraints.set(constraint.name, columns);
    if (table && (constraint.kind === "j" || constraint.kind === "x")) table.hasComputedUniques = true;
    if (!table || !has(table, columns)) continue;
    if (constraint.kind === "p") table.key = columns;
    if (constraint.kind === "i") table.uniques.push(columns);
    if (constraint.kind !== "f" || !target || !has(target, references)) continue;
    if (constraint.period) {
      table.warnings.push(
        `its foreign key ${quote(constraint.name)} matches by PERIOD, so it is no relationship. Join by overlap in select.`,
      );
      continue;
    }
    const actionOf = (code: string) => (constraint.enforced && KEY_ACTIONS[code]) || "refuse";
    const [onDelete, onUpdate] = [actionOf(constraint.deleted), actionOf(constraint.updated)];
    const unenforced = !constraint.enforced && { isDeclared: true };
    const foreignKey = { columns, table: target.sqlName, references, onDelete, onUpdate, ...unenforced };
    if (!table.foreignKeys.some((each) => isDeepStrictEqual(each, foreignKey))) table.foreignKeys.push(foreignKey);
  }
}

export function schemaOf(catalog: Catalog, session: SessionConfig | undefined): Schema {
  const typeOf = typeReader(catalog.types);
  const entries = new Map(catalog.tables?.map((entry) => [entry.id, entry]));
  const readable = [...entries.values()].filter((entry) => entry.readable);
  const tables = new Map(readable.map((entry) => [entry.id, tableOf(entry, entries, catalog.role, session)]));
  const failing = new Map<string, boolean>();
  const mayFail = (column: string): boolean =>
    memo(failing, column, () => {
      const [owner = "", number] = column.split(" ");
      const entry = entries.get(owner);
      // Views can be redefined to read each other.
      failing.set(column, true);
      if (entry?.kind !== "v") return entry?.virtual_columns.includes(Number(number)) ?? true;
      return catalog.viewColumns.get(owner)?.[Number(number) - 1]?.some(mayFail) ?? true;
    });
  for (const column of catalog.columns ?? []) {
    const type = typeOf(column.type);
    const hasLength = column.modifier > 4 && /^"(varchar|bpchar)"$/.test(type.native ?? "");
    tables.get(column.owner)?.columns.push({
      ...type,
      name: column.name,
      nullable: !column.required,
      hasDefault: column.fallback !== null,
      defaultSql: column.fallback ?? undefined,

      mayFail: mayFail(`${column.owner} ${column.number}`),
      generated: column.generated,
      isIndexed: column.indexed,
      collation: column.collation ?? undefined,
      hasLooseEquality: type.hasLooseEquality || (!!column.loose && type.type === "text"),
      maxLength: hasLength ? column.modifier - 4 : undefined,
      description: column.comment ?? undefined,
    });
  }
  addConstraints(tables, catalog.constraints ?? []);
  for (const [id, table] of tables) {
    if (table.key.length === 0) table.key = fallbackKey(table);
    const keyColumns = table.columns.filter((each) => table.key.includes(each.name));
    // A primary key is not unique across inheriting tables.
    table.keyMayRepeat = entries.get(id)?.inherited;
    if (keyColumns.length) table.identity = table.keyMayRepeat ? [...keyColumns, TABLE_OID] : keyColumns;
  }
  const why = `the role ${quote(session?.role ?? catalog.role)} may not read it`;
  const skipped = [...entries.values()]
    .filter((entry) => !entry.readable)
    .map(({ name, schema }) => ({ name, schema, why }));
  return { tables: [...tables.values()], skipped, zone: catalog.zone ?? undefined };
}
