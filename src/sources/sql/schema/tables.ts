import type { Spelling } from "../../../base/stored-time.js";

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
  /** A PostgreSQL type that travels as text but has a meaning of its own, such as `time` or `ltree`. */
  | "other"
  /** A SQLite column with no declared type. */
  | "any";

export interface ValueType {
  type: ColumnType;
  /** The type that the database gives it, where the configuration declares another. */
  declaredOver?: ColumnType;
  values?: readonly unknown[];
  enumName?: string;
  element?: ValueType;
  stored?: Spelling;
  /** Of times that are stored without one. */
  zone?: string;
  /** SQLite text that is named like a date. Each of its values that is one is read and compared as one. */
  mayBeDate?: boolean;
  /** SQLite turns a number that is stored in it, or compared with it, into text. */
  hasTextAffinity?: boolean;
  /** As SQL, where it is not the default. */
  collation?: string;
  /** The database takes some different texts as equal, as `NOCASE` and `citext` do. */
  isLoose?: boolean;
  /** SQLite lacks the collation that the column names, so `collation` stands in for it. */
  lacksCollation?: boolean;

  /** The PostgreSQL type to cast to. */
  native?: string;
  /** A domain that has none of its base type's operators until it is cast. */
  needsCast?: boolean;
  /** The quoted schema of an extension's operators, which may be outside the search path. */
  operatorsIn?: string;
  /** It has no order, or even equality, in the database. */
  isUnordered?: boolean;
  /** Its text spells a structure, so a substring of it means nothing. */
  isCompound?: boolean;
  /** Of a range. */
  subtype?: ValueType;
  /** Between its values in an array, where that is no comma. */
  delimiter?: string;
}

export interface Column extends ValueType {
  name: string;
  nullable: boolean;
  hasDefault: boolean;
  /** The SQL that makes the default, as the database has it. */
  defaultSql?: string;
  /** Its default would not see the earlier rows of the same statement. */
  hasLaggingDefault?: boolean;
  /** A view works it out, so reading it could fail. */
  mayFail?: boolean;
  /** The database always makes the value. */
  generated: boolean;
  /** The configuration gives its type or its spelling. */
  isDeclared?: boolean;
  /** An index starts with it. */
  isIndexed?: boolean;
  /** The column of a table that a view shows here unchanged, where the database says so. */
  origin?: { table: string; column: string };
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
  /** The configuration says so, and the database does not enforce it. */
  isDeclared?: boolean;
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
  /** The database's own policies decide which of its rows are seen. */
  hasPolicies?: boolean;
  description?: string;
  columns: Column[];
  /** The primary key, or else a unique index on columns that are never null. */
  key: string[];
  /** The columns of each index that keeps all its rows apart. */
  uniques: string[][];
  /** The columns that tell one stored row from all others, for the length of a transaction. */
  identity: Column[];
  /** The column that gives a lasting order to rows that no key tells apart. */
  rowNumber?: Column;
  /** SQLite lets this primary key hold NULL. */
  keyMayBeNull?: boolean;
  foreignKeys: ForeignKey[];
  /** The columns of each named constraint and unique index. */
  constraints: Map<string, string[]>;
  /** It declares that a conflict replaces the other row, which could be somebody else's. */
  replacesOnConflict?: boolean;
  /** What would surprise an operator who serves it. */
  warnings: string[];
}

/** What a database says of itself. */
export interface Schema {
  tables: Table[];
  /** What cannot be served, with the reason. */
  skipped: (Pick<Table, "name" | "schema"> & { why: string })[];
  /** The database's own time zone, where that is not UTC. */
  zone?: string;
}

/** The shortest unique index on columns that are never null. */
export function fallbackKey({ uniques, columns }: Pick<Table, "uniques" | "columns">): string[] {
  const isFilled = (name: string) => columns.some((each) => each.name === name && !each.nullable);
  return uniques.filter((names) => names.every(isFilled)).sort((a, b) => a.length - b.length)[0] ?? [];
}
