import { stringifyJson } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { join, raw, SharedParam, sql } from "../../database/sql.js";
import { named } from "../../sql/read/selection.js";
import { tableOf } from "../../sql/rules/rule-view.js";
import type { ColumnType } from "../../sql/schema/tables.js";
import { isTemporal } from "../../sql/schema/values.js";
import type { SelectDialect } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import { columnReader, selectFrom } from "../../sql/select/result.js";
import { afterEvaluating } from "../../sql/select/up-front.js";
import { BOOLEAN, commonType, FLOAT, TEXT, type Value } from "../../sql/select/value.js";
import { sqliteDialect } from "./dialect.js";
import { SQLITE_ADVICE, SQLITE_SELECT_FUNCTIONS } from "./functions.js";

import { respellSqlite } from "./respell.js";
import { comparedDates, dateArgument, isDateField, shownAgain, shownDate, sortedDate } from "./select-dates.js";
import { cast, compared, isDated, operate, refuseFeature, unsupported } from "./select-operators.js";

const COLLATIONS = ["nocase", "binary", "rtrim"];
const AFFINITIES: Partial<Record<ColumnType, string>> = { integer: "INTEGER", boolean: "INTEGER", decimal: "REAL" };

/** Functions that SQLite has, and that read the connection's state, load code or make arbitrary amounts of data. */
const NOT_ALLOWED =
  /^(changes|total_changes|last_insert_rowid|load_extension|randomblob|zeroblob|likely|unlikely|likelihood|soundex|unistr|jsonb\w*|sqlite_\w+|pragma_\w+)$/;

const DATE_FUNCTIONS = ["date", "time", "datetime", "julianday", "unixepoch", "strftime", "timediff"];

/** These are raised before any row is read, so they can quote none. */
const IN_THE_TEXT = /^(misuse of|wrong number of arguments|near "|\w+\(\) may not)/;

export const sqliteSelectDialect: SelectDialect = {
  notes:
    "Write SQLite's own SQL: strftime, date, julianday, like (there is no ilike), cast(x as real). A date field is ISO text.",
  hint: "On SQLite, use strftime, julianday and like.",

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
  nameQuote: '"',
  defaultSchema: "main",
  optimizationBarrier: sqliteDialect.optimizationBarrier,
  needsFences: false,
  correlatesFences: true,
  pullsUpSubqueries: false,
  // The search for indexes looks inside this. Constant propagation and the rewriting of EXISTS as a join do not.
  isolated: (condition) => sql`likely(${condition} AND 1)`,
  evaluateFirst: (constants, head, body) =>
    sql`${head}SELECT * FROM (${body}) AS body LIMIT -(${afterEvaluating(constants)})`,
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
  losesOuterCtes: false,
  filtersByAlias: true,
  mismergesRightJoins: true,
  skipsSortAfterWindow: false,
  dropsSubqueryOrder: false,
  havingReadsAliases: false,
  hasValuesLists: true,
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

  require: refuseFeature,

  givenRows(columns) {
    const rows = columns[0]?.values.map((_, index) => columns.map(({ values }) => values[index]));
    // The cast gives each column the affinity that it would have in a table.
    const values = columns.map(({ type }, index) =>
      raw(`CAST(given.value ->> ${index} AS ${AFFINITIES[type.type] ?? "TEXT"})`),
    );
    // The planner expects 25 rows of any json_each, and would build no index to join so few. Each list of one item
    // multiplies its estimate.
    const factors = Math.max(0, Math.ceil(Math.log(rows?.length || 1) / Math.log(25)) - 1);
    const padding = raw("json_each('[0]') CROSS JOIN ".repeat(factors));
    return sql`SELECT ${named(values)} FROM ${padding}json_each(${new SharedParam(stringifyJson(rows))}) AS given`;
  },
  givenType: (type) => (isTemporal(type) ? { type: "text", mayBeDate: true } : type.type === "decimal" ? FLOAT : type),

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
