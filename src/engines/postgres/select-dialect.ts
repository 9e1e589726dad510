import { stringifyJson } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { join, raw, SharedParam, type Sql, sql } from "../../database/sql.js";
import { isNumeric, isTemporal } from "../../sql/schema/values.js";
import type { CompileContext, SelectDialect } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import type { TypeName } from "../../sql/select/syntax.js";
import {
  BOOLEAN,
  COMPARISONS,
  commonType,
  DATE,
  FLOAT,
  INSTANT,
  INTEGER,
  isNumber,
  isUntyped,
  JSON_VALUE,
  type KnownType,
  type Operation,
  TEXT,
  type Value,
} from "../../sql/select/value.js";
import { declaredBoolean, declaredInstant, literal } from "./declared-types.js";
import {
  KEYWORD_FUNCTIONS,
  POSTGRES_ADVICE,
  POSTGRES_FUNCTIONS,
  POSTGRES_TYPES,
  TAKING_ANYTHING,
} from "./functions.js";
import { causeOf, reword } from "./select-errors.js";
import { planResult, tooLarge, typeOfFormula } from "./select-result.js";
import { textArray } from "./values.js";

const PATTERNS = ["~~", "!~~", "~~*", "!~~*", "~", "!~", "~*", "!~*"];
const TESTS = [...COMPARISONS, ...PATTERNS, "@>", "<@", "&&", "?", "?|", "?&", "@?", "@@", "^@", "-|-"];
const SIGNS = [
  ...TESTS,
  "+",
  "-",
  "*",
  "/",
  "%",
  "^",
  "||",
  "->",
  "->>",
  "#>",
  "#>>",
  "#-",
  "&",
  "|",
  "#",
  "<<",
  ">>",
  "<<=",
  ">>=",
  "@",
  "|/",
];
const COLLATIONS = ["C", "POSIX", "default", "und-x-icu"];
/** The parser's masks for `interval '1' day` and its like. */
const INTERVAL_UNITS = new Map([
  [4, "year"],
  [2, "month"],
  [8, "day"],
  [1024, "hour"],
  [2048, "minute"],
  [4096, "second"],
]);

function compareWithoutError(values: Value[]): boolean {
  const types = values.filter((value) => !isUntyped(value)).map(({ type }) => type);
  const [first] = types;
  if (!types.every((type) => type !== undefined)) return false;
  if (!first) return true;
  // A date may lie beyond the range of the timestamp that it would become.
  if (isTemporal(first)) return types.length === 1 || types.every(({ native }) => native && native === first.native);
  // A decimal may be too large for the float that it would become. One that is written out is converted at once.
  const kinds = new Set(values.filter(({ literal }) => literal === undefined).map(({ type }) => type?.type));
  if (types.every(isNumeric)) return !(kinds.has("decimal") && kinds.has("float"));
  if (first.type === "text")
    return types.every(({ type, collation }) => type === "text" && collation === first.collation);
  return ["boolean", "uuid", "enum", "blob"].includes(first.type) && types.every(({ type }) => type === first.type);
}

function resultOf(sign: string, left: Value | undefined, right: Value): KnownType | undefined {
  const [a, b] = [left?.type, right.type];
  if (!left) return isNumber(right) && sign !== "|/" ? commonType([right]) : undefined;
  if (TESTS.includes(sign)) return BOOLEAN;
  if (sign === "->>" || sign === "#>>") return TEXT;
  if (sign === "->" || sign === "#>") return JSON_VALUE;
  if (sign === "||") return a?.type === "text" && b?.type === "text" ? TEXT : undefined;
  if ([left, right].some(isNumber) && [left, right].every((value) => isNumber(value) || isUntyped(value))) {
    const common = commonType([left, right]);
    // A quotient has as many digits as the database cares to give, so it comes out as a float.
    return sign === "^" || (sign === "/" && common !== INTEGER) ? FLOAT : common;
  }
  if (!a || !isTemporal(a) || (sign !== "+" && sign !== "-")) return undefined;
  if (b?.native === '"interval"') return INSTANT;
  return a.type === "date" && isNumber(right) ? DATE : undefined;
}

