// Reads a SQLite file's tables, views, indexes and foreign keys into a `Schema`.

import { quote } from "../../base/suggest.js";
import { type Database, DatabaseError } from "../../database/database.js";
import { identifier, quoteName, sql } from "../../database/sql.js";
import { type ForeignKey, fallbackKey, type KeyAction, type Schema, type Table } from "../../sql/schema/tables.js";
import { columnsOf, detectCollation, type Entry, rowNumberOf, sameName } from "./columns.js";

const keyAction = (action: unknown): KeyAction =>
  action === "CASCADE" ? "cascade" : String(action).startsWith("SET") ? "clear" : "refuse";

async function foreignKeysOf(database: Database, table: Table, tables: Map<string, Table>): Promise<ForeignKey[]> {
  const rows = await database.query(
    sql`SELECT id, "table", "from", "to", on_delete, on_update FROM pragma_foreign_key_list(${table.name}) ORDER BY id, seq`,
  );
  // A foreign key may write its table and columns in any case, or leave the columns out.
  const formatted = (owner: Table, name: unknown) =>
    owner.columns.find((each) => sameName(each.name, String(name)))?.name ?? "";
  return [...new Set(rows.map((row) => row[0]))].flatMap((id) => {
    const parts = rows.filter((row) => row[0] === id);
    const [, targetName, , firstTarget, onDelete, onUpdate] = parts[0] ?? [];
    const target = tables.get(String(targetName).toLowerCase());
    if (!target) return [];
    const references = firstTarget === null ? target.key : parts.map((row) => formatted(target, row[3]));
    if (references.length !== parts.length || references.includes("")) return [];
    const columns = parts.map((row) => formatted(table, row[2]));
    return [
      { columns, table: target.sqlName, references, onDelete: keyAction(onDelete), onUpdate: keyAction(onUpdate) },
    ];
  });
}

/** A part that is an expression has an empty name. */
async function indexesOf(database: Database, table: string) {
  const rows = await database.query(sql`SELECT list.name, list."unique", list.origin, part.name, list.partial
    FROM pragma_index_list(${table}) AS list, pragma_index_info(list.name) AS part ORDER BY list.name, part.seqno`);
  return [...new Set(rows.map(([index]) => index))].map((index) => {
    const parts = rows.filter(([name]) => name === index);
    return {
      isUnique: !!parts[0]?.[1],
      isKey: parts[0]?.[2] === "pk",
      isPartial: !!parts[0]?.[4],
      columns: parts.map((part) => String(part[3] ?? "")),
    };
  });
}

/** Facts about the whole file that are needed to read one table. */
interface FileFacts {
  /** The table that each root page belongs to. */
  owners: Map<unknown, string>;
  triggered: Set<string>;
  /** The type of each table, and whether it is WITHOUT ROWID. */
  kinds: Map<unknown, unknown[]>;
  hasCollations: boolean;
}

/**
 * The tables that a view reads, from its bytecode. Undefined if it reads a virtual table, which the bytecode does not
 * name.
 */
async function sourcesOf(database: Database, view: string, { owners }: FileFacts) {
  const program = await database.query(sql`EXPLAIN SELECT * FROM ${identifier(view)}`);
  if (program.some(([, opcode]) => opcode === "VOpen")) return undefined;
  const opening = program.filter(([, opcode]) => opcode === "OpenRead" || opcode === "ReopenIdx");
  return opening.flatMap(([, , , rootPage]) => owners.get(rootPage) ?? []);
}

