import { stringifyJson } from "../../../base/json.js";
import { offer, quote } from "../../../base/suggest.js";
import { join, raw, type Sql, sql } from "../../../database/sql.js";
import { isTemporal } from "../schema/values.js";
import { sqliteDialect } from "../sqlite/dialect.js";
import type { Flavor, Site } from "./flavor.js";
import { Refusal } from "./refusal.js";
import { comparedDates, indexedDate, isDateField, shownAgain, shownDate, sortedDate } from "./sqlite-dates.js";
import { DAYS_BETWEEN, instead, LACKS, SQLITE_ADVICE, SQLITE_WORDS } from "./sqlite-words.js";
import type { TypeName } from "./syntax.js";
import {
  BOOLEAN,
  COMPARISONS,
  commonType,
  FLOAT,
  INTEGER,
  isNumber,
  JSON_VALUE,
  type KnownType,
  type Step,
  TEXT,
  type Value,
} from "./value.js";

const ARITHMETIC = ["+", "-", "*", "/", "%", "&", "|", "<<", ">>"];
const OF_TEXT = new Map([
  ["||", TEXT],
  ["->", JSON_VALUE],
  ["->>", undefined],
]);
const COLLATIONS = ["nocase", "binary", "rtrim"];
const OTHER_SIGNS: [RegExp, string][] = [
  [/~~\*/, "`like`, which there ignores the case of ASCII letters"],
  [/^!?~\*?$/, "`like`, or glob('a*', text), since it has no regular expressions"],
  [/^\^$/, "power(x, y)"],
  [/^==$/, "`=`"],
  [/^(#>>?|@>|<@|\?[|&]?)$/, "j ->> '$.a.b', or json_each(j)"],
];
const CASTS: [RegExp, string, KnownType][] = [
  [/^(int[248]|integer)$/, "INTEGER", INTEGER],
  [/^(float[48]|double)$/, "REAL", FLOAT],
  [/^(text|varchar)$/, "TEXT", TEXT],
  [/^blob$/, "BLOB", { type: "blob" }],
];
const OTHER_CASTS: [RegExp, string][] = [
  [/^date$/, "date(x), or the date as text: '2026-03-01'"],
  [/^timestamp/, "datetime(x), or the time as text: '2026-03-01T09:30:00Z'"],
  [/^time/, "strftime('%H:%M:%S', x)"],
  [/^interval$/, DAYS_BETWEEN],
  [/^numeric$/, "cast(x as real), and round(x, 2) for the places"],
  [/^bool$/, "x <> 0"],
  [/^json/, "json(x)"],
];

const misread = (what: string, advice: string, at: number) => new Refusal(`${what}. ${instead(advice)}`, at);
const isDated = (value: Value) => isDateField(value) || value.type?.spells === "day" || value.type?.spells === "time";
/** Text that is only named like a date may as well hold numbers. */
const isSurelyDated = (value: Value) => isDated(value) && !value.type?.mayBeDate;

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
    throw misread("A row with a date is compared only with another that is written out", "a test for each column", at);
  if (
    values.some((value) => isNumber(value) || value.type?.spells === "count") &&
    values.some((value) => isDateField(value) && isSurelyDated(value))
  )
    throw misread(
      "A date field is text here, however it is stored",
      "unixepoch(d) or julianday(d) beside a number",
      at,
    );
  const hasNumber = values.some(({ literal }) => typeof literal === "number");
  if (hasNumber && values.some((value) => isSurelyDated(value) || value.type?.spells))
    throw misread(
      "A date, and what strftime gives, is text and never equals a number",
      "'2026' in quotes, or cast(strftime('%Y', d) as integer)",
      at,
    );
  if (values.some(({ type }) => type?.type === "boolean") && values.some(({ literal }) => typeof literal === "string"))
    throw misread("A boolean never equals text", "true or false, without quotes", at);
  return comparedDates(values) ?? values.map((value) => value.sql);
}

function arithmetic(sign: string, operands: Value[], at: number): Step {
  if (
    operands.some(isSurelyDated) ||
    (operands.length > 1 && operands.every(isDated)) ||
    (sign === "-" && operands.some(isDated))
  )
    throw misread("Arithmetic on a date would use only its year", DAYS_BETWEEN, at);
  const [first, second] = operands.map((value) => value.sql);
  const type = operands.every(isNumber) ? commonType(operands) : FLOAT;
  return { sql: second ? sql`(${first} ${raw(sign)} ${second})` : sql`(${raw(sign)} ${first})`, type, isQuiet: true };
}

function operate(given: string, left: Value | undefined, right: Value, { at }: Site, quantifier?: string): Step {
  if (quantifier) sqliteFlavor.require("quantifier", at);
  const sign = [...ARITHMETIC, ...COMPARISONS, ...OF_TEXT.keys(), "~~", "!~~"].find((each) => each === given);
  if (sign && ARITHMETIC.includes(sign)) return arithmetic(sign, left ? [left, right] : [right], at);
  if (!sign || !left) {
    const advice = OTHER_SIGNS.find(([signs]) => signs.test(given))?.[1];
    const what = `select has no operator ${quote(given.includes("~~*") ? "ilike" : given)} on this database`;
    throw advice ? misread(what, advice, at) : new Refusal(`${what}.`, at);
  }
  if (OF_TEXT.has(sign)) return { sql: sql`(${left.sql} ${raw(sign)} ${right.sql})`, type: OF_TEXT.get(sign) };
  if (COMPARISONS.includes(sign)) {
    const test = sql`(${join(compared([left, right], at), ` ${sign} `)})`;
    return { sql: indexedDate(sign, left, right, test), type: BOOLEAN, isQuiet: true };
  }
  const isQuiet = typeof right.literal === "string" && right.literal.length < 200;
  return { sql: sql`(${left.sql} ${raw(sign === "~~" ? "LIKE" : "NOT LIKE")} ${right.sql})`, type: BOOLEAN, isQuiet };
}

function cast(value: Value, { name, modifiers, isArray }: TypeName, { at }: Site): Step {
  if (isArray) sqliteFlavor.require("array", at);
  const [, spelled, type] = CASTS.find(([names]) => names.test(name)) ?? [];
  if (spelled && modifiers.length === 0)
    return { sql: sql`CAST(${value.sql} AS ${raw(spelled)})`, type, isQuiet: true };
  const advice = OTHER_CASTS.find(([names]) => names.test(name))?.[1] ?? "a cast to integer, real or text";
  throw misread(`The database would misread a cast to ${quote(name)}`, advice, at);
}

export const sqliteFlavor: Flavor = {
  words: SQLITE_WORDS,
  advice: SQLITE_ADVICE,
  plansConstants: false,
  checksGroups: false,
  limitsByOuterRow: false,
  filtersByAlias: true,
  mismergesRightJoins: true,
  meetQuietly: () => true,
  spellList: stringifyJson,
  typed: (value) => value.sql,
  sorted: sortedDate,
  compared,
  operate,
  cast,

  assertAlike(first, second, at) {
    const isTime = ({ type }: Value) => type?.type === "instant";
    const isRespelled = (field: Value, other: Value) => field.type?.mayBeDate && other.type?.spells === "time";
    const differs = isTime(first) !== isTime(second) || isRespelled(first, second) || isRespelled(second, first);
    if (differs && first.type && second.type)
      throw misread(
        "A date field is spelled unlike other times, so equal ones would differ",
        "datetime(x) on both sides",
        at,
      );
  },

  require(feature, at) {
    const [what, advice] = LACKS[feature];
    throw misread(`The database lacks ${what}`, advice, at);
  },

  present(stored, column) {
    if (isTemporal(column) || column.mayBeDate) return shownDate(stored, column);
    return { sql: sqliteDialect.comparable(stored, column), type: column };
  },

  collation(name, at) {
    const known = COLLATIONS.find((each) => each === name.toLowerCase());
    if (!known) throw new Refusal(`Unknown collation ${quote(name)}.${offer(name, COLLATIONS, "Collations")}`, at);
    return raw(known);
  },

  clock(word, at) {
    if (word.startsWith("LOCAL"))
      throw misread(`The database has no ${quote(word.toLowerCase())}`, "datetime('now')", at);
    const spells = ({ CURRENT_DATE: "day", CURRENT_TIMESTAMP: "time" } as const)[word];
    return { sql: raw(word), type: { type: "text", spells }, isQuiet: true };
  },

  call(name, args, spell, { at }) {
    const [first, second] = args;
    const given = args.map((arg) => arg.sql);
    if (SQLITE_WORDS.get(name)?.kind === "table")
      throw new Refusal(`${quote(name)} gives rows. Put it in \`from\`.`, at);
    // The parser turns `like … escape` and `trim` into these.
    if (name === "like_escape" && first && second) return sql`${first.sql} ESCAPE ${second.sql}`;
    if (name === "btrim") return spell("trim", given);
    if (["sum", "avg", "total"].includes(name) && first && isSurelyDated(first))
      throw misread(`${quote(name)} of a date would use only its year`, `${name}(julianday(d))`, at);
    if (
      args.some(({ literal }) => literal === "unixepoch") &&
      args.some((arg) => isDateField(arg) && isSurelyDated(arg))
    )
      throw misread("A date field is text here, however it is stored", `${name}(d), without 'unixepoch'`, at);
    if (name === "substring" && typeof second?.literal === "string")
      throw misread("The database has no regular expressions", "substr(text, start, length)", at);
    if (name === "nullif" && first && second && args.length === 2 && comparedDates(args))
      return sql`CASE WHEN ${join(compared(args, at), " = ")} THEN NULL ELSE ${first.sql} END`;
    const alone = first && !second && sortedDate(first);
    const sorted = (name === "min" || name === "max") && (second ? comparedDates(args) : alone && [alone]);
    return sorted ? shownAgain(spell(name, sorted), commonType(args)) : spell(name, given);
  },

  tableCall: (name, args, alias, names) => ({
    sql: sql`${raw(name)}(${join(args.map((arg) => arg.sql))}) AS ${raw(alias)}`,
    columns: names.map((column) => raw(`${alias}.${column}`)),
  }),
};