/** An extension's type has its own operators. Any other is PostgreSQL's, so that none which a user defined is called. */
function schemaFor(sign: string, left: Value | undefined, right: Value): string {
  const types = (left ? [left, right] : [right]).filter((value) => !isUntyped(value)).map(({ type }) => type);
  const [first] = types;
  const isOwn =
    first?.operatorsIn &&
    types.every((type) => type?.native === first.native) &&
    (first.type !== "text" || TESTS.includes(sign));
  return (isOwn && first.operatorsIn) || "pg_catalog";
}

const isHarmlessPattern = (sign: string, left: Value, { literal: pattern }: Value) =>
  sign.includes("~~") &&
  left.type?.type === "text" &&
  !left.type.hasLooseEquality &&
  typeof pattern === "string" &&
  !pattern.endsWith("\\") &&
  pattern.length < 200;

function operate(
  sign: string,
  left: Value | undefined,
  right: Value,
  { at, hidesRows }: CompileContext,
  quantifier?: string,
): Operation {
  const known = SIGNS.find((each) => each === sign);
  if (!known) throw new QueryError(`select has no operator ${quote(sign)} on this database.`, at);
  // Dates and timestamps have operators that compare them with no cast.
  const areTimes = [left, right].every((value) => value?.type && isTemporal(value.type));
  const isAlike =
    !!left &&
    (quantifier ? isUntyped(right) && compareWithoutError([left]) : areTimes || compareWithoutError([left, right]));
  const isLeakproof = COMPARISONS.includes(sign)
    ? isAlike
    : !!left && !quantifier && isHarmlessPattern(sign, left, right);
  // The planner tries a test on the values in its statistics, hidden ones included. It keeps none for a `coalesce`.
  const isVeiled = hidesRows && !isLeakproof && TESTS.includes(sign);
  const operand = (value: Value) =>
    isVeiled && !value.isConstant && !value.parts ? sql`coalesce(${value.sql})` : value.sql;
  const operator = raw(`OPERATOR(${schemaFor(sign, left, right)}.${known})`);
  const rest = quantifier ? sql`${raw(quantifier)} (${right.sql})` : operand(right);
  return {
    sql: left ? sql`(${operand(left)} ${operator} ${rest})` : sql`(${operator} ${rest})`,
    type: resultOf(sign, left, right),
    isLeakproof,
  };
}

function intervalOf({ literal: amount }: Value, [mask]: number[], at: number): Operation {
  const unit = INTERVAL_UNITS.get(mask ?? 0);
  if (!unit || typeof amount !== "string" || !/^[+-]?\d+$/.test(amount))
    throw new QueryError("Put the unit inside the quotes: interval '90 minutes'.", at);
  return {
    sql: sql`(${new SharedParam(`${amount} ${unit}`)}::pg_catalog.interval)`,
    type: POSTGRES_TYPES.get("interval"),
    isLeakproof: true,
  };
}

function cast(value: Value, { name, modifiers, isArray }: TypeName, { at, enumNamed }: CompileContext): Operation {
  const [known, builtIn] = [...POSTGRES_TYPES].find(([each]) => each === name) ?? [];
  const type = builtIn ?? enumNamed(name);
  if (!type)
    throw new QueryError(
      `select cannot cast to ${quote(name)}.${suggestFrom(name, [...POSTGRES_TYPES.keys()], "Types")}`,
      at,
    );
  if (name === "interval" && modifiers.length) return intervalOf(value, modifiers, at);
  const printed = `${known ? `pg_catalog."${known}"` : type.native}${modifiers.length ? `(${modifiers.join()})` : ""}${isArray ? "[]" : ""}`;
  const isInexact =
    name === "numeric" && modifiers.length === 0 && !isUntyped(value) && (!value.type || value.type.type === "float");
  const each = isInexact ? FLOAT : type;
  return {
    sql: sql`(${value.sql}::${raw(printed)})`,
    type: isArray ? { type: "array", element: each } : each,
    isLeakproof: isUntyped(value) && modifiers.length === 0,
  };
}

const typed = (value: Value): Sql => (typeof value.literal === "string" ? sql`${value.sql}::text` : value.sql);