async function readTable(database: Database, entry: Entry, fileFacts: FileFacts): Promise<Table> {
  const { name, isView, definition } = entry;
  const [kind, withoutRowId] = fileFacts.kinds.get(name) ?? [];
  const sources = isView || kind === "virtual" ? await sourcesOf(database, name, fileFacts) : [quoteName(name)];
  const allIndexes = isView ? [] : await indexesOf(database, name);
  const indexes = allIndexes.filter(({ isPartial }) => !isPartial);
  const {
    columns,
    key: primary,
    keyIsRowId,
    keyMayBeNull,
  } = await columnsOf(
    database,
    entry,
    indexes.some(({ isKey }) => isKey),
  );
  const uniques = indexes.filter((each) => each.isUnique && !each.columns.includes("")).map((each) => each.columns);
  const rowNumber = isView || withoutRowId || keyIsRowId ? undefined : rowNumberOf(columns);
  const mayCollate = isView ? fileFacts.hasCollations : /COLLATE/i.test(definition);
  for (const column of columns) {
    column.isIndexed ||= indexes.some((index) => index.columns[0] === column.name);
    column.isInIndex = indexes.some((index) => index.columns.includes(column.name));
    // An index holds its value for every row, so computing that did not fail.
    column.mayFail &&= !column.isInIndex;
    if (mayCollate) await detectCollation(database, name, column);
  }
  const checks = [...definition.matchAll(/CONSTRAINT\s+["`[]?(\w+)["`\]]?\s+CHECK\s*(\([^,]*)/gi)];
  return {
    name,
    sqlName: quoteName(name),
    isView,
    sources,
    searchColumn: kind === "virtual" && /\bUSING\s+fts5\b/i.test(definition) ? name : undefined,
    hasTriggers: kind === "virtual" || fileFacts.triggered.has(name.toLowerCase()),
    hasComputedUniques: allIndexes.some((each) => each.isUnique && (each.isPartial || each.columns.includes(""))),
    columns,
    key: primary.length ? primary : fallbackKey({ uniques, columns }),
    uniques: primary.length ? [primary, ...uniques] : uniques,
    identity: rowNumber ? [rowNumber] : columns.filter((each) => primary.length === 0 || primary.includes(each.name)),
    rowNumber,
    keyMayBeNull,
    foreignKeys: [],
    constraints: new Map(checks.map(([, constraint = "", test = ""]) => [constraint, test.match(/\w+/g) ?? []])),
    replacesOnConflict: /ON\s+CONFLICT/i.test(definition),
    warnings: columns
      .filter((column) => column.lacksCollation)
      .map(
        (column) =>
          `${quote(column.name)} has a collation that this SQLite lacks. It is compared by its bytes, and a write to an index on it fails.`,
      ),
  };
}

export async function introspectSqlite(database: Database): Promise<Schema> {
  const objects = await database.query(
    sql`SELECT type, name, tbl_name, rootpage, sql FROM sqlite_master ORDER BY name`,
  );
  const kinds = await database.query(sql`SELECT name, type, wr FROM pragma_table_list WHERE schema = 'main'`);
  const fileFacts: FileFacts = {
    owners: new Map(objects.map(([, , table, rootPage]) => [rootPage, quoteName(String(table))])),
    triggered: new Set(
      objects.filter(([type]) => type === "trigger").map(([, , table]) => String(table).toLowerCase()),
    ),
    kinds: new Map(kinds.map(([name, ...kind]) => [name, kind])),
    hasCollations: objects.some((each) => /COLLATE/i.test(String(each[4]))),
  };
  const schema: Schema = { tables: [], skipped: [] };
  for (const [type, name = "", , , definition = ""] of objects.map((row) => row.map(String))) {
    const isOwn = name.startsWith("sqlite_") || fileFacts.kinds.get(name)?.[0] === "shadow";
    if ((type !== "table" && type !== "view") || isOwn) continue;
    try {
      schema.tables.push(await readTable(database, { name, isView: type === "view", definition }, fileFacts));
    } catch (error) {
      if (!(error instanceof DatabaseError) || error.kind === "unavailable" || error.kind === "locked") throw error;
      schema.skipped.push({ name, why: `SQLite says: ${error.message}` });
    }
  }
  const byName = new Map(schema.tables.map((table) => [table.name.toLowerCase(), table]));
  for (const table of schema.tables)
    if (!table.isView) table.foreignKeys = await foreignKeysOf(database, table, byName);
  inheritFailures(schema.tables);
  return schema;
}

/** A view's column that passes a virtual generated column through can fail as that one does. */
function inheritFailures(tables: Table[]): void {
  const failing = new Set(
    tables.flatMap(({ sqlName, columns }) =>
      columns.flatMap(({ name, mayFail }) => (mayFail ? `${sqlName} ${name}` : [])),
    ),
  );
  for (const column of tables.flatMap(({ columns }) => columns))
    column.mayFail ||= failing.has(`${column.origin?.table} ${column.origin?.column}`);
}
