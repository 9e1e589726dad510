import { snakeCase } from "../../../base/names.js";
import { parseMoment } from "../../../base/time.js";
import { type Database, DatabaseError } from "../../../database/database.js";
import { identifier, join, quoteName, sql } from "../../../database/sql.js";
import type { Column, ColumnType, ForeignKey, KeyAction, Table } from "../schema/tables.js";
import { isTemporal } from "../schema/values.js";

const DECLARED: [RegExp, ColumnType][] = [
  [/BOOL|^BIT$/, "boolean"],
  [/DATETIME|TIMESTAMP/, "instant"],
  [/^DATE$/, "date"],
  [/JSON/, "json"],
  [/INT/, "integer"],
  [/CHAR|CLOB|TEXT|UUID|STRING/, "text"],
  [/BLOB|BINARY/, "blob"],
  [/REAL|FLOA|DOUB/, "float"],
  [/NUM|DEC|MONEY/, "decimal"],
];

const NAMED_LIKE_A_DATE =
  /(^|_)(at|on|date|time|datetime|timestamp|ts|day|due|created|updated|modified|born|birthday)(_|$)/;
const SAMPLED_ROWS = 100;
const ROW_ID_NAMES = ["_rowid_", "rowid", "oid"];

const keyAction = (action: unknown): KeyAction =>
  action === "CASCADE" ? "cascade" : String(action).startsWith("SET") ? "clear" : "refuse";

const sameName = (a: string, b: string) => a.toLowerCase() === b.toLowerCase();

