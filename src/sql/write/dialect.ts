// How an engine writes rows. The rules have already been checked when these methods are called.

import type { DatabaseError, Row } from "../../database/database.js";
import { EMPTY, identifier, join, type Sql, sql } from "../../database/sql.js";
import type { ItemValues } from "../item-values.js";
import type { Column, Table } from "../schema/tables.js";

/** Runs a statement in the script's transaction. */
export type Execute = (statement: Sql) => Promise<Row[]>;

interface WriteStatement {
  table: Table;
  /** The table under the alias that the other parts use. */
  target: Sql;
  /** The values of the items, which the other parts refer to. */
  items: ItemValues;
  /** The same values for an engine that binds them itself: each item's raw value for each of `values`, if it has one. */
  rawRows: unknown[][];
  /** What to return of each row. Without `supportsConditionsInReturning`, it is the row's identity. */
  returning: Sql;
}

export interface InsertStatement extends WriteStatement {
  /** Empty if every column gets its default. */
  values: [column: Column, value: Sql][];
}

export interface UpdateStatement extends WriteStatement {
  values: [column: Column, value: Sql][];
  where: Sql;
  /** Of each item's row. */
  identities: unknown[][];
}

export interface WriteDialect {
  /**
   * Locks the rows of `table` that a FROM clause gives under the alias `ROW`, and rejects with `serialization_failure`
   * if they are not those of the snapshot. Absent if the database itself refuses to write a row that has changed.
   */
  lockUnchanged?(table: Table, from: Sql, mode: "shared" | "exclusive", execute: Execute): Promise<void>;
  insert(statement: InsertStatement, execute: Execute): Promise<Row[]>;
  update(statement: UpdateStatement, execute: Execute): Promise<Row[]>;
  /** Returns how many rows were deleted. */
  delete(target: Sql, where: Sql, execute: Execute): Promise<number>;
  /**
   * After an insert has violated a unique key: rejects with `serialization_failure` if the other row is newer than the snapshot. What
   * it writes is undone. Absent if writers exclude each other.
   */
  assertDuplicateIsInSnapshot?(statement: InsertStatement, error: DatabaseError, execute: Execute): Promise<unknown>;
  /** The names of the columns that a constraint violation is about. */
  violatedColumns(error: DatabaseError, table: Table): string[];
}

interface Clauses {
  /** Goes after INSERT or UPDATE. */
  onConflict(table: Table): Sql;
  /** Lets an insert give its own value for a generated key. */
  overrideGenerated: Sql;
}

export function insertWithoutReturning({ table, target, items, values }: InsertStatement, clauses: Clauses): Sql {
  const list = join(values.map(([, value]) => value));
  const overriding = values.some(([column]) => column.generated) ? clauses.overrideGenerated : EMPTY;
  const source =
    items.count === 1 ? sql`VALUES (${list})` : sql`SELECT ${list} ${items.from()} ORDER BY ${items.position}`;
  const content = values.length
    ? sql`(${join(values.map(([{ name }]) => identifier(name)))}) ${overriding} ${source}`
    : sql`DEFAULT VALUES`;
  return sql`INSERT ${clauses.onConflict(table)} INTO ${target} ${content}`;
}

/** The three statements for an engine that has `RETURNING` and `UPDATE … FROM`. */
export const writesWithReturning = (clauses: Clauses): Pick<WriteDialect, "insert" | "update" | "delete"> => ({
  insert: (statement, execute) =>
    execute(sql`${insertWithoutReturning(statement, clauses)} RETURNING ${statement.returning}`),
  update({ table, target, items, values, where, returning }, execute) {
    const changes = join(values.map(([{ name }, value]) => sql`${identifier(name)} = ${value}`));
    return execute(
      sql`UPDATE ${clauses.onConflict(table)} ${target} SET ${changes} ${items.from()} WHERE ${where} RETURNING ${returning}`,
    );
  },

  delete: async (target, where, execute) =>
    (await execute(sql`DELETE FROM ${target} WHERE ${where} RETURNING 1 AS c0`)).length,
});
