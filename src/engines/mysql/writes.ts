// Inserts, updates and deletes. Only MariaDB has RETURNING, and only on an insert, so rows are otherwise found again by
// the values that they must have.

import { stringifyJson } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { parseMoment } from "../../base/time.js";
import { offsetAt } from "../../base/zones.js";
import { DatabaseError, type Row } from "../../database/database.js";
import { allOf, identifier, join, raw, type Sql, sql } from "../../database/sql.js";
import { NotBatchableError } from "../../sql/item-values.js";
import { ROW } from "../../sql/rules/rule-view.js";
import type { Column, Table } from "../../sql/schema/tables.js";
import type { Execute, InsertStatement, UpdateStatement, WriteDialect } from "../../sql/write/dialect.js";
import { baseOf } from "./column-types.js";
import { assertInSnapshot, lockUnchanged } from "./locks.js";
import { bind, listedOperand, textTable } from "./operands.js";
import type { Server } from "./session.js";
import { AtOffset } from "./statements.js";
import { asPlainNumber, numeral, timeText } from "./values.js";

/** A default that may differ each time: a call, a clock, or an expression. */
const COMPUTED_DEFAULT = /^(\(|current_timestamp|\w+\()/i;

/**
 * Runs writes at the present offset of the source's `timezone`, so that a default or a trigger stamps a DATETIME as it
 * does for the application. A TIMESTAMP's text then has that offset too.
 */
class LocalClock {
  private readonly offsetMs: number;

  constructor(zone: string | undefined) {
    this.offsetMs = zone ? offsetAt(zone, Date.now()) : 0;
  }

  at(statement: Sql): Sql {
    const hours = new Date(Math.abs(this.offsetMs)).toISOString().slice(11, 16);
    return this.offsetMs ? new AtOffset(statement, `${this.offsetMs < 0 ? "-" : "+"}${hours}`) : statement;
  }

  toLocal = (row: Row, columns: Column[]): Row => shifted(row, columns, this.offsetMs);
  toUtc = (row: Row, columns: Column[]): Row => shifted(row, columns, -this.offsetMs);
}

function shifted(row: Row, columns: Column[], byMs: number): Row {
  if (!byMs) return row;
  return row.map((value, at) => {
    const moment = columns[at]?.hasTimeZone && typeof value === "string" && parseMoment(value);
    return moment ? timeText({ ...moment, ms: moment.ms + byMs }) : value;
  });
}

/** Text, which the server converts under a strict `sql_mode`. Only a BIT would take it for its bytes. */
const toStore = (value: unknown, column: Column): Sql =>
  baseOf(column) === "bit" && value !== null ? numeral(value) : sql`${value}`;

function listedToStore(text: Sql, column: Column): Sql {
  if (baseOf(column) === "bit") return sql`CAST(${text} AS DECIMAL(20))`;
  // From one TEXT column to a shorter one, MariaDB would cut the value without an error.
  return column.type === "blob" ? sql`UNHEX(${text})` : sql`CONCAT(${text})`;
}

/** The operand as the column holds it once stored: rounded to its digits, and without a CHAR's trailing spaces. */
function asHeld(operand: Sql, column: Column): Sql {
  const [base, modifiers = ""] = [baseOf(column), /\([\d,]+\)/.exec(column.native ?? "")?.[0]];
  const cast = { decimal: "DECIMAL", datetime: "DATETIME", timestamp: "DATETIME", time: "TIME" }[base];
  if (cast) return sql`CAST(${operand} AS ${raw(cast + modifiers)})`;
  const places = column.type === "float" && /,(\d+)/.exec(modifiers)?.[1];
  const rounded = places ? sql`ROUND(${operand}, ${raw(places)})` : operand;
  if (base === "float") return sql`CAST(${rounded} AS FLOAT)`;
  return base === "char" ? sql`RTRIM(${operand})` : rounded;
}

/** The FROM and WHERE for the rows with these identities, each with its `place`. `extra` values follow an identity's. */
function rowsWith(table: Table, target: Sql, identities: Row[], held: (operand: Sql, column: Column) => Sql) {
  const [only, other] = identities;
  const tests = table.identity.map((column, at) => {
    const operand = other ? listedOperand(raw(`given.k${at}`), column) : bind(only?.[at] ?? null, column);
    return sql`${identifier(ROW, column.name)} ${raw(column.isRowValue ? "<=>" : "=")} ${held(operand, column)}`;
  });
  const from = other ? sql`${textTable(only?.length ?? 0, identities, "given")} STRAIGHT_JOIN ${target}` : target;
  return { from, where: allOf(tests) };
}

const GIVE_KEY = "Give its key in the create, or set `default: uuid` on that field";
const untraceable = ({ name }: Table, advice: string) =>
  new DatabaseError("unsupported", `the row that was written to ${name} cannot be found again to check it. ${advice}`);

/** Reads what a write returns, in the order of its items. */
async function readBack(
  { table, target, returning }: InsertStatement | UpdateStatement,
  expected: Row[],
  execute: Execute,
) {
  const { from, where } = rowsWith(table, target, expected, asHeld);
  const identity = join(table.identity.map((column) => asPlainNumber(identifier(ROW, column.name), column)));
  const order = expected.length > 1 ? raw("ORDER BY given.place") : raw("LIMIT 1");
  const rows = await execute(
    sql`SELECT ${expected.length > 1 ? identity : returning} FROM ${from} WHERE ${where} ${order}`,
  );
  if (rows.length === expected.length) return rows;
  throw untraceable(
    table,
    table.key.length ? "A trigger or ON UPDATE has changed its key" : "Give the table a primary key",
  );
}

function insertText({ table, rawRows }: InsertStatement, columns: Column[], clock: LocalClock, rows = rawRows): Sql {
  const tuple = (row: Row) =>
    sql`(${join(clock.toLocal(row, columns).map((value, at) => toStore(value, columns[at] as Column)))})`;
  return sql`INSERT INTO ${raw(table.sqlName)} (${join(columns.map(({ name }) => identifier(name)))}) VALUES ${join(rows.map(tuple))}`;
}

/** For MySQL. A default that is part of the identity is evaluated first, and a generated key comes with the reply. */
async function insertAndFind(statement: InsertStatement, clock: LocalClock, execute: Execute): Promise<Row[]> {
  const { table, target, values, rawRows } = statement;
  const given = values.map(([column]) => column);
  const missing = table.identity.filter(({ name }) => !given.some((column) => column.name === name));
  const defaulted = missing.filter(({ defaultSql }) => defaultSql);
  const counter = missing.find(({ isAutoIncrement }) => isAutoIncrement);
  if (defaulted.length && rawRows.length > 1) throw new NotBatchableError();
  if (missing.some((column) => column.generated || (!column.hasDefault && !column.nullable)))
    throw untraceable(table, GIVE_KEY);
  const evaluate = (column: Column) => asPlainNumber(raw(`(${column.defaultSql})`), column);
  const [local = []] = defaulted.length ? await execute(clock.at(sql`SELECT ${join(defaulted.map(evaluate))}`)) : [];
  const known = [...given, ...defaulted];
  const rows = rawRows.map((row) => [...row, ...clock.toUtc(local, defaulted)]);
  const identityOf = (row: Row, key?: bigint) =>
    table.identity.map(
      (column) => (column === counter ? key : row[known.findIndex(({ name }) => name === column.name)]) ?? null,
    );
  // A trigger may change the new row's values, and an older row that has them must not be taken for it.
  const count = async () => {
    const { from, where } = rowsWith(table, target, [identityOf(rows[0] ?? [])], asHeld);
    return table.hasTriggers && !counter
      ? Number((await execute(sql`SELECT count(*) FROM ${from} WHERE ${where}`))[0]?.[0])
      : undefined;
  };
  const before = await count();
  const isSent = (_: unknown, at: number) => at < given.length || COMPUTED_DEFAULT.test(known[at]?.defaultSql ?? "");
  const sent = rows.map((row) => row.filter(isSent));
  const [[, firstKey] = []] = await execute(clock.at(insertText(statement, known.filter(isSent), clock, sent)));
  if (before !== undefined && before === (await count()))
    throw untraceable(table, `A trigger has changed its values. ${GIVE_KEY}`);
  const [[step] = ["1"]] = counter && rows.length > 1 ? await execute(sql`SELECT @@auto_increment_increment`) : [];
  const keyAt = (index: number) => BigInt(String(firstKey)) + BigInt(index) * BigInt(String(step));
  return readBack(
    statement,
    rows.map((row, index) => identityOf(row, keyAt(index))),
    execute,
  );
}

/** Items that set the same columns share one statement. Returns how many rows were found. */
async function updateAll(
  { table, target, values, rawRows, identities }: UpdateStatement,
  clock: LocalClock,
  execute: Execute,
) {
  const groups = new Map<string, number[]>();
  for (const [index, row] of rawRows.entries())
    memo(groups, row.map((value) => Number(value !== undefined)).join(""), () => []).push(index);
  let found = 0;
  for (const [isSet, items] of groups) {
    const columns = values.map(([column]) => column).filter((_, at) => isSet[at] === "1");
    const rows = items.map((index) => [
      ...clock.toLocal(identities[index] ?? [], table.identity),
      ...clock.toLocal(rawRows[index]?.filter((value) => value !== undefined) ?? [], columns),
    ]);
    const changes = columns.map((column, index) => {
      const at = table.identity.length + index;
      const value = rows.length > 1 ? listedToStore(raw(`given.k${at}`), column) : toStore(rows[0]?.[at], column);
      return sql`${identifier(ROW, column.name)} = ${value}`;
    });
    // An update that changes nothing still runs the table's triggers.
    const unchanged = identifier(ROW, values[0]?.[0].name ?? "");
    const { from, where } = rowsWith(table, target, rows, (operand) => operand);
    const sets = changes.length ? join(changes) : sql`${unchanged} = ${unchanged}`;
    found += Number((await execute(clock.at(sql`UPDATE ${from} SET ${sets} WHERE ${where}`)))[0]?.[0]);
  }
  return found;
}

function violatedColumns({ kind, message, details }: DatabaseError, { name, constraints }: Table): string[] {
  if (kind !== "unique" && kind !== "check" && kind !== "foreign_key")
    return [
      /(?:[Cc]olumn|Field) (?:'(.*?)'|.*[`"](.*?)[`"] at row)/.exec(message)?.slice(1).find(Boolean) ??
        details.column ??
        "",
    ];
  const pattern = kind === "unique" ? /for key '(.*)'$/s : /constraint ['"`](.*?)['"`] (?:is|failed|FOREIGN)/is;
  const constraint = pattern.exec(message)?.[1] ?? "";
  return constraints.get(constraint) ?? constraints.get(constraint.slice(name.length + 1)) ?? [];
}

export const mysqlWrites = ({ isMariadb }: Server, zone: string | undefined): WriteDialect => ({
  lockUnchanged,
  violatedColumns,
  assertDuplicateIsInSnapshot: (statement, error, execute) =>
    assertInSnapshot(statement, violatedColumns(error, statement.table), execute),

  async insert(statement, execute) {
    const clock = new LocalClock(zone);
    if (!isMariadb) return insertAndFind(statement, clock, execute);
    const inserting = insertText(
      statement,
      statement.values.map(([column]) => column),
      clock,
    );
    const rows = await execute(clock.at(sql`${inserting} RETURNING ${statement.returning}`));
    return rows.map((row) => clock.toUtc(row, statement.table.identity));
  },

  async update(statement, execute) {
    const { table, values, rawRows, identities } = statement;
    // Two items for one row must be written in their order.
    if (new Set(identities.map(stringifyJson)).size < identities.length) throw new NotBatchableError();
    const found = await updateAll(statement, new LocalClock(zone), execute);
    const positions = table.identity.map(({ name }) => values.findIndex(([column]) => column.name === name));
    // The caller refuses another number of rows, and then reads none of them.
    if (found !== identities.length) return Array.from({ length: found }, () => []);
    const mayMove = table.hasTriggers || table.identity.some(({ changesOnUpdate }) => changesOnUpdate);
    if (!mayMove && positions.every((at) => at < 0)) return identities;
    const changed = (identity: Row, row: Row = []) =>
      positions.map((at, index) => (row[at] === undefined ? identity[index] : row[at]));
    return readBack(
      statement,
      identities.map((identity, index) => changed(identity, rawRows[index])),
      execute,
    );
  },

  delete: async (target, where, execute) =>
    Number((await execute(sql`DELETE ${identifier(ROW)} FROM ${target} WHERE ${where}`))[0]?.[0]),
});
