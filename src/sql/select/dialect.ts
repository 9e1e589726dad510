import type { Database, DatabaseError } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import type { Resource } from "../schema/model.js";
import type { Column, ValueType } from "../schema/tables.js";
import type { GivenValues } from "./given-tables.js";
import type { Bounds, ResultPlan } from "./result.js";
import type { PlannerTraits } from "./row-sources.js";
import type { TypeName } from "./syntax.js";
import type { Token } from "./tokens.js";
import type { Compiled, KnownType, Operation, Value } from "./value.js";

/** A function that queries may call. */
export interface SqlFunction {
  kind: "scalar" | "aggregate" | "window" | "table";
  /** A type, or how to find it from the arguments. Absent where only the database knows. */
  gives?: KnownType | ((args: Value[]) => KnownType | undefined);
  /** It cannot fail. */
  isLeakproof?: boolean | ((args: Value[]) => boolean);
  /** The columns of a table function. Default: one, named as the function is. */
  columns?: string[];
  /** The query must declare the columns of this table function, as in `as r(id int, name text)`. */
  needsColumnTypes?: boolean;
  /** For an aggregate: whether, with this many arguments, it is a plain function instead. */
  isScalarFor?(count: number): boolean;
  /** Two calls with the same arguments may give different results. */
  isVolatile?: boolean;
  /** It takes a table's whole row, as in `json_agg(t)`. */
  takesRows?: boolean;
  /** It is an extension's, and an index may serve a test that calls it. */
  isIndexable?: boolean;
  /** It is one of the `functions` setting, which may read any table. */
  isUserDefined?: boolean;
}

/** Builds a list of functions from groups of names that are alike. */
export const functionsOf = (...groups: [names: string, word: SqlFunction][]): ReadonlyMap<string, SqlFunction> =>
  new Map(groups.flatMap(([names, word]) => names.split(/\s+/).map((name) => [name, word] as const)));

/** Grammar that not every database has. */
export type Feature =
  | "array"
  | "quantifier"
  | "lateral"
  | "distinct on"
  | "grouping sets"
  | "all"
  | "ties"
  | "ordinality"
  | "within group"
  | "whole row";

/** What the compiler tells a dialect about the step that it prints. */
export interface CompileContext {
  at: number;
  maxBytes: number;
  /** The type of a visible field, by its name in the database. */
  enumNamed(name: string): KnownType | undefined;
}

/** Puts a call's other clauses around a name and its arguments. `last` goes before the closing parenthesis. */
export type PrintCall = (name: string, args: Sql[], last?: Sql) => Sql;

/** All that differs between databases in compiling a query. Its methods refuse what that database lacks. */
export interface SelectDialect extends PlannerTraits {
  /** Sentences for the page of `select`, on which SQL it takes. */
  readonly notes: string;
  /** The least that a model must know of that, for the description of `eval`. */
  readonly hint: string;
  /** Wraps a compiled query so that its rows can be decoded. */
  planResult(compiled: Compiled, bounds: Bounds): ResultPlan;
  /** Checks a computed field's expression against the database, and returns its type and its final SQL. */
  checkFormula(database: Database, resource: Resource, value: Value): Promise<{ type: ValueType; sql: Sql }>;
  /**
   * What in a query caused an error: its text, so that the message quotes no row; the data; or the size of the result.
   * Undefined if the query is not at fault.
   */
  causeOf(error: DatabaseError): "text" | "data" | "size" | undefined;
  /** Removes internal names from an error's message, and finds advice for it. */
  reword?(message: string, error: DatabaseError): { said: string; advice?: string };
  readonly functions: ReadonlyMap<string, SqlFunction>;
  /** The signatures of the functions that the `functions` setting allows. */
  readonly userFunctions?: readonly string[];
  /** For a function that is not in `functions`: what to write instead, or why it is not allowed. */
  adviceFor(name: string): string | undefined;
  /** Splits a query into tokens, and respells those that PostgreSQL's parser would refuse or misread. */
  respell?(text: string): Token[];
  /** The character that quotes a name in a query. */
  readonly nameQuote: '"' | "`";
  /** The schema that a query may name for a table that has none. */
  readonly defaultSchema?: string;

