import { type Sql, sql } from "../../database/sql.js";
import type { Column, Table, ValueType } from "./tables.js";

export type TextOperator = "contains" | "icontains" | "starts_with" | "ends_with";
export type Period = "day" | "week" | "month" | "year";

export interface Bound {
  sign: "<" | "<=" | ">" | ">=";
  value: unknown;
}

/**
 * How an engine writes reads, filters and rules. A raw value is one as `output` selects it and the driver returns it. A
 * cast value is one from `castValue`.
 */
export interface Dialect {
  /** The product's name, for pages and messages. */
  readonly name: string;
  /** How many values one statement may hold. */
  readonly maxValues: number;
  /** Whether a condition means in `RETURNING` what it means in a query. */
  readonly supportsConditionsInReturning: boolean;
  /** Whether the planner runs `EXISTS` only row by row, and so needs `IN` to start from the related records. */
  readonly prefersInOverExists: boolean;
  /** Whether the planner uses indexes for an `OR` that has a subquery. If not, it gets a union. */
  readonly indexesDisjunctions: boolean;
  /** Whether nulls come first in an index. */
  readonly indexesNullsFirst: boolean;
  /** False if a column may hold a value that is not of its declared type. */
  readonly enforcesColumnTypes: boolean;
  /** False if dates are stored as text or numbers, and compared through a conversion. */
  readonly hasDateTypes: boolean;
  /** Whether text may hold a NUL character. */
  readonly storesNul: boolean;
  /** Whether a key must be sorted as it is stored, and not as `comparable` gives it, to use its index. */
  readonly sortsKeysAsStored: boolean;
  /** False if ORDER BY lacks NULLS FIRST and NULLS LAST. Nulls must then be the lowest values. */
  readonly supportsNullsOrder: boolean;
  /** Whether the planner may drop the condition of `onlyIf` where the query implies it, and so evaluate the value early. */
  readonly needsFences: boolean;
  /** The clause that keeps the planner from moving conditions into a subquery. */
  readonly optimizationBarrier: Sql;
  /** The value where the condition holds, else null. It is evaluated only there, and keeps its type and collation. */
  onlyIf(condition: Sql, value: Sql, type: ValueType): Sql;
  /** Selects a value in its raw form. */
  output(value: Sql, type: ValueType): Sql;
  /** Turns a raw value into what a script gets. Undefined if it needs no conversion. */
  decoder(type: ValueType): ((raw: unknown) => unknown) | undefined;
  /** The raw form of a cast value, to compare with `comparable` or to store. */
  encode(value: unknown, type: ValueType, purpose: "compare" | "store"): unknown;
  /** A raw value, to compare with `comparable`. `isBound` says that it is compared by order, and not for equality. */
  bind(raw: unknown, type: ValueType, isBound?: boolean): Sql;
  /** Why the database cannot tell which rows sort after this raw value, if it cannot. */
  whyNoCursor?(raw: unknown, type: ValueType): string | undefined;
  /** Formats a value like the others in its column, before it is stored. `present` is the one that it replaces. */
  formatForStoring?(value: Sql, column: Column, table: Table, present?: Sql): Sql;
  /** Rows of raw values as a table, with the columns `k0`, `k1` and so on, and `place`, which counts from 1. */
  listOf(types: ValueType[], rawRows: unknown[][]): Sql;
  /** A query for the present identities of rows, in a table where a write moves a row. */
  relocate?(table: Table, identities: unknown[][]): Sql | undefined;

  /** The form in which values are ordered and grouped. */
  comparable(value: Sql, type: ValueType): Sql;
  /** For a type whose comparable values the database would not sort as it compares them: their rank in both. */
  ranked?(comparable: Sql, type: ValueType): Sql;
  /** The part of a ranked value that sorts and cursors go by, where the database cannot sort by all of it. */
  sortKey?(value: Sql, type: ValueType): Sql;
  /** The test for a null, for a type of which `IS NULL` also finds other values. */
  isNull?(value: Sql, type: ValueType): Sql | undefined;
  /** The form in which values are tested for equality: text by case, whatever its collation. */
  exact(value: Sql, type: ValueType): Sql;
  /** Makes a value compare as a column of this type does. */
  collated(value: Sql, type: ValueType): Sql;
  /** The type's own operator. */
  operator(sign: "=" | Bound["sign"], type: ValueType): Sql;
  among(values: Sql[], types: ValueType[], rawRows: unknown[][]): Sql;
  /** Adds to `test`, which checks these bounds, a condition that an index on the column can serve. */
  indexed?(value: Sql, type: ValueType, bounds: Bound[], test: Sql): Sql;
  /** Whether an array or a range holds a raw value. Absent if the engine has neither. */
  contains?(value: Sql, type: ValueType, element: ValueType, raw: unknown): Sql;
  matchText(operator: TextOperator, value: Sql, text: string): Sql;
  period(value: Sql, type: ValueType, period: Period): Sql;
  aggregate(kind: "sum" | "avg" | "min" | "max", value: Sql, type: ValueType): Sql;
  /** A JSON array of a group's raw values. */
  collect(value: Sql, type: ValueType, order: Sql): Sql;
}

export const isNull = (dialect: Dialect, value: Sql, type: ValueType): Sql =>
  dialect.isNull?.(value, type) ?? sql`${value} IS NULL`;

export function isNotNull(dialect: Dialect, value: Sql, type: ValueType): Sql {
  const test = dialect.isNull?.(value, type);
  return test ? sql`NOT ${test}` : sql`${value} IS NOT NULL`;
}

/** Compares two comparable values by their order. */
export function inOrder(dialect: Dialect, left: Sql, sign: "=" | Bound["sign"], right: Sql, type: ValueType): Sql {
  const ranked = (value: Sql) => dialect.ranked?.(value, type) ?? value;
  return sql`${ranked(left)} ${dialect.operator(sign, type)} ${ranked(right)}`;
}

/** What a comparable value is sorted by. */
export function sortedBy(dialect: Dialect, value: Sql, type: ValueType): Sql {
  const ranked = dialect.ranked?.(value, type) ?? value;
  return dialect.sortKey?.(ranked, type) ?? ranked;
}
