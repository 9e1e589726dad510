// How a script's query is written in the SQL of MySQL and MariaDB.

import { stringifyJson } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { join, raw, sql } from "../../database/sql.js";
import { isNumeric, isTemporal, isUndeclaredFlag } from "../../sql/schema/values.js";
import type { SelectDialect } from "../../sql/select/dialect.js";
import { numberValue, textValue } from "../../sql/select/literals.js";
import { QueryError } from "../../sql/select/query-error.js";
import { BOOLEAN, DATE, INSTANT, TEXT } from "../../sql/select/value.js";
import { baseOf, charsetOf } from "./column-types.js";
import { asBoolean, inUtc } from "./declared-types.js";
import { FENCE, ranked } from "./dialect.js";
import { adviceFor, MARIADB_FUNCTIONS, MISSING_FEATURES, MYSQL_FUNCTIONS } from "./functions.js";
import { givenRows } from "./given-rows.js";
import { respellMysql } from "./respell.js";
import { printCall, printCast } from "./select-calls.js";
import { causeOf, reword } from "./select-errors.js";
import { areComparable, compared, operate } from "./select-operators.js";
import { checkFormula, planResult } from "./select-result.js";
import {
  bounded,
  commonType,
  compareWithoutError,
  TINYINT_BOOLEAN,
  unsupported,
  withMagnitude,
} from "./select-types.js";
import type { Server } from "./session.js";
import { Preceded } from "./statements.js";
import { asPlainNumber } from "./values.js";

const COLLATION = /^(binary|(utf8(mb[34])?|latin1|ascii)(_[a-z\d]+){1,5})$/;

const present: SelectDialect["present"] = (stored, column) => {
  const { type, storedType } = column;
  if (type === "date" && storedType) return { sql: sql`DATE(${inUtc(stored, column)})`, type: DATE };
  if (isTemporal(column)) return { sql: inUtc(stored, column), type: type === "date" ? DATE : INSTANT };
  if (isUndeclaredFlag(column)) return { sql: stored, type: TINYINT_BOOLEAN };
  if (type === "boolean") return { sql: asBoolean(stored, column), type: BOOLEAN };
  if (storedType && !column.collation) return { sql: sql`CONCAT(${asPlainNumber(stored, column)})`, type: TEXT };
  return { sql: asPlainNumber(stored, column), type: withMagnitude(column) };
};

/** The server does not see that `y + 0 + 1` follows from the group `y + 0`, as it does from the group `y`. */
const grouped: SelectDialect["grouped"] = ({ origin }) => {
  const column = origin?.field.column;
  const isOneToOne = column && !column.storedType && (isNumeric(column) || baseOf(column) === "bit");
  return isOneToOne ? origin.stored : undefined;
};

const inLongList: SelectDialect["inLongList"] = (subject, word, items, { at }) => {
  const values = items.map((item) => (typeof item === "string" ? textValue(item, at) : numberValue(String(item))));
  const [left, ...rest] = compared([subject, ...values], at);
  return {
    sql: sql`(${left} ${raw(word)} (${join(rest)}))`,
    type: BOOLEAN,
    isLeakproof: areComparable([subject, ...values]),
  };
};

/** `database` is the name of the URL's database, and `collation` the one that most of its texts have. */
export function mysqlSelectDialect(server: Server, database: string, collation: string | undefined): SelectDialect {
  const { isMariadb } = server;
  const functions = isMariadb ? MARIADB_FUNCTIONS : MYSQL_FUNCTIONS;
  return {
    notes:
      "Write MySQL's own SQL: date_format, d + interval 7 day, concat, group_concat, `backticks` for names. Times are in UTC. Texts compare by their collation, which usually ignores case.",
    hint: "On MySQL or MariaDB, use date_format, interval and concat.",
    planResult,
    checkFormula: (on, resource, value) => checkFormula(on, resource, value, isMariadb),
    causeOf,
    reword,
    functions,
    adviceFor,
    respell: (text) => respellMysql(text, functions),
    nameQuote: "`",
    defaultSchema: database,
    optimizationBarrier: FENCE,
    needsFences: true,
    correlatesFences: false,
    pullsUpSubqueries: false,
    isolated: (condition) => condition,
    // No place in a query is sure to be evaluated first, so the constants get a statement of their own.
    evaluateFirst: (constants, head, body) => new Preceded(sql`${head}${body}`, sql`${head}SELECT ${join(constants)}`),
    materialized: (name, query) => sql`${name} AS (SELECT * FROM (${query}) AS body ${FENCE})`,
    checksGroups: server.checksGroups,
    limitsByOuterRow: false,
    seesLaterCtes: false,
    losesOuterCtes: isMariadb,
    filtersByAlias: false,
    mismergesRightJoins: false,
    unmerged: (query) => (isMariadb ? sql`SET STATEMENT optimizer_switch = 'derived_merge=off' FOR ${query}` : query),
    skipsSortAfterWindow: isMariadb,
    dropsSubqueryOrder: true,
    havingReadsAliases: true,
    hasValuesLists: false,
    rollup: (groups) => sql`${groups} WITH ROLLUP`,
    present,
    listLiteral: stringifyJson,
    givenRows: (columns) => givenRows(columns, isMariadb, collation),
    givenType(type) {
      const isGivenNumber = isNumeric(type) || type.type === "boolean";
      return isGivenNumber ? { ...(type.type === "integer" ? bounded("integer", 64) : type), isGivenNumber } : type;
    },
    givenCollation: (type) => (charsetOf(type) === "utf8mb4" ? type.collation : undefined),
    commonType,
    inLongList,
    compareWithoutError,
    compared,
    sorted: ({ sql: value, type }) => (type?.type === "enum" ? ranked(value, type) : undefined),
    grouped,
    typed: (value) => value.sql,
    operate,
    cast: (value, to, context) => printCast(value, to, context, server),
    call: (name, args, print, context) => printCall(name, args, print, context, server),

    require(feature, at) {
      const [what, instead] = MISSING_FEATURES[feature];
      if (feature !== "all" && (feature !== "lateral" || isMariadb))
        throw unsupported(`The database lacks ${what}`, instead, at);
    },

    collation(name, at) {
      if (COLLATION.test(name)) return raw(name);
      throw new QueryError(`Unknown collation ${quote(name)}. Write one such as utf8mb4_bin.`, at);
    },

    clock: (word) => ({
      sql: raw(word),
      type: word === "CURRENT_DATE" ? DATE : word === "CURRENT_TIME" ? undefined : INSTANT,
      isLeakproof: true,
    }),

    tableCall(name, _args, _alias, _columns, _hasOrdinality, { at }) {
      throw new QueryError(`${quote(name)} gives no rows. Call it in the select list.`, at);
    },
  };
}