/** The values of `CHECK (name IN ('a', 'b'))`, which is how SQLite spells an enum. */
function checkedValues(definition: string, name: string): string[] | undefined {
  for (const [, column = "", list = ""] of definition.matchAll(
    /CHECK\s*\(\s*["`[]?(\w+)["`\]]?\s+IN\s*\(((?:\s*'(?:[^']|'')*'\s*,?)+)\)\s*\)/gi,
  )) {
    if (sameName(column, name))
      return [...list.matchAll(/'((?:[^']|'')*)'/g)].map(([, text = ""]) => text.replaceAll("''", "'"));
  }
  return undefined;
}

async function columnsOf(
  database: Database,
  name: string,
  definition: string,
  hasRowId: boolean,
): Promise<Pick<Table, "columns" | "key" | "identity" | "rowNumber">> {
  const rows = await database.query(
    sql`SELECT name, upper(type), "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(${name}) WHERE hidden <> 1`,
  );
  const keyRows = rows.filter((row) => row[4]).sort((a, b) => Number(a[4]) - Number(b[4]));
  // Every other primary key has an index.
  const keyIndexes = await database.query(sql`SELECT 1 FROM pragma_index_list(${name}) WHERE origin = 'pk'`);
  const keyIsRowId = keyRows.length === 1 && keyIndexes.length === 0;
  const columns = rows.map(([column, declared, notNull, fallback, inKey, hidden]): Column => {
    return {
      name: String(column),
      type: DECLARED.find(([sign]) => sign.test(String(declared)))?.[1] ?? "any",
      nullable: !notNull && !inKey,
      hasDefault: fallback !== null || (!!inKey && keyIsRowId),
      defaultSql: fallback === null ? undefined : String(fallback),
      generated: !!hidden,
      values: checkedValues(definition, String(column)),
    };
  });
  const key = keyRows.map((row) => String(row[0]));
  const freeName = ROW_ID_NAMES.find((each) => !columns.some((column) => sameName(column.name, each)));
  const rowNumber: Column | undefined =
    hasRowId && !keyIsRowId && freeName
      ? { name: freeName, type: "integer", nullable: false, hasDefault: true, generated: true }
      : undefined;
  const identity = rowNumber ? [rowNumber] : columns.filter((each) => key.length === 0 || key.includes(each.name));
  return { columns, key, identity, rowNumber };
}

/** SQLite has no date type, so the first rows tell which text columns hold dates, and how each spells them. */
async function learnDates(database: Database, table: Table): Promise<void> {
  const candidates = table.columns.filter(
    (column) => isTemporal(column) || (column.type === "text" && NAMED_LIKE_A_DATE.test(snakeCase(column.name))),
  );
  if (candidates.length === 0 || table.isView) return;
  const names = join(candidates.map((column) => identifier(column.name)));
  const rows = await database.query(sql`SELECT ${names} FROM ${identifier(table.name)} LIMIT ${SAMPLED_ROWS}`);
  candidates.forEach((column, index) => {
    const samples = rows.map((row) => row[index]).filter((value) => value !== null);
    const [first] = samples;
    if (column.type === "text") {
      const moments = samples.map((value) => parseMoment(String(value)));
      if (first === undefined || moments.includes(undefined)) return;
      column.type = moments.every((moment) => moment?.dateOnly) ? "date" : "instant";
      column.alsoText = true;
    }
    if (Number.isInteger(first)) column.spelling = Math.abs(Number(first)) > 1e11 ? "milliseconds" : "seconds";
    else column.spelling = String(first).includes("T") ? "iso" : "space";
  });
}

/** No pragma tells a column's collation, but a union takes it from its first member. */
async function learnCollations(database: Database, table: Table): Promise<void> {
  for (const column of table.columns) {
    const none = sql`SELECT ${identifier(column.name)} FROM ${identifier(table.name)} WHERE 0`;
    column.caseless = (await database.query(sql`${none} UNION SELECT 'a' UNION SELECT 'A'`)).length === 1;
  }
}

/** It asks only of the key's first column, which the index answers at once. The others could take a scan. */
async function hasNullKeys(database: Database, { name, key: [first] }: Table): Promise<boolean> {
  if (first === undefined) return false;
  return (
    (await database.query(sql`SELECT 1 FROM ${identifier(name)} WHERE ${identifier(first)} IS NULL LIMIT 1`)).length > 0
  );
}

async function foreignKeysOf(database: Database, table: Table, tables: Table[]): Promise<ForeignKey[]> {
  const rows = await database.query(
    sql`SELECT id, "table", "from", "to", on_delete, on_update FROM pragma_foreign_key_list(${table.name}) ORDER BY id, seq`,
  );
  // A key may spell its table and columns in any case, or leave the columns out.
  const spelled = (owner: Table, name: unknown) =>
    owner.columns.find((each) => sameName(each.name, String(name)))?.name ?? "";
  return [...new Set(rows.map((row) => row[0]))].flatMap((id) => {
    const parts = rows.filter((row) => row[0] === id);
    const [, targetName, , firstTarget, onDelete, onUpdate] = parts[0] ?? [];
    const target = tables.find((each) => sameName(each.name, String(targetName)));
    if (!target) return [];
    const references = firstTarget === null ? target.key : parts.map((row) => spelled(target, row[3]));
    if (references.length !== parts.length || references.includes("")) return [];
    const columns = parts.map((row) => spelled(table, row[2]));
    return [
      { columns, table: target.sqlName, references, onDelete: keyAction(onDelete), onUpdate: keyAction(onUpdate) },
    ];
  });
}

/** The tables that SQLite would open to read a view. It does not say which virtual table it opens. */
async function sourcesOf(database: Database, view: string, owners: Map<unknown, string>) {
  const program = await database.query(sql`EXPLAIN SELECT * FROM ${identifier(view)}`);
  if (program.some(([, opcode]) => opcode === "VOpen")) return undefined;
  const opening = program.filter(([, opcode]) => opcode === "OpenRead" || opcode === "ReopenIdx");
  return opening.flatMap(([, , , rootPage]) => owners.get(rootPage) ?? []);
}

export async function introspectSqlite(database: Database): Promise<Table[]> {
  const listing = await database.query(sql`
    SELECT m.name, l.type, m.sql, l.wr FROM sqlite_master m JOIN pragma_table_list l ON l.name = m.name AND l.schema = 'main'
    WHERE m.type IN ('table', 'view') AND l.type <> 'shadow' AND substr(m.name, 1, 7) <> 'sqlite_' ORDER BY m.name`);
  const tables: Table[] = [];
  const objects = await database.query(sql`SELECT type, tbl_name, rootpage FROM sqlite_master`);
  const owners = new Map(objects.map(([, table, rootPage]) => [rootPage, quoteName(String(table))]));
  const triggered = objects.filter(([type]) => type === "trigger").map(([, table]) => String(table));
  for (const [name = "", type, definition = "", withoutRowId] of listing.map((row) => row.map(String))) {
    try {
      const table: Table = {
        name,
        sqlName: quoteName(name),
        isView: type === "view",
        sources: type === "table" ? [quoteName(name)] : await sourcesOf(database, name, owners),
        hasTriggers: type === "virtual" || triggered.some((each) => sameName(each, name)),
        ...(await columnsOf(database, name, definition, type !== "view" && withoutRowId === "0")),
        foreignKeys: [],
        constraints: new Map(),
        replacesOnConflict: /ON\s+CONFLICT/i.test(definition),
      };
      for (const [, constraint = "", test = ""] of definition.matchAll(
        /CONSTRAINT\s+["`[]?(\w+)["`\]]?\s+CHECK\s*(\([^,]*)/gi,
      )) {
        table.constraints.set(constraint, test.match(/\w+/g) ?? []);
      }
      await learnDates(database, table);
      if (/NOCASE/i.test(definition)) await learnCollations(database, table);
      table.hasNullKeys = await hasNullKeys(database, table);
      tables.push(table);
    } catch (error) {
      // A view over a dropped table, or a virtual table whose extension is absent, must not hide the others.
      if (!(error instanceof DatabaseError && /^no such/.test(error.message))) throw error;
    }
  }
  for (const table of tables) table.foreignKeys = await foreignKeysOf(database, table, tables);
  return tables;
}
