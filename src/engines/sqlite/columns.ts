// Introspects the columns of one SQLite table or view.

import { type Database, DatabaseError } from "../../database/database.js";
import { identifier, quoteName, raw, sql } from "../../database/sql.js";
import { isNamedLikeADate } from "../../sql/schema/date-names.js";
import type { Column, ColumnType, Table } from "../../sql/schema/tables.js";
import { SQLITE_SELECT_FUNCTIONS } from "./functions.js";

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

const ROW_ID_NAMES = ["_rowid_", "rowid", "oid"];

export const sameName = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();

/** A table's or view's row in `sqlite_master`. */
export interface Entry {
  name: string;
  isView: boolean;
  definition: string;
}

/** The values of `CHECK (name IN ('a', 'b'))`, which is how enums are written in SQLite. */
function checkedValues(definition: string, name: string): string[] | undefined {
  for (const [, column = "", list = ""] of definition.matchAll(
    /CHECK\s*\(\s*["`[]?(\w+)["`\]]?\s+IN\s*\(((?:\s*'(?:[^']|'')*'\s*,?)+)\)\s*\)/gi,
  )) {
    if (sameName(column, name))
      return [...list.matchAll(/'((?:[^']|'')*)'/g)].map(([, text = ""]) => text.replaceAll("''", "'"));
  }
  return undefined;
}

/**
 * No pragma reports a column's collation. A union uses that of its first branch, so test which values it treats as
 * equal.
 */
export async function detectCollation(database: Database, table: string, column: Column): Promise<void> {
  const none = sql`SELECT ${identifier(table, column.name)} FROM ${identifier(table)} WHERE 0`;
  try {
    const distinct = await database.query(
      sql`${none} UNION SELECT 'a' UNION SELECT 'A' UNION SELECT 'b' UNION SELECT 'b ' UNION SELECT 'b  '`,
    );
    if (distinct.length < 5)
      Object.assign(column, { hasLooseEquality: true, collation: distinct.length === 4 ? "NOCASE" : "RTRIM" });
  } catch (error) {
    if (!(error instanceof DatabaseError && error.kind === "unsupported")) throw error;
    Object.assign(column, { collation: "BINARY", lacksCollation: true });
  }
}

/** Opcodes that can raise an error, beside those that call a function. */
const FAILING_OPCODES = ["MustBeInt", "VFilter", "VColumn", "HaltIfNull"];
const CALLING_OPCODES = ["Function", "PureFunc", "AggStep", "AggStep1", "AggInverse"];

/** Whether the bytecode that reads a column of a view or a virtual generated column has a step that could fail. */
async function hasFailingStep(database: Database, { name, isView }: Entry, column: string): Promise<boolean> {
  const from = sql`${identifier(name)}${raw(isView ? "" : " NOT INDEXED")}`;
  const program = await database.query(sql`EXPLAIN SELECT ${identifier(name, column)} FROM ${from}`);
  return program.some(([, opcode, , , , operand]) =>
    CALLING_OPCODES.includes(String(opcode))
      ? SQLITE_SELECT_FUNCTIONS.get(String(operand).replace(/\(.*/, ""))?.isLeakproof !== true
      : FAILING_OPCODES.includes(String(opcode)),
  );
}

function unlessUnavailable(error: unknown): true {
  if (!(error instanceof DatabaseError) || error.kind === "unavailable" || error.kind === "locked") throw error;
  return true;
}

/** For a union SQLite reports the origin of only one branch. */
async function hasUnion(database: Database, view: string): Promise<boolean> {
  const plan = await database.query(sql`EXPLAIN QUERY PLAN SELECT * FROM ${identifier(view)}`);
  return plan.some((step) => /^(COMPOUND|MERGE)/.test(String(step[3])));
}

/** The value of `hidden` in `pragma_table_xinfo` for a generated column that is not stored. */
const VIRTUAL = 2;

/** `hasKeyIndex` is false for an INTEGER PRIMARY KEY, which is an alias of the rowid and needs no index. */
export async function columnsOf(database: Database, entry: Entry, hasKeyIndex: boolean) {
  const { name, isView, definition } = entry;
  const rows = await database.query(
    sql`SELECT name, upper(type), "notnull", dflt_value, pk, hidden FROM pragma_table_xinfo(${name}) WHERE hidden <> 1`,
  );
  const origins = isView ? await database.columnOrigins?.(sql`SELECT * FROM ${identifier(name)}`) : undefined;
  const isUnion = isView && (await hasUnion(database, name));
  const failing: boolean[] = [];
  for (const [index, [column, , , , , hidden]] of rows.entries()) {
    const isComputed = isView ? isUnion || !origins?.[index]?.[0] : hidden === VIRTUAL;
    // A column whose collation or function this SQLite lacks cannot be explained either.
    failing.push(isComputed && (await hasFailingStep(database, entry, String(column)).catch(unlessUnavailable)));
  }
  const key = rows.filter((row) => row[4]).sort((a, b) => Number(a[4]) - Number(b[4]));
  const keyIsRowId = key.length === 1 && !hasKeyIndex;
  const columns = rows.map(([column, written, notNull, fallback, inKey, hidden], index): Column => {
    const [originTable, originColumn, originType] = origins?.[index] ?? [];
    // The pragma reports BLOB for every view column that has no type.
    const declared = isView && written === "BLOB" ? String(originType ?? "").toUpperCase() : String(written);
    const type = DECLARED.find(([sign]) => sign.test(declared))?.[1] ?? "any";
    const values = checkedValues(definition, String(column));
    return {
      name: String(column),
      type,
      nullable: !notNull && !inKey,
      hasDefault: fallback !== null || (!!inKey && keyIsRowId),
      defaultSql: fallback === null ? undefined : asExpression(String(fallback)),
      mayFail: failing[index],
      generated: !!hidden,
      values: type === "boolean" ? undefined : values,
      hasTextAffinity: /CHAR|CLOB|TEXT/.test(declared) && !declared.includes("INT"),
      mayBeDate: (type === "text" || (type === "any" && isView)) && !values && isNamedLikeADate(String(column)),
      isIndexed: !!inKey && keyIsRowId,
      origin: originTable ? { table: quoteName(String(originTable)), column: String(originColumn) } : undefined,
    };
  });
  const keyMayBeNull = !keyIsRowId && key.some((row) => !row[2]);
  return { columns, key: key.map((row) => String(row[0])), keyIsRowId, keyMayBeNull };
}

/** SQLite reads a default that is written as an identifier as text. In a query it would be a column, so quote it. */
function asExpression(fallback: string): string {
  if (/^(null|true|false|current_(date|time|timestamp))$/i.test(fallback)) return fallback;
  const [, doubled, ticked, bracketed, bare] =
    /^(?:"((?:[^"]|"")*)"|`([^`]*)`|\[([^\]]*)\]|([\p{L}_][\p{L}\w$]*))$/u.exec(fallback) ?? [];
  const text = doubled?.replaceAll('""', '"') ?? ticked ?? bracketed ?? bare;
  return text === undefined ? fallback : `'${text.replaceAll("'", "''")}'`;
}

/** The rowid column, under whichever of its names no real column uses. */
export function rowNumberOf(columns: Column[]): Table["rowNumber"] {
  const name = ROW_ID_NAMES.find((each) => !columns.some((column) => sameName(column.name, each)));
  return name ? { name, type: "integer", nullable: false, hasDefault: true, generated: true } : undefined;
}
