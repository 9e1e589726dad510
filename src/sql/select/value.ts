import type { Sql } from "../../database/sql.js";
import type { Field } from "../schema/model.js";
import type { ValueType } from "../schema/tables.js";
import { isNumeric, isTemporal } from "../schema/values.js";
import { QueryError } from "./query-error.js";
import type { GuardColumn, RowSource, TableSource } from "./row-sources.js";

export interface KnownType extends ValueType {
  /** SQLite text that one of its date functions made. */
  dateText?: "day" | "time" | "part" | "count";
  /** Text from a column of `tables`. */
  isGiven?: boolean;
  /** On MySQL, a number or a boolean from `tables`. */
  isGivenNumber?: boolean;
  /** SQLite text from a date field, spelled as `read` gives it. */
  isShown?: boolean;
  /** On MySQL, a number that is certainly below two to this power. */
  magnitudeBits?: number;
  /** It is part of the syntax around it, as `interval 1 day` is on MySQL, and cannot be evaluated alone. */
  isClause?: boolean;
}

/** One step of an expression, as a database spells it. */
export interface Operation {
  sql: Sql;
  /** Absent where only the database knows. */
  type?: KnownType;
  /** True only where this step cannot fail, whatever values it is given. */
  isLeakproof?: boolean;
  /** The database gives it exactly `type`, as it does a cast. */
  isTypeCertain?: boolean;
}

/** Why a value's `type`, which serves to decode it, may not show how the database compares it. */
export interface TypeDoubts {
  /** Some step of it is not leakproof, and the types of those are only inferred: `round(1)` is really a float. */
  isTypeInferred?: boolean;
  /** It is computed from a value with a collation of its own. */
  hasDerivedCollation?: boolean;
  /** Its type is unknown, and it is computed from text that has operators of its own, such as citext. */
  mayHaveOwnOperators?: boolean;
}

/** A compiled expression. */
export interface Value extends Pick<Operation, "sql" | "type">, TypeDoubts {
  /** Some step of it could raise an error. */
  mayFail: boolean;
  /** Such a step is outside every aggregate, and so a planner may take it before a rule has removed the row. */
  failsEarly: boolean;
  /** It reads no row. */
  isConstant?: boolean;
  /** It may differ each time that it is evaluated. */
  isVolatile?: boolean;
  hasSubquery?: boolean;

  /** The FROM items whose columns it reads. */
  sources?: readonly RowSource[];
  /** Of a parameter such as Lua's `2.0`. It divides and multiplies as a float, and elsewhere may stand for an integer. */
  asFloat?: Value;
  /** Of a column of `tables` that is text or all null: the same column as this type, if every value converts. */
  readAs?(type: KnownType): Value | undefined;
  /** Of a parameter that is a list. */
  items?: unknown[];
  /** Of a column: an index starts with it. Of a test: it compares such a column with a constant. */
  hasIndex?: boolean;
  /** Of a test from which a planner can derive no other test, and that an index on an expression may serve. */
  isIndexable?: boolean;
  /** Of `a = b`. `isLeakproof` is about the comparison itself. */
  equality?: { sides: [Value, Value]; isLeakproof: boolean; print(left: Sql, right: Sql): Sql };
  /** Of a literal or a parameter. */
  literal?: string | number | bigint | boolean | null;
  /** Of a column that comes straight from a table. */
  origin?: { table: TableSource; field: Field; stored: Sql };
  /** The members of a row, or the conditions that `and` joins. */
  parts?: Value[];
  /** Of a test that cannot fail and that no null passes: the tables into whose fences it may be copied. */
  narrows?: { table: TableSource; by: Field; isEquality: boolean; other?: TableSource }[];
}

export const BOOLEAN: KnownType = { type: "boolean" };
export const INTEGER: KnownType = { type: "integer" };
export const DECIMAL: KnownType = { type: "decimal" };
export const FLOAT: KnownType = { type: "float" };
export const TEXT: KnownType = { type: "text" };
export const DATE: KnownType = { type: "date" };
export const INSTANT: KnownType = { type: "instant" };
export const JSON_VALUE: KnownType = { type: "json" };

export const COMPARISONS = ["=", "<>", "<", "<=", ">", ">="];

/** Text or null, which takes the type of what it meets. */
export const isUntyped = ({ literal }: Value): boolean => typeof literal === "string" || literal === null;

/** Refuses text from `tables` that is wanted as a number and is not one, since some databases would compare it as text. */
export function readAs(value: Value, type: KnownType | undefined): Value {
  const read = (type && value.readAs?.(type)) || value;
  if (!type || !isNumeric(type) || !read.type?.isGiven) return read;
  const why = value.readAs ? "not all of its values are numbers" : "it has passed through a subquery or a function";
  throw new QueryError(
    `A text column of \`tables\` is used as a number, and ${why}. Convert it with tonumber first, or cast it.`,
  );
}

/** Reads the text columns of `tables` as the type of the other values, as a database does with a literal. */
export function adapted<Values extends Value[]>(values: [...Values]): Values {
  const type = values.find((value) => !value.readAs && !value.type?.isGiven && !isUntyped(value))?.type;
  return values.map((value) => readAs(value, type)) as Values;
}

export const arrayOf = (element: KnownType | undefined): KnownType | undefined =>
  element?.type === "array" ? element : element && { type: "array", element };

export const isNumber = ({ type }: Value): boolean => !!type && isNumeric(type);

/** The doubts about a value of this type that is computed from these. */
export function doubtsOf(inputs: Value[], type: KnownType | undefined): TypeDoubts {
  const hasCollation = (each: Value) =>
    each.hasDerivedCollation || each.type?.collation || each.type?.element?.collation;
  const hasOwnOperators = ({ type: own, mayHaveOwnOperators }: Value) =>
    mayHaveOwnOperators || [own, own?.element].some((each) => each?.type === "text" && each.operatorsIn);
  return {
    isTypeInferred: inputs.some((each) => each.isTypeInferred),
    hasDerivedCollation: (!type || ["text", "array", "other"].includes(type.type)) && inputs.some(hasCollation),
    mayHaveOwnOperators: !type && inputs.some(hasOwnOperators),
  };
}

/** The type of what may be any of these values. */
export function commonType(values: Value[]): KnownType | undefined {
  const types = values.filter((value) => !isUntyped(value)).map(({ type }) => type);
  const [first] = types;
  if (types.length === 0) return values.some(({ literal }) => literal !== null) ? TEXT : undefined;
  if (types.some((type) => type?.isShown) && !types.every((type) => type?.isShown && type.type === first?.type))
    return { type: "text", mayBeDate: true, isShown: true };
  if (!first || !types.every((type) => type !== undefined)) return undefined;
  if (types.every(isNumeric))
    return [FLOAT, DECIMAL, INTEGER].find((wide) => types.some(({ type }) => type === wide.type));
  const isPlain = ["text", "boolean", "json"].includes(first.type) || isTemporal(first);
  const isAlike = (other: KnownType) =>
    other.type === first.type &&
    (other.native === first.native || (isPlain && !other.operatorsIn && !first.operatorsIn));
  return types.every(isAlike) ? first : undefined;
}

/** A compiled query, whose columns are called `c0`, `c1` and so on. */
export interface Compiled {
  sql: Sql;
  /** `aliases` are the other names of a column that is selected as it is. */
  outputs: { name: string; aliases?: readonly string[]; value: Value; at: number }[];
  guard?: GuardColumn;
  /** Its text shows that it gives at most one row. */
  isSingleRow?: boolean;
}
