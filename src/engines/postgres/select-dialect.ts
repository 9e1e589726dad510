import { stringifyJson } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { join, quoteName, raw, SharedParam, type Sql, sql } from "../../database/sql.js";
import type { ColumnType } from "../../sql/schema/tables.js";
import { unqualified } from "../../sql/select/calls.js";
import type { CompileContext, SelectDialect } from "../../sql/select/dialect.js";
import { textValue } from "../../sql/select/literals.js";
import { QueryError } from "../../sql/select/query-error.js";
import type { TypeName } from "../../sql/select/syntax.js";
import { afterEvaluating } from "../../sql/select/up-front.js";
import {
  arrayOf,
  BOOLEAN,
  DATE,
  FLOAT,
  INSTANT,
  isUntyped,
  type Operation,
  TEXT,
  type Value,
} from "../../sql/select/value.js";
import { declaredBoolean, declaredInstant, literal } from "./declared-types.js";
import { KEYWORD_FUNCTIONS, POSTGRES_ADVICE, POSTGRES_TYPES, TAKING_ANYTHING } from "./functions.js";
import type { Routines } from "./routines.js";
import { causeOf, reword } from "./select-errors.js";
import { compareWithoutError, operatorsWith, withVectors } from "./select-operators.js";
import { planResult, tooLarge, typeOfFormula } from "./select-result.js";
import { textArray } from "./values.js";

// How a script's query is written in PostgreSQL's SQL.

const GIVEN_TYPES: Partial<Record<ColumnType, string>> = {
  integer: "int8",
  decimal: "numeric",
  boolean: "bool",
  json: "jsonb",
  date: "date",
  instant: "timestamptz",
  uuid: "uuid",
};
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

function typeFor({ name, modifiers, isArray }: TypeName, { at, enumNamed }: CompileContext, routines: Routines) {
  const builtIn = POSTGRES_TYPES.get(name);
  const type = builtIn ?? enumNamed(name) ?? routines.types.get(unqualified(name));
  if (!type) {
    const known = [...POSTGRES_TYPES.keys(), ...routines.types.keys()];
    throw new QueryError(`select cannot cast to ${quote(name)}.${suggestFrom(name, known, "Types")}`, at);
  }
  const printed = `${builtIn ? `pg_catalog."${name}"` : type.native}${modifiers.length ? `(${modifiers.join()})` : ""}${isArray ? "[]" : ""}`;
  return { type, printed };
}

