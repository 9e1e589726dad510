import type { Database } from "../../../database/database.js";
import type { Sql } from "../../../database/sql.js";

export type ColumnType =
  | "integer"
  | "float"
  | "decimal"
  | "boolean"
  | "text"
  | "uuid"
  | "enum"
  | "date"
  | "instant"
  | "blob"
  | "json"
  | "array"
  /** A PostgreSQL type that travels as text but has an order of its own, such as `time`. */
  | "other"
  /** A SQLite column with no declared type. */
  | "any";

export interface ValueType {
  type: ColumnType;
  /** The PostgreSQL type to cast to. */
  native?: string;
  values?: readonly unknown[];
  enumName?: string;
  element?: ValueType;
  /** How a SQLite column spells its dates, so that writes keep to it. */
  spelling?: "space" | "iso" | "seconds" | "milliseconds";
  /** A SQLite text column that holds dates, and can still be searched as text. */
  alsoText?: boolean;
  /** Text that the database compares in any case: `NOCASE` or `citext`. */
  caseless?: boolean;
}

export interface Column extends ValueType {
  name: string;
  nullable: boolean;
  hasDefault: boolean;
  /** The SQL that makes the default, as the database has it. */
  defaultSql?: string;
  /** The database always makes the value. */
  generated: boolean;
  maxLength?: number;
  description?: string;
}

export type KeyAction = "cascade" | "clear" | "refuse";

export interface ForeignKey {
  columns: string[];
  /** The `sqlName` of the table pointed at. */
  table: string;
  references: string[];
  onDelete: KeyAction;
  onUpdate: KeyAction;
}

export interface Table {
  name: string;
  schema?: string;
  /** Quoted, and with its schema. */
  sqlName: string;
  /** In a schema outside the search path. */
  needsSchema?: boolean;
  isView: boolean;
  /** The `sqlName` of each table whose rows it shows. Absent where the database cannot tell. */
  sources?: readonly string[];
  /** A write to it may do more, or less, than it says. */
  hasTriggers: boolean;
  /** The database's own policies decide which rows are seen. */
  hasPolicies?: boolean;
  description?: string;
  columns: Column[];
  key: string[];
  /** The columns that tell one stored row from all others, for the length of a transaction. */
  identity: Column[];
  /** The column that gives the rows of a table with no key a lasting order. */
  rowNumber?: Column;
  /** SQLite lets a primary key hold NULL, and this one does. */
  hasNullKeys?: boolean;
  foreignKeys: ForeignKey[];
  /** The columns of each named constraint and unique index. */
  constraints: Map<string, string[]>;
  /** It declares that a conflict replaces the other row, which could be somebody else's. */
  replacesOnConflict?: boolean;
}

export type TextOperator = "contains" | "icontains" | "starts_with" | "ends_with";
export type Period = "day" | "week" | "month" | "year";

/** All that differs between databases. A raw value is one that `output` produced. */
export interface Dialect {
  /** How many values one statement may hold. */
  readonly mostValues: number;
  /** Whether a condition means in `RETURNING` what it means in a query. */
  readonly testsInReturning: boolean;
  /** Whether "some related record" is faster as `IN` than as `EXISTS`. */
  readonly prefersIn: boolean;
  introspect(database: Database): Promise<Table[]>;
  output(value: Sql, type: ValueType): Sql;
  decoder(type: ValueType): ((raw: unknown) => unknown) | undefined;
  /** The raw form of a value that `castValue` gave, to compare with `comparable` or to store. */
  encode(value: unknown, type: ValueType, purpose: "compare" | "store"): unknown;
  bind(raw: unknown, type: ValueType): Sql;
  among(values: Sql[], types: ValueType[], rawRows: unknown[][]): Sql;
  /** Rows of raw values as a table, with the columns `k0`, `k1` and so on, and `place`, which counts from 1. */
  listOf(types: ValueType[], rawRows: unknown[][]): Sql;
  /** A query for the present identities of rows, in a table where a write moves a row. */
  relocate?(table: Table, identities: unknown[][]): Sql | undefined;
  /** The form in which values are ordered and grouped. */
  comparable(value: Sql, type: ValueType): Sql;
  /** Makes a value compare as a column of this type does. */
  collated(value: Sql, type: ValueType): Sql;
  /** The form in which values are tested for equality: text by case, whatever its collation. */
  exact(value: Sql, type: ValueType): Sql;
  /** Restates a test on dates between two times, both included, so that an index on the column can serve it. */
  withinDates(value: Sql, test: Sql, from: number, to: number): Sql;
  matchText(operator: TextOperator, value: Sql, text: string): Sql;
  period(value: Sql, type: ValueType, period: Period): Sql;
  aggregate(kind: "sum" | "avg" | "min" | "max", value: Sql, type: ValueType): Sql;
  /** A JSON array of a group's raw values. */
  collect(value: Sql, type: ValueType, order: Sql): Sql;
  /** The clauses that let an insert give its own value for a generated key. */
  readonly overrideGenerated: Sql;
}
