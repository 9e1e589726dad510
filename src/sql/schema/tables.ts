// The types of an introspected schema, which each engine fills in.

import type { DateFormat } from "../../base/stored-time.js";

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
  /** A type that is sent as text but has its own operators, such as `time` or `ltree`. */
  | "other"
  /** A column with no declared type. */
  | "any";

export interface ValueType {
  type: ColumnType;
  /** The column's real type, where the configuration declares another. */
  storedType?: ColumnType;
  values?: readonly unknown[];
  enumName?: string;
  element?: ValueType;
  stored?: DateFormat;
  /** The zone of times that are stored without one. */
  zone?: string;
  /** A text column that is named like a date. Those of its values that are dates are read and compared as dates. */
  mayBeDate?: boolean;
  /** The database converts a number to text when it is stored in this column, or compared with it. */
  hasTextAffinity?: boolean;
  /** The collation as SQL, if it is not the default. */
  collation?: string;
  /** The database treats some different texts as equal, as `NOCASE` and `citext` do. */
  hasLooseEquality?: boolean;
  /** The database lacks the collation that the column names, so `collation` is a substitute. */
  lacksCollation?: boolean;

  /** The engine's own name for the type, as SQL for a cast. Absent if the engine does not enforce column types. */
  native?: string;
  /** The width of a signed integer type that is narrower than 64 bits. */
  integerBits?: number;
  /** A number that cannot be negative. An integer may then exceed 63 bits, and is given as text if it does. */
  isUnsigned?: boolean;
  /** The form that a value's text must have, where the database would convert any other without an error. */
  format?: { pattern: string; description: string };
  /** The one length of its bytes, where the database would pad a shorter value. */
  byteLength?: number;
  /** It may hold a value that could not be written, such as a date of zeros. */
  mayHoldInvalid?: boolean;
  /** It is a boolean only by convention, and may hold other integers than 0 and 1. */
  holdsIntegers?: boolean;
  /** It is part of the identity of a row that has no key, so it equals only the same bytes, and null equals null. */
  isRowValue?: boolean;
  /** It also holds NaN, or dates outside the years 1 to 9999. */
  hasExtendedRange?: boolean;
  /** It stores instants, and not local times. */
  hasTimeZone?: boolean;
  /** Text that is padded with spaces to a fixed length. */
  isPadded?: boolean;
  /** A document for full-text search. */
  isSearchVector?: boolean;
  /** An embedding, which is written as a list of numbers in brackets. */
  isVector?: boolean;
  /** A domain that must be cast to its base type before an operator works on it. */
  needsCast?: boolean;
  /** The quoted schema of an extension's operators, which may be outside the search path. */
  operatorsIn?: string;
  /** The database has no ordering, or even equality, for this type. */
  isUnordered?: boolean;
  /** Its text form is structured, so a substring search makes no sense. */
  isStructured?: boolean;
  /** The element type of a range. */
  subtype?: ValueType;
  /** The separator of its values in an array literal, if not a comma. */
  delimiter?: string;
}

export interface Column extends ValueType {
  name: string;
  nullable: boolean;
  hasDefault: boolean;
  /** The default's SQL expression. */
  defaultSql?: string;

  /** It is computed as it is read, by a view or as a virtual generated column, and that could raise an error. */
  mayFail?: boolean;
  /** The database always generates the value. */
  generated: boolean;
  /** The database gives it the next number when an insert leaves it out. */
  isAutoIncrement?: boolean;
  /** The database sets it whenever its row changes. */
  changesOnUpdate?: boolean;
  /** The configuration gives its type or its date format. */
  isDeclared?: boolean;
  /** An index starts with it. */
  isIndexed?: boolean;
  /** An index holds it, at any position. */
  isInIndex?: boolean;
  /** For a view: the table column that it passes through unchanged, if the database says so. */
  origin?: { table: string; column: string };
  maxLength?: number;
  description?: string;
}

export type KeyAction = "cascade" | "clear" | "refuse";

export interface ForeignKey {
  columns: string[];
  /** The `sqlName` of the referenced table. */
  table: string;
  references: string[];
  onDelete: KeyAction;
  onUpdate: KeyAction;
  /** It comes from the configuration, and the database does not enforce it. */
  isDeclared?: boolean;
}

export interface Table {
  name: string;
  schema?: string;
  /** Quoted, and with its schema. */
  sqlName: string;
  /** In a schema outside the search path. */
  needsSchema?: boolean;
  /** It is known only since a write may cascade into it. It is served only if `schemas` names its schema. */
  isOutsideSource?: boolean;
  isView: boolean;
  /** Why it cannot be written safely, as a clause. */
  readOnlyBecause?: string;
  /** The `sqlName` of each table that its rows come from. Absent if the database cannot tell. */
  sources?: readonly string[];
  /** It has triggers or rewrite rules, so a write may do more or less than it says. */
  hasTriggers: boolean;
  /** A default, check or index calls a function that is not built in, and which could read other rows. */
  callsUserFunctions?: boolean;
  /** It has a partial unique index, one on an expression, or an exclusion constraint. */
  hasComputedUniques?: boolean;
  /** For a full-text table: the hidden column that searches all others. */
  searchColumn?: string;
  /** The database's own row policies apply to it. */
  hasPolicies?: boolean;
  description?: string;
  columns: Column[];
  /** The primary key, or else a unique index on columns that are never null. */
  key: string[];
  /** The columns of each unique index that covers all rows. */
  uniques: string[][];
  /** The columns that identify one stored row for the length of a transaction. */
  identity: Column[];
  /** The row id column, which gives a stable order to rows that have no unique key. */
  rowNumber?: Column;
  /** The primary key may hold NULL, as SQLite allows. */
  keyMayBeNull?: boolean;
  /** The same key may occur again in a table that inherits from this one. */
  keyMayRepeat?: boolean;
  foreignKeys: ForeignKey[];
  /** The columns of each named constraint and unique index. */
  constraints: Map<string, string[]>;
  /** It declares ON CONFLICT REPLACE, which could delete someone else's row. */
  replacesOnConflict?: boolean;
  /** Warnings for an operator who serves it. */
  warnings: string[];
}

/** The result of introspection. */
export interface Schema {
  tables: Table[];
  /** What cannot be served, with the reason. */
  skipped: (Pick<Table, "name" | "schema" | "isOutsideSource"> & { why: string })[];
  /** Warnings for an operator who allows writes. */
  writeWarnings?: string[];
  /** The database's own time zone, where that is not UTC. */
  zone?: string;
}

/** The shortest unique index on columns that are never null. */
export function fallbackKey({ uniques, columns }: Pick<Table, "uniques" | "columns">): string[] {
  const isFilled = (name: string) => columns.some((each) => each.name === name && !each.nullable);
  return uniques.filter((names) => names.every(isFilled)).sort((a, b) => a.length - b.length)[0] ?? [];
}
