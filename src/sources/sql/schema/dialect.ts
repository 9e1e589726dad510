import type { Database } from "../../../database/database.js";
import type { Sql } from "../../../database/sql.js";
import type { SqlSourceConfig } from "../config.js";
import type { Column, Schema, Table, ValueType } from "./tables.js";

export type TextOperator = "contains" | "icontains" | "starts_with" | "ends_with";
export type Period = "day" | "week" | "month" | "year";

export interface Bound {
  sign: "<" | "<=" | ">" | ">=";
  value: unknown;
}

/** All that differs between databases. A raw value is one that `output` produced, and a cast one came from `castValue`. */
export interface Dialect {
  readonly name: "SQLite" | "PostgreSQL";
  /** How many values one statement may hold. */
  readonly maxValues: number;
  /** Whether a condition means in `RETURNING` what it means in a query. */
  readonly supportsConditionsInReturning: boolean;
  /** Whether its planner takes `EXISTS` only row by row, and so needs `IN` to start from the related records. */
  readonly prefersInOverExists: boolean;
  /** Where its indexes keep nulls. */
  readonly indexesNullsFirst: boolean;
  /** Whether a column may hold a value that is not of its type. */
  readonly isLooselyTyped: boolean;
  /** The clauses that let an insert give its own value for a generated key. */
  readonly overrideGenerated: Sql;
  /** The clause that keeps the planner from moving conditions into a subquery. */
  readonly optimizationBarrier: Sql;
  /** The value where the condition holds, else null. It is worked out only there, and compares as it did. */
  onlyIf(condition: Sql, value: Sql): Sql;
  introspect(database: Database, config: Pick<SqlSourceConfig, "session">): Promise<Schema>;

  output(value: Sql, type: ValueType): Sql;
  decoder(type: ValueType): ((raw: unknown) => unknown) | undefined;
  /** The raw form of a cast value, to compare with `comparable` or to store. */
  encode(value: unknown, type: ValueType, purpose: "compare" | "store"): unknown;
  /** A raw value, to compare with `comparable`. */
  bind(raw: unknown, type: ValueType): Sql;
  /** Spells a value that is about to be stored as its column's others are spelled. `present` is the one that it replaces. */
  formatForStoring?(value: Sql, column: Column, table: Table, present?: Sql): Sql;
  /** Rows of raw values as a table, with the columns `k0`, `k1` and so on, and `place`, which counts from 1. */
  listOf(types: ValueType[], rawRows: unknown[][]): Sql;
  /** A query for the present identities of rows, in a table where a write moves a row. */
  relocate?(table: Table, identities: unknown[][]): Sql | undefined;

  /** The form in which values are ordered and grouped. */
  comparable(value: Sql, type: ValueType): Sql;
  /** The form in which values are tested for equality: text by case, whatever its collation. */
  exact(value: Sql, type: ValueType): Sql;
  /** Makes a value compare as a column of this type does. */
  collated(value: Sql, type: ValueType): Sql;
  /** The type's own operator. */
  operator(sign: "=" | Bound["sign"], type: ValueType): Sql;
  among(values: Sql[], types: ValueType[], rawRows: unknown[][]): Sql;
  /** Restates the test of whether a value lies within these cast bounds, so that an index on the column can serve it. */
  indexed?(value: Sql, type: ValueType, bounds: Bound[], test: Sql): Sql;
  matchText(operator: TextOperator, value: Sql, text: string): Sql;
  period(value: Sql, type: ValueType, period: Period): Sql;
  aggregate(kind: "sum" | "avg" | "min" | "max", value: Sql, type: ValueType): Sql;
  /** A JSON array of a group's raw values. */
  collect(value: Sql, type: ValueType, order: Sql): Sql;
}