  /** Searches a table that has `searchColumn`. Absent if full-text search needs no grammar of its own. */
  readonly fullText?: {
    match(column: Sql, query: Sql): Sql;
    /** The functions that take the table as their first argument. A ranking depends on all of its rows. */
    functions: ReadonlyMap<string, { type: KnownType; ranks?: boolean }>;
  };
  /** Whether a grouped query may show only what it groups by. */
  readonly checksGroups: boolean;
  /** Whether a subquery's `limit` and `offset` may use the columns of the queries around it. */
  readonly limitsByOuterRow: boolean;
  /** Whether a CTE may read a later one without `recursive`. */
  readonly seesLaterCtes: boolean;
  /** Whether a nested WITH may fail to see an outer one. Its CTEs are then moved to the outermost, where they can be. */
  readonly losesOuterCtes: boolean;
  /** Whether `where` may name an alias in the select list, and `order by` may give one a collation. */
  readonly filtersByAlias: boolean;
  /** Whether it can lose a condition when it merges a union that has a right or full join into the query around it. */
  readonly mismergesRightJoins: boolean;
  /**
   * The query with no subquery in FROM merged into it, for a database that reads a stale value from a merged column
   * which both a window and the test of a subquery use.
   */
  unmerged?(query: Sql): Sql;
  /** Whether it takes groups that came from an index to be still in that order after a window has sorted them. */
  readonly skipsSortAfterWindow: boolean;
  /** Whether a subquery keeps its order only under a limit. The outermost query is then limited in place. */
  readonly dropsSubqueryOrder: boolean;
  /** Whether `having` can read the select list only by its aliases, which there come before the tables' columns. */
  readonly havingReadsAliases: boolean;
  /** Whether it has the standard's `values`. */
  readonly hasValuesLists: boolean;
  /** Prints the one grouping set that it has. Absent if it has the standard's, or none. */
  rollup?(groups: Sql): Sql;
  require(feature: Feature, at: number): void;
  /** A stored value, as `read` understands it. */
  present(stored: Sql, column: Column): Operation;
  /** A list from `params`, as text to bind. */
  listLiteral(items: unknown[]): string;
  /** A query for the rows that these columns make, as `c0`, `c1` and so on. It binds their values. */
  givenRows(columns: GivenValues[]): Sql;
  /** The type of such a column, if the database lacks the given one. */
  givenType?(type: KnownType): KnownType;
  /** The collation that a given text must have to be compared with this type, if the database would not adapt it. */
  givenCollation?(type: KnownType): string | undefined;
  /** The type of what may be any of these values, if a literal does not take the others' type. */
  commonType?(values: Value[]): KnownType | undefined;
  /** Tests a value against a long list of numbers or of texts, which is bound as one parameter. */
  inLongList(subject: Value, word: "IN" | "NOT IN", items: unknown[], context: CompileContext): Operation;
  /** Whether these can be compared, or brought to one type, with no error. */
  compareWithoutError(values: Value[]): boolean;
  /** The forms in which these are compared with each other. */
  compared(values: Value[], at: number): Sql[];
  /** Refuses two columns that a set operation would match wrongly. */
  assertAlike?(first: Value, second: Value, at: number): void;
  /** The form in which a value is sorted, where that is not its own. */
  sorted(value: Value): Sql | undefined;
  /** The form in which a value is grouped by, where that is not its own. */
  grouped?(value: Value): Sql | undefined;
  /** A value in a place that gives it no type. */
  typed(value: Value): Sql;
  operate(
    sign: string,
    left: Value | undefined,
    right: Value,
    context: CompileContext,
    quantifier?: "ANY" | "ALL",
  ): Operation;
  cast(value: Value, to: TypeName, context: CompileContext): Operation;
  collation(name: string, at: number): Sql;
  clock(word: string, at: number): Operation;
  call(name: string, args: Value[], print: PrintCall, context: CompileContext): Sql;
  /** A table function's rows under an alias, and its columns. */
  tableCall(
    name: string,
    args: Value[],
    alias: string,
    columns: { name: string; type?: TypeName }[],
    hasOrdinality: boolean,
    context: CompileContext,
  ): { sql: Sql; columns: Pick<Operation, "sql" | "type">[] };
}

export const scalar = (gives?: SqlFunction["gives"], isLeakproof: SqlFunction["isLeakproof"] = false): SqlFunction => ({
  kind: "scalar",
  gives,
  isLeakproof,
});
export const aggregate = (gives?: SqlFunction["gives"], isLeakproof = false): SqlFunction => ({
  kind: "aggregate",
  gives,
  isLeakproof,
});