function cast(given: Value, to: TypeName, context: CompileContext, routines: Routines): Operation {
  const { name, modifiers, isArray } = to;
  if (name === "interval" && modifiers.length) return intervalOf(given, modifiers, context.at);
  const { type, printed } = typeFor(to, context, routines);
  const [value = given] = withVectors([given], !!type.isVector && !isArray);
  const isInexact =
    name === "numeric" && modifiers.length === 0 && !isUntyped(value) && (!value.type || value.type.type === "float");
  const each = isInexact ? FLOAT : type;
  return {
    sql: sql`(${value.sql}::${raw(printed)})`,
    type: isArray ? { type: "array", element: each } : each,
    isLeakproof: isUntyped(value) && modifiers.length === 0,
    isTypeCertain: !isInexact,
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

function inLongList(
  subject: Value,
  word: string,
  items: unknown[],
  operate: SelectDialect["operate"],
  context: CompileContext,
) {
  const areNumbers = typeof items[0] !== "string";
  const areIntegers = items.every((item) => typeof item === "bigint" || Number.isSafeInteger(item));
  const suffix = raw(areNumbers ? `::pg_catalog.${areIntegers ? "int8" : "numeric"}[]` : "");
  const list = { ...textValue("", context.at), sql: sql`${new SharedParam(textArray(items))}${suffix}` };
  const step =
    word === "IN" ? operate("=", subject, list, context, "ANY") : operate("<>", subject, list, context, "ALL");
  return { ...step, isLeakproof: step.isLeakproof && (areIntegers || !areNumbers || subject.type?.type !== "float") };
}

export const postgresSelectDialect = (routines: Routines, operate = operatorsWith(routines)): SelectDialect => ({
  notes: `Functions, operators and casts are PostgreSQL's built-in ones${routines.extensions.length ? `, and those of ${routines.extensions.join(", ")}` : ""}.`,
  hint: "On PostgreSQL, use date_trunc, interval and ilike.",
  planResult,
  causeOf,
  reword,
  async checkFormula(database, resource, value) {
    const type = await typeOfFormula(database, resource, value);
    return { type, sql: type.type === "float" && type.native ? sql`(${value.sql})::${raw(type.native)}` : value.sql };
  },
  functions: routines.functions,
  userFunctions: routines.userFunctions,
  adviceFor: (name) => POSTGRES_ADVICE.get(name) ?? routines.refusalOf(name),
  optimizationBarrier: raw("OFFSET 0"),
  nameQuote: '"',
  needsFences: false,
  correlatesFences: true,
  pullsUpSubqueries: true,
  isolated: (condition) => condition,
  // Each such subquery becomes a parameter of its own, so the planner sees no two of these values as equal.
  opaque: (value) => sql`CASE WHEN (SELECT true) THEN ${value} END`,
  evaluateFirst: (constants, head, body) =>
    sql`${head}SELECT * FROM (${body}) AS body WHERE ${afterEvaluating(constants)} = 1`,
  materialized: (name, query) => sql`${name} AS MATERIALIZED (${query})`,
  checksGroups: true,
  limitsByOuterRow: true,
  seesLaterCtes: false,
  losesOuterCtes: false,
  filtersByAlias: false,
  mismergesRightJoins: false,
  skipsSortAfterWindow: false,
  dropsSubqueryOrder: false,
  havingReadsAliases: false,
  hasValuesLists: true,
  require() {},
  compareWithoutError,
  operate,
  cast: (value, to, context) => cast(value, to, context, routines),
  inLongList: (subject, word, items, context) => inLongList(subject, word, items, operate, context),
  typed,
  compared: (values) => values.map((value) => value.sql),
  sorted: () => undefined,
  listLiteral: (items) =>
    items.some((item) => item && typeof item === "object" && !Array.isArray(item))
      ? stringifyJson(items)
      : textArray(items),

  givenRows(columns) {
    const arrays = columns.map(
      ({ type, values }) =>
        sql`pg_catalog.unnest(${new SharedParam(textArray(values))}::pg_catalog.${raw(GIVEN_TYPES[type.type] ?? "text")}[])`,
    );
    return sql`SELECT * FROM ROWS FROM (${join(arrays)}) AS given(${raw(columns.map((_, index) => `c${index}`).join())})`;
  },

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

  call(name, given, print, { maxBytes }) {
    const args = withVectors(given, routines.takesVectors(name, given));
    const own = routines.sqlNameOf(name, args);
    if (own)
      return print(
        own,
        args.map((arg) => arg.sql),
      );
    const printed = TAKING_ANYTHING.test(name) ? args.map(typed) : boundedArgs(name, args, maxBytes);
    return print(KEYWORD_FUNCTIONS.has(name) ? name : `pg_catalog."${name}"`, printed);
  },

  tableCall(name, given, alias, declared, hasOrdinality, context) {
    const args = withVectors(given, routines.takesVectors(name, given));
    const sqlName = routines.sqlNameOf(name, args) ?? (KEYWORD_FUNCTIONS.has(name) ? name : `pg_catalog."${name}"`);
    const call = (values: Value[]) => sql`${raw(sqlName)}(${join(values.map((arg) => arg.sql))})`;
    const rows =
      name === "unnest" && args.length > 1 ? sql`ROWS FROM (${join(args.map((arg) => call([arg])))})` : call(args);
    const types = declared.map(({ type }) => type && typeFor(type, context, routines));
    // A record's fields are matched by their names.
    const names = declared.map(({ name: column, type }, index) => (type ? quoteName(column) : `c${index}`));
    const definitions = types.map((type, index) => `${names[index]} ${type?.printed ?? ""}`);
    return {
      sql: sql`${rows}${raw(`${hasOrdinality ? " WITH ORDINALITY" : ""} AS ${alias}(${definitions.join()})`)}`,
      columns: types.map((each, index) => ({
        sql: raw(`${alias}.${names[index]}`),
        type: declared[index]?.type?.isArray ? arrayOf(each?.type) : each?.type,
      })),
    };
  },
});