/** The functions whose result is as long as an argument says. */
function boundedArgs(name: string, args: Value[], maxBytes: number): Sql[] {
  const [text, count, ...rest] = args;
  if (!text || !count || !["repeat", "lpad", "rpad"].includes(name)) return args.map((arg) => arg.sql);
  const times = sql`${count.sql}::int`;
  const size = name === "repeat" ? sql`pg_catalog.octet_length(${typed(text)})::int8 * ${times}` : times;
  return [
    typed(text),
    sql`CASE WHEN ${size} > ${raw(String(maxBytes))} THEN ${tooLarge(size)} ELSE ${times} END`,
    ...rest.map((arg) => arg.sql),
  ];
}

export const postgresSelectDialect: SelectDialect = {
  notes: "Functions, operators and casts are PostgreSQL's built-in ones.",
  planResult,
  causeOf,
  reword,
  async checkFormula(database, resource, value) {
    const type = await typeOfFormula(database, resource, value);
    return { type, sql: type.type === "float" && type.native ? sql`(${value.sql})::${raw(type.native)}` : value.sql };
  },
  functions: POSTGRES_FUNCTIONS,
  advice: POSTGRES_ADVICE,
  plansConstants: true,
  checksGroups: true,
  limitsByOuterRow: true,
  filtersByAlias: false,
  mismergesRightJoins: false,
  require() {},
  compareWithoutError,
  operate,
  cast,
  typed,
  compared: (values) => values.map((value) => value.sql),
  sorted: () => undefined,
  listLiteral: (items) =>
    items.some((item) => item && typeof item === "object" && !Array.isArray(item))
      ? stringifyJson(items)
      : textArray(items),

  present(stored, column) {
    const { type, storedType, zone } = column;
    if (storedType && type === "date")
      return { sql: sql`(${declaredInstant(stored, column)} AT TIME ZONE 'UTC')::date`, type: DATE };
    if (storedType && type === "instant") return { sql: declaredInstant(stored, column), type: INSTANT };
    if (storedType && type === "boolean") return { sql: declaredBoolean(stored, column), type: BOOLEAN };
    if (storedType && type === "text") return { sql: sql`(${stored}::text)`, type: TEXT };
    if (zone && type === "instant") {
      // At the very ends of time a zone's offset would overflow.
      const fits = sql`${stored} BETWEEN '4700-01-01 BC' AND '294000-01-01'`;
      return {
        sql: sql`(${stored} AT TIME ZONE CASE WHEN ${fits} THEN ${literal(zone)} ELSE 'UTC' END)`,
        type: INSTANT,
      };
    }
    return { sql: column.needsCast ? sql`(${stored}::${raw(column.native ?? "text")})` : stored, type: column };
  },

  collation(name, at) {
    const known = COLLATIONS.find((each) => each === name);
    if (!known)
      throw new QueryError(`Unknown collation ${quote(name)}.${suggestFrom(name, COLLATIONS, "Collations")}`, at);
    return raw(`pg_catalog."${known}"`);
  },

  clock(word) {
    const type = word.endsWith("TIMESTAMP") ? INSTANT : undefined;
    return { sql: raw(word), type: word === "CURRENT_DATE" ? DATE : type, isLeakproof: true };
  },

  call(name, args, print, { maxBytes }) {
    const given = TAKING_ANYTHING.test(name) ? args.map(typed) : boundedArgs(name, args, maxBytes);
    return print(KEYWORD_FUNCTIONS.has(name) ? name : `pg_catalog."${name}"`, given);
  },

  tableCall(name, args, alias, names, hasOrdinality) {
    const call = (given: Value[]) => sql`pg_catalog.${raw(name)}(${join(given.map((arg) => arg.sql))})`;
    const rows =
      name === "unnest" && args.length > 1 ? sql`ROWS FROM (${join(args.map((arg) => call([arg])))})` : call(args);
    const columns = names.map((_, index) => `c${index}`);
    return {
      sql: sql`${rows}${raw(`${hasOrdinality ? " WITH ORDINALITY" : ""} AS ${alias}(${columns.join()})`)}`,
      columns: columns.map((column) => raw(`${alias}.${column}`)),
    };
  },
};
