// Turns the server's catalog into a `Schema`.

import { memo } from "../../base/memo.js";
import { quoteName } from "../../database/sql.js";
import { type Column, fallbackKey, type Schema, type Table } from "../../sql/schema/tables.js";
import type { Catalog, CatalogColumn, CatalogTable } from "./catalog.js";
import { typeOf } from "./column-types.js";
import { columnMayFail, readViewDefinition } from "./view-definition.js";

const HIDDEN_TRIGGERS =
  "the account lacks the TRIGGER privilege, so MySQL does not say which tables have triggers. Batches are then written row by row, and a script that writes locks the rows that it reads.";
const HIDDEN_TABLES =
  "the account has no SELECT privilege of its own on the whole database, so a cascade into a table that it cannot see, or of which it may read only some columns, is not checked.";

const sqlNameOf = ({ schema, name }: Pick<CatalogTable, "schema" | "name">) => quoteName(schema, name);
const isReadable = ({ PRIVILEGES }: CatalogColumn) => !!PRIVILEGES?.includes("select");

function columnOf(entry: CatalogColumn, { definition }: CatalogTable): Column {
  const [name, extra] = [entry.COLUMN_NAME ?? "", entry.EXTRA ?? ""];
  const type = typeOf(entry.COLUMN_TYPE ?? "", entry.COLLATION_NAME ?? undefined, definition?.jsonColumns.has(name));
  const [generated, isAutoIncrement] = [/(VIRTUAL|STORED) GENERATED/.test(extra), extra.includes("auto_increment")];
  const defaultSql = definition?.defaults.get(name);
  return {
    ...type,
    name,
    nullable: entry.IS_NULLABLE === "YES",
    hasDefault: defaultSql !== undefined || isAutoIncrement,
    defaultSql,
    generated,
    isAutoIncrement,
    changesOnUpdate: extra.includes("on update"),
    maxLength: entry.DATA_TYPE?.endsWith("char") ? Number(entry.CHARACTER_MAXIMUM_LENGTH) : undefined,
    description: entry.COLUMN_COMMENT || undefined,
  };
}

function addIndexes(table: Table, entry: CatalogTable): void {
  // Where a table keeps its history, MariaDB ends each unique key with a column that is the same in all present rows.
  const rowEnd = entry.columns.find((column) => column.GENERATION_EXPRESSION === "ROW END")?.COLUMN_NAME;
  const indexes = new Map<string, CatalogTable["indexParts"]>();
  for (const part of entry.indexParts)
    if (part.COLUMN_NAME !== rowEnd) memo(indexes, part.INDEX_NAME ?? "", () => []).push(part);
  for (const [name, parts] of indexes) {
    const columns = parts.map((part) => table.columns.find((each) => each.name === part.COLUMN_NAME));
    const names = columns.flatMap((column) => column?.name ?? []);
    if (columns[0] && parts[0]?.INDEX_TYPE === "BTREE") columns[0].isIndexed = true;
    if (parts[0]?.NON_UNIQUE !== "0") continue;
    table.constraints.set(name, names);
    if (names.length < parts.length) table.hasComputedUniques = true;
    else table.uniques.push(names);
    if (name === "PRIMARY") table.key = names.length === parts.length ? names : [];
  }
  if (table.key.length === 0) table.key = fallbackKey(table);
}

/** The servers show no row id, so a row with no key is known by all its values that no write changes by itself. */
function identityOf({ columns, key, isView }: Table): Column[] {
  if (key.length || isView) return columns.filter(({ name }) => key.includes(name));
  return columns
    .filter((each) => !each.generated && !each.changesOnUpdate)
    .map((each) => ({ ...each, isRowValue: true }));
}

function whyReadOnly({ engine, definition, columns }: CatalogTable, { identity }: Table): string | undefined {
  if (engine !== "InnoDB")
    return `its storage engine, ${engine}, is not InnoDB, so a failed script's writes could stay`;
  if (!definition || !columns.every(isReadable))
    return "the account may read only some of its columns, and so not its constraints";
  return identity.length ? undefined : "nothing tells its rows apart";
}

