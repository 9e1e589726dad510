import { quote } from "../../base/suggest.js";
import { join, raw, type Sql, sql } from "../../database/sql.js";
import type { CompileContext, Feature } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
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
import { DAYS_BETWEEN, instead, MISSING_FEATURES } from "./functions.js";
import { comparedDates, indexedDate, isDateField, spelledAlike } from "./select-dates.js";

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

export const unsupported = (what: string, advice: string, at: number) =>
  new QueryError(`${what}. ${instead(advice)}`, at);

export function refuseFeature(feature: Feature, at: number): never {
  const [what, advice] = MISSING_FEATURES[feature];
  throw unsupported(`The database lacks ${what}`, advice, at);
}

export const isDated = (value: Value) =>
  isDateField(value) || value.type?.dateText === "day" || value.type?.dateText === "time";

export function compared(values: Value[], at: number): Sql[] {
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

export function operate(
  given: string,
  left: Value | undefined,
  right: Value,
  { at }: CompileContext,
  quantifier?: string,
): Operation {
  if (quantifier) refuseFeature("quantifier", at);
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

export function cast(
  value: Value,
  { name, modifiers, isArray, isNative }: TypeName,
  { at }: CompileContext,
): Operation {
  if (isArray) refuseFeature("array", at);
  const [, printed, type] = CASTS.find(([names]) => names.test(name)) ?? [];
  if (isNative && NUMERIC_CASTS.includes(name))
    return { sql: sql`CAST(${value.sql} AS NUMERIC)`, type: FLOAT, isLeakproof: true };
  if (printed && (isNative || modifiers.length === 0))
    return { sql: sql`CAST(${value.sql} AS ${raw(printed)})`, type, isLeakproof: true };
  const advice = OTHER_CASTS.find(([names]) => names.test(name))?.[1] ?? "a cast to integer, real or text";
  throw unsupported(`The database would misread a cast to ${quote(name)}`, advice, at);
}
