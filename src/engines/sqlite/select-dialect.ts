import { stringifyJson } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { join, raw, SharedParam, type Sql, sql } from "../../database/sql.js";
import { tableOf } from "../../sql/rules/rule-view.js";
import { isTemporal } from "../../sql/schema/values.js";
import type { CompileContext, SelectDialect } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import { columnReader, selectFrom } from "../../sql/select/result.js";
import type { TypeName } from "../../sql/select/syntax.js";
import {
  BOOLEAN,
  COMPARISONS,
  commonType,
  FLOAT,
  INTEGER,
  isNumber,
  JSON_VALUE,
  type KnownType,
  type Operation,
  TEXT,
  type Value,
} from "../../sql/select/value.js";
import { sqliteDialect } from "./dialect.js";
import { DAYS_BETWEEN, instead, MISSING_FEATURES, SQLITE_ADVICE, SQLITE_SELECT_FUNCTIONS } from "./functions.js";
import { respellSqlite } from "./respell.js";
import {
  comparedDates,
  dateArgument,
  indexedDate,
  isDateField,
  shownAgain,
  shownDate,
  sortedDate,
  spelledAlike,
} from "./select-dates.js";

const ARITHMETIC = ["+", "-", "*", "/", "%", "&", "|", "<<", ">>"];
const PATTERNS = new Map([
  ["~~", "LIKE"],
  ["!~~", "NOT LIKE"],
  ["glob", "GLOB"],
  ["not glob", "NOT GLOB"],
]);
const OF_TEXT = new Map([
  ["||", TEXT],
  ["->", JSON_VALUE],
  ["->>", undefined],
]);
const COLLATIONS = ["nocase", "binary", "rtrim"];
const OTHER_SIGNS: [RegExp, string][] = [
  [/~~\*/, "`like`, which there ignores the case of ASCII letters"],
  [/^!?~\*?$/, "`like` or `glob`, since it has no regular expressions"],
  [/^\^$/, "power(x, y)"],
  [/match$/, "`match` as a whole condition of `where` or `on`, joined to others by `and`"],
  [/^(#>>?|@>|<@|\?[|&]?)$/, "j ->> '$.a.b', or json_each(j)"],
];
const CASTS: [RegExp, string, KnownType][] = [
  [/^(int[248]|(tiny|medium)?int(eger)?)$/, "INTEGER", INTEGER],
  [/^(float[48]|double)$/, "REAL", FLOAT],
  [/^(text|n?varchar|bpchar|clob)$/, "TEXT", TEXT],
  [/^blob$/, "BLOB", { type: "blob" }],
];
/** SQLite keeps a whole number whole under these, so they are taken only from a query that uses its own syntax. */
const NUMERIC_CASTS = ["numeric", "number", "bool", "signed", "unsigned"];
const OTHER_CASTS: [RegExp, string][] = [
  [/^date$/, "date(x), or the date as text: '2026-03-01'"],
  [/^timestamp/, "datetime(x), or the time as text: '2026-03-01T09:30:00Z'"],
  [/^time/, "strftime('%H:%M:%S', x)"],
  [/^interval$/, DAYS_BETWEEN],
  [/^numeric$/, "cast(x as real), and round(x, 2) for the places"],
  [/^bool$/, "x <> 0"],
  [/^json/, "json(x)"],
];

const unsupported = (what: string, advice: string, at: number) => new QueryError(`${what}. ${instead(advice)}`, at);
const isDated = (value: Value) =>
  isDateField(value) || value.type?.dateText === "day" || value.type?.dateText === "time";

function compared(values: Value[], at: number): Sql[] {
  const width = values[0]?.type ? 0 : (values[0]?.parts?.length ?? 0);
  if (width && values.every(({ parts }) => parts?.length === width)) {
    const columns = Array.from({ length: width }, (_, index) =>
      compared(
        values.flatMap(({ parts }) => parts?.[index] ?? []),
        at,
      ),
    );
    return values.map((_, row) => sql`(${join(columns.map((column) => column[row]))})`);
  }
  if (values.some(({ type, parts }) => !type && parts?.some(isDateField)))
    throw unsupported(
      "A row with a date is compared only with another that is written out",
      "a test for each column",
      at,
    );
  if (
    values.some((value) => isNumber(value) || value.type?.dateText === "count") &&
    values.some((value) => isDateField(value))
  )
    throw unsupported(
      "A date field is text here, however it is stored",
      "unixepoch(d) or julianday(d) beside a number",
      at,
    );
  const hasNumber = values.some(({ literal }) => typeof literal === "number");
  if (hasNumber && values.some((value) => isDated(value) || value.type?.dateText))
    throw unsupported(
      "A date, and what strftime gives, is text and never equals a number",
      "'2026' in quotes, or cast(strftime('%Y', d) as integer)",
      at,
    );
  if (values.some(({ type }) => type?.type === "boolean") && values.some(({ literal }) => typeof literal === "string"))
    throw unsupported("A boolean never equals text", "true or false, without quotes", at);
  return comparedDates(values) ?? spelledAlike(values);
}

function arithmetic(sign: string, operands: Value[], at: number): Operation {
  if (operands.some(isDated)) throw unsupported("Arithmetic on a date would use only its year", DAYS_BETWEEN, at);
  const [first, second] = operands.map((value) => value.sql);
  const type = operands.every(isNumber) ? commonType(operands) : FLOAT;
  return {
    sql: second ? sql`(${first} ${raw(sign)} ${second})` : sql`(${raw(sign)} ${first})`,
    type,
    isLeakproof: true,
  };
}

function operate(
  given: string,
  left: Value | undefined,
  right: Value,
  { at }: CompileContext,
  quantifier?: string,
): Operation {
  if (quantifier) sqliteSelectDialect.require("quantifier", at);
  const sign = [...ARITHMETIC, ...COMPARISONS, ...OF_TEXT.keys(), ...PATTERNS.keys()].find((each) => each === given);
  if (sign && ARITHMETIC.includes(sign)) return arithmetic(sign, left ? [left, right] : [right], at);
  if (!sign || !left) {
    const advice = OTHER_SIGNS.find(([signs]) => signs.test(given))?.[1];
    const what = `select has no operator ${quote(given.includes("~~*") ? "ilike" : given)} on this database`;
    throw advice ? unsupported(what, advice, at) : new QueryError(`${what}.`, at);
  }
  if (OF_TEXT.has(sign)) return { sql: sql`(${left.sql} ${raw(sign)} ${right.sql})`, type: OF_TEXT.get(sign) };
  if (COMPARISONS.includes(sign)) {
    const test = sql`(${join(compared([left, right], at), ` ${sign} `)})`;
    return { sql: indexedDate(sign, left, right, test), type: BOOLEAN, isLeakproof: true };
  }
  const isLeakproof = typeof right.literal === "string" && right.literal.length < 200;
  return {
    sql: sql`(${join(spelledAlike([left, right]), ` ${PATTERNS.get(sign)} `)})`,
    type: BOOLEAN,
    isLeakproof,
  };
}

function cast(value: Value, { name, modifiers, isArray, isNative }: TypeName, { at }: CompileContext): Operation {
  if (isArray) sqliteSelectDialect.require("array", at);
  const [, printed, type] = CASTS.find(([names]) => names.test(name)) ?? [];
  if (isNative && NUMERIC_CASTS.includes(name))
    return { sql: sql`CAST(${value.sql} AS NUMERIC)`, type: FLOAT, isLeakproof: true };
  if (printed && (isNative || modifiers.length === 0))
    return { sql: sql`CAST(${value.sql} AS ${raw(printed)})`, type, isLeakproof: true };
  const advice = OTHER_CASTS.find(([names]) => names.test(name))?.[1] ?? "a cast to integer, real or text";
  throw unsupported(`The database would misread a cast to ${quote(name)}`, advice, at);
}

/** Functions that SQLite has, and that read the connection's state, load code or make arbitrary amounts of data. */
const NOT_ALLOWED =
  /^(changes|total_changes|last_insert_rowid|load_extension|randomblob|zeroblob|likely|unlikely|likelihood|soundex|unistr|jsonb\w*|sqlite_\w+|pragma_\w+)$/;

const DATE_FUNCTIONS = ["date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"];

/** These are raised before any row is read, so they can quote none. */
const IN_THE_TEXT = /^(misuse of|wrong number of arguments|near "|\w+\(\) may not)/;

export const sqliteSelectDialect: SelectDialect = {
  notes:
    "Write SQLite's own SQL: strftime, date, julianday, like (there is no ilike), cast(x as real). A date field is ISO text.",

  planResult: ({ sql: query, outputs }, bounds) => ({
    statement: selectFrom(
      outputs.map((_, index) => raw(`answer.c${index}`)),
      query,
      bounds,
    ),
    readers: outputs.map(({ name, value: { type } }, at) =>
      columnReader(name, at, type && sqliteDialect.decoder(type)),
    ),
  }),

  async checkFormula(database, resource, value) {
    await database.query(sql`SELECT ${value.sql} FROM ${tableOf(resource)} WHERE 0`);
    const { type = "any", mayBeDate, dateText } = value.type ?? {};
    const isDate = dateText === "day" || dateText === "time";
    return { sql: value.sql, type: isDate ? { type: dateText === "day" ? "date" : "instant" } : { type, mayBeDate } };
  },

  causeOf({ kind, message }) {
    if (message.startsWith("string or blob too big")) return "size";
    if (kind !== "bad_value" && kind !== "other") return undefined;
    return IN_THE_TEXT.test(message) ? "text" : "data";
  },
  functions: SQLITE_SELECT_FUNCTIONS,
  adviceFor: (name) =>
    SQLITE_ADVICE.get(name) ??
    (NOT_ALLOWED.test(name) ? "The database has it, but select allows only a list of its functions." : undefined),
  respell: respellSqlite,
  defaultSchema: "main",
  optimizationBarrier: sqliteDialect.optimizationBarrier,
  pullsUpSubqueries: false,
  // The search for indexes looks inside this. Constant propagation and the rewriting of EXISTS as a join do not.
  isolated: (condition) => sql`likely(${condition} AND 1)`,
  evaluateFirst: (constant) => sql`LIMIT -(${constant})`,
  materialized: (name, query) => sql`${name} AS MATERIALIZED (${query})`,
  fullText: {
    match: (column, query) => sql`${column} MATCH ${query}`,
    functions: new Map([
      ["snippet", { type: TEXT }],
      ["highlight", { type: TEXT }],
      ["bm25", { type: FLOAT, ranks: true }],
    ]),
  },

  inLongList(subject, word, items, { at }) {
    const areTexts = typeof items[0] === "string";
    // The plus sign removes the column's affinity, so that the items are converted as those of a written list are.
    const item: Value = { sql: raw("+value"), type: areTexts ? TEXT : FLOAT, mayFail: false, failsEarly: false };
    const [left, right] = compared([subject, item], at);
    const test = sql`(${left} ${raw(word)} (SELECT ${right} FROM json_each(${new SharedParam(stringifyJson(items))})))`;
    return { sql: test, type: BOOLEAN, isLeakproof: true };
  },

  checksGroups: false,
  limitsByOuterRow: false,
  seesLaterCtes: true,
  filtersByAlias: true,
  mismergesRightJoins: true,
  compareWithoutError: () => true,
  listLiteral: stringifyJson,
  typed: (value) => value.sql,
  sorted: sortedDate,
  compared,
  operate,
  cast,

  assertAlike(first, second, at) {
    const isTime = ({ type }: Value) => type?.type === "instant";
    const differs = isTime(first) !== isTime(second);
    if (differs && first.type && second.type)
      throw unsupported(
        "A date field is spelled unlike other times, so equal ones would differ",
        "datetime(x) on both sides",
        at,
      );
  },

  require(feature, at) {
    const [what, advice] = MISSING_FEATURES[feature];
    throw unsupported(`The database lacks ${what}`, advice, at);
  },

  present(stored, column) {
    if (isTemporal(column)) return shownDate(stored, column);
    if (column.mayBeDate) return { sql: stored, type: column };
    return { sql: sqliteDialect.comparable(stored, column), type: column };
  },

  collation(name, at) {
    const known = COLLATIONS.find((each) => each === name.toLowerCase());
    if (!known)
      throw new QueryError(`Unknown collation ${quote(name)}.${suggestFrom(name, COLLATIONS, "Collations")}`, at);
    return raw(known);
  },

  clock(word, at) {
    if (word.startsWith("LOCAL"))
      throw unsupported(`The database has no ${quote(word.toLowerCase())}`, "datetime('now')", at);
    const dateText = ({ CURRENT_DATE: "day", CURRENT_TIMESTAMP: "time" } as const)[word];
    return { sql: raw(word), type: { type: "text", dateText }, isLeakproof: true };
  },

  call(name, args, print, { at }) {
    const [first, second] = args;
    const given = args.map((arg) => (DATE_FUNCTIONS.includes(name) ? dateArgument(arg) : arg.sql));
    if (SQLITE_SELECT_FUNCTIONS.get(name)?.kind === "table")
      throw new QueryError(`${quote(name)} gives rows. Put it in \`from\`.`, at);
    // The parser turns `like … escape` and `trim` into these.
    if (name === "like_escape" && first && second) return sql`${first.sql} ESCAPE ${second.sql}`;
    if (name === "btrim") return print("trim", given);
    if (["sum", "avg", "total"].includes(name) && first && isDated(first))
      throw unsupported(`${quote(name)} of a date would use only its year`, `${name}(julianday(d))`, at);
    if (args.some(({ literal }) => literal === "unixepoch") && args.some(isDateField))
      throw unsupported("A date field is text here, however it is stored", `${name}(d), without 'unixepoch'`, at);
    if (name === "substring" && typeof second?.literal === "string")
      throw unsupported("The database has no regular expressions", "substr(text, start, length)", at);
    if (name === "nullif" && first && second && args.length === 2 && comparedDates(args))
      return sql`CASE WHEN ${join(compared(args, at), " = ")} THEN NULL ELSE ${first.sql} END`;
    const alone = first && !second && sortedDate(first);
    const sorted = (name === "min" || name === "max") && (second ? comparedDates(args) : alone && [alone]);
    return sorted ? shownAgain(print(name, sorted), commonType(args)) : print(name, given);
  },

  tableCall(name, args, alias, columns, _hasOrdinality, { at }) {
    if (SQLITE_SELECT_FUNCTIONS.get(name)?.kind !== "table")
      throw new QueryError(`${quote(name)} gives no rows. Call it in the select list.`, at);
    return {
      sql: sql`${raw(name)}(${join(args.map((arg) => arg.sql))}) AS ${raw(alias)}`,
      columns: columns.map((column) => ({ sql: raw(`${alias}.${column.name}`) })),
    };
  },
};