function tableOf(entry: CatalogTable, place: Pick<Table, "schema" | "needsSchema" | "isOutsideSource">): Table {
  const table: Table = {
    ...place,
    name: entry.name,
    sqlName: sqlNameOf(entry),
    isView: entry.isView,
    sources: [sqlNameOf(entry)],
    hasTriggers: entry.hasTriggers,
    description: entry.comment || undefined,
    columns: entry.columns.filter(isReadable).map((column) => columnOf(column, entry)),
    key: [],
    uniques: [],
    identity: [],
    foreignKeys: [],
    constraints: new Map(entry.definition?.checks),
    warnings: [],
  };
  addIndexes(table, entry);
  table.identity = identityOf(table);
  return entry.isView ? table : { ...table, readOnlyBecause: whyReadOnly(entry, table) };
}

function addForeignKeys(table: Table, entry: CatalogTable, tables: Map<string, Table>): void {
  const spelledIn = ({ columns }: Table, names: string[]) =>
    names.flatMap((name) => columns.find((each) => each.name.toLowerCase() === name.toLowerCase())?.name ?? []);
  for (const { name, schema = entry.schema, table: targetName, ...key } of entry.definition?.foreignKeys ?? []) {
    const target = tables.get(sqlNameOf({ schema, name: targetName }));
    const [columns, references] = [spelledIn(table, key.columns), target ? spelledIn(target, key.references) : []];
    table.constraints.set(name, table.constraints.get(name) ?? columns);
    if (target && [columns, references].every(({ length }) => length === key.columns.length))
      table.foreignKeys.push({ ...key, columns, table: target.sqlName, references });
  }
}

/** Finds each view's sources, and the columns that it computes. A view whose text is hidden may do anything. */
function describeViews(entries: CatalogTable[], tables: Map<string, Table>): void {
  const pending = new Map(entries.filter(({ isView }) => isView).map((entry) => [sqlNameOf(entry), entry]));
  const describe = (sqlName: string): Table | undefined => {
    const [entry, view] = [pending.get(sqlName), tables.get(sqlName)];
    if (!entry || !view) return view;
    pending.delete(sqlName);
    const definition = entry.viewText ? readViewDefinition(entry.viewText) : { outputs: [] };
    const read = definition.reads?.map(([schema, name]) => describe(sqlNameOf({ schema, name })));
    const isKnown = !!read?.every((each) => each?.sources);
    const failing = (read ?? []).flatMap((each) => each?.columns.filter(({ mayFail }) => mayFail) ?? []);
    const mayFail = (name: string) => failing.some((column) => column.name.toLowerCase() === name.toLowerCase());
    view.sources = isKnown
      ? [...new Set([sqlName, ...(read ?? []).flatMap((each) => each?.sources ?? [])])]
      : undefined;
    for (const column of view.columns) {
      const position = entry.columns.findIndex(({ COLUMN_NAME }) => COLUMN_NAME === column.name);
      column.mayFail = !isKnown || columnMayFail(definition, position, mayFail);
    }
    return view;
  };
  for (const sqlName of pending.keys()) describe(sqlName);
}

/** `listed` is the `schemas` setting. Without it, the tables of the URL's database have no schema in their names. */
export function schemaOf(catalog: Catalog, database: string, listed: string[] | undefined): Schema {
  const placeOf = ({ schema }: CatalogTable) =>
    schema === database && !listed ? {} : { schema, needsSchema: schema !== database, isOutsideSource: !listed };
  const entries = catalog.tables.filter(({ columns }) => columns.some(isReadable));
  const tables = new Map(entries.map((entry) => [sqlNameOf(entry), tableOf(entry, placeOf(entry))]));
  for (const entry of entries) addForeignKeys(tables.get(sqlNameOf(entry)) as Table, entry, tables);
  describeViews(entries, tables);
  const skipped = catalog.tables
    .filter((entry) => !tables.has(sqlNameOf(entry)))
    .map((entry) => ({
      ...placeOf(entry),
      name: entry.name,
      why: entry.columns.length ? "the account may not read it" : "the server cannot list its columns",
    }));
  const writeWarnings = [
    ...(catalog.seesAllTriggers ? [] : [HIDDEN_TRIGGERS]),
    ...(catalog.seesAllTables ? [] : [HIDDEN_TABLES]),
  ];
  return { tables: [...tables.values()], skipped, writeWarnings, zone: catalog.zone };
}
