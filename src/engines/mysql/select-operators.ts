import { quote } from "../../base/suggest.js";
import { parseMoment } from "../../base/time.js";
import { join, raw, SharedParam, type Sql, sql } from "../../database/sql.js";
import { isNumeric, isTemporal } from "../../sql/schema/values.js";
import type { SelectDialect } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import { BOOLEAN, COMPARISONS, INSTANT, JSON_VALUE, type Operation, TEXT, type Value } from "../../sql/select/value.js";
import { charsetOf } from "./column-types.js";
import { asBoolean } from "./declared-types.js";
import { MISSING_FEATURES, readsJson } from "./functions.js";
import { collated } from "./operands.js";
import { asPrinted, refuseMembersAsNumbers } from "./select-conversions.js";
import {
  bitsIn,
  bounded,
  compareDatesWithoutError,
  compareWithoutError,
  isTinyintBoolean,
  isWhole,
  TINYINT_BOOLEAN,
  unsupported,
  widestOf,
} from "./select-types.js";
import { timeText } from "./values.js";

const ARITHMETIC = ["+", "-", "*", "/", "%", "div"];
const BITWISE = ["&", "|", "^", "<<", ">>"];
const PATTERNS = new Map([
  ["~~", "LIKE"],
  ["!~~", "NOT LIKE"],
  ["regexp", "REGEXP"],
  ["not regexp", "NOT REGEXP"],
]);
const OTHER_SIGNS: [RegExp, string][] = [
  [/~~\*/, "`like`, which ignores case unless the column's collation says otherwise"],
  [/^!?~\*?$/, "`regexp`"],
  [/^(#>>?|@>|<@|\?[|&]?)$/, "j ->> '$.a.b', or json_contains(j, …)"],
];
/** Literals in other bases, which the parser was given as operators on their digits. */
const LITERALS = new Map<string, { digits: RegExp; print(digits: string): string }>([
  ["x", { digits: /^([\da-f]{2})*$/i, print: (digits) => `X'${digits}'` }],
  ["0x", { digits: /^[\da-f]+$/i, print: (digits) => `0x${digits}` }],
  ["b", { digits: /^[01]*$/, print: (digits) => `B'${digits}'` }],
  ["0b", { digits: /^[01]+$/, print: (digits) => `0b${digits}` }],
]);
const NUMBER = /^\s*[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*$/i;
/** The most that a signed BIGINT surely holds. */
const INTEGER_BITS = 63;

/** A time in ISO's form as the servers write it. MariaDB would ignore its offset. */
export function asServerTime(value: Value): Sql {
  const moment = typeof value.literal === "string" && parseMoment(value.literal);
  return moment && !moment.dateOnly ? new SharedParam(timeText(moment)) : value.sql;
}

/** The servers would compare these as numbers, and take any text that is none for 0. */
function refuseCoercion(values: Value[], at: number): void {
  const isNumber = ({ type }: Value) => !!type && (isNumeric(type) || type.type === "boolean");
  if (values.some(isNumber) && values.some(({ literal }) => typeof literal === "string" && !NUMBER.test(literal)))
    throw unsupported("A number is compared with text that is none", "a number, true or false, without quotes", at);
  const isTextColumn = ({ type, origin }: Value) => !!origin && (type?.type === "text" || type?.type === "enum");
  const isGivenNumber = ({ literal, type }: Value) =>
    ["number", "boolean"].includes(typeof literal) || !!type?.isGivenNumber;
  if (values.some(isTextColumn) && values.some(isGivenNumber))
    throw unsupported(
      "A text field is compared with a number, which would match other texts too",
      "the value in quotes, or cast one side, as in cast(n as char)",
      at,
    );
}

/** A constant such as `date_format(now(), '%Y-%m-01')`. Beside a date it is cast, since a cast cannot fail. */
const isComputedDate = ({ isConstant, literal, type, parts }: Value) =>
  !!isConstant && literal === undefined && !parts && (!type || type.type === "text");

/** Each place's values, if all of these are rows that are written out. */
function columnsOf(values: Value[]): Value[][] | undefined {
  const width = values[0]?.type ? 0 : (values[0]?.parts?.length ?? 0);
  if (!width || !values.every(({ parts }) => parts?.length === width)) return undefined;
  return Array.from({ length: width }, (_, index) => values.flatMap(({ parts }) => parts?.[index] ?? []));
}

export function compared(values: Value[], at: number): Sql[] {
  const columns = columnsOf(values)?.map((column) => compared(column, at));
  if (columns) return values.map((_, row) => sql`(${join(columns.map((column) => column[row]))})`);
  refuseCoercion(values, at);
  if (values.some(({ type }) => type && isTemporal(type)))
    return values.map((value) =>
      isComputedDate(value) ? sql`CAST(${value.sql} AS DATETIME(6))` : asServerTime(value),
    );
  // Beside true or false, any number but 0 is true, as it is in a filter.
  const others = values.filter((value) => !isTinyintBoolean(value));
  if (others.length && others.every(({ type, isConstant }) => type?.type === "boolean" && isConstant))
    return values.map((value) => (isTinyintBoolean(value) ? asBoolean(value.sql, TINYINT_BOOLEAN) : value.sql));
  // Two collations of one character set cannot be compared, and a text from `tables` has no claim to its own.
  const own = values.find(({ type }) => type && !type.isGiven && charsetOf(type) === "utf8mb4")?.type;
  return values.map(({ type, sql: value }) => (own && type?.isGiven && !type.collation ? collated(value, own) : value));
}

export function areComparable(given: Value[]): boolean {
  const hasDate = given.some(({ type }) => type && isTemporal(type));
  const values = given.filter((value) => !(hasDate && isComputedDate(value)));
  return columnsOf(values)?.every(areComparable) ?? (compareWithoutError(values) && compareDatesWithoutError(values));
}

function resultBits(sign: string, left: Value, right: Value): number {
  const [a, b] = [bitsIn(left), bitsIn(right)];
  if (sign === "*") return a + b;
  if (sign === "+" || sign === "-") return Math.max(a, b) + 1;
  if (b === Infinity) return b;
  if (sign === "%" || isWhole(right) || Math.abs(Number(right.literal)) >= 1) return a;
  // No DECIMAL column has more than 38 places. A float or a product may be far smaller.
  return right.type?.type === "decimal" && right.origin && !right.origin.field.formula ? a + 127 : Infinity;
}

/**
 * Numbers that could overflow an integer are multiplied and added as decimals. They then cannot fail, and need no fence.
 * That goes for any type, since the server makes an integer of some decimals, as of `floor(price)`.
 */
function arithmetic(sign: string, left: Value, right: Value): Operation {
  const operands = [left, right];
  if (operands.some(({ type }) => type?.isClause)) {
    const isDate = operands.some(({ type }) => type && isTemporal(type));
    return {
      sql: sql`(${join(operands.map(asServerTime), ` ${sign} `)})`,
      type: isDate ? INSTANT : undefined,
      isLeakproof: true,
    };
  }
  const bits = resultBits(sign, left, right);
  const isUnsigned = operands.some(({ type }) => type?.isUnsigned);
  const mayOverflow = bits > INTEGER_BITS || isUnsigned;
  const printed = (first: Sql) => sql`(${first} ${raw(sign.toUpperCase())} ${right.sql})`;
  if (sign === "div")
    return { sql: printed(left.sql), type: bounded("integer", bits, isUnsigned), isLeakproof: !mayOverflow };
  const isWidened = mayOverflow && Number.isFinite(bits) && sign !== "/" && sign !== "%";
  const widest = isWidened && operands.every(isWhole) ? "decimal" : widestOf(operands);
  // A quotient has more digits than mean anything, so it is read as a float.
  const type = bounded(sign === "/" ? "float" : widest, bits, isUnsigned && !isWidened);
  return {
    sql: printed(isWidened ? sql`(${left.sql} + CAST(0 AS DECIMAL))` : left.sql),
    type,
    isLeakproof: type.magnitudeBits !== undefined,
  };
}

function prefixed(sign: string, value: Value, at: number): Operation {
  const digits = String(value.literal);
  if (sign === "+") return { ...value, isLeakproof: true };
  if (sign === "-" || sign === "~") refuseMembersAsNumbers([value], at);
  if (sign === "-") {
    const bits = bitsIn(value);
    return {
      sql: sql`(- ${value.sql})`,
      type: bounded(widestOf([value]), bits),
      isLeakproof: bits < (isWhole(value) ? INTEGER_BITS : Infinity),
    };
  }
  if (sign === "!") return { sql: sql`(NOT ${value.sql})`, type: BOOLEAN, isLeakproof: true };
  if (sign === "~") return { sql: sql`(~ ${value.sql})` };
  if (sign === "binary")
    return { sql: sql`CAST(${asPrinted(value)} AS BINARY)`, type: { type: "blob" }, isLeakproof: true };
  const literal = LITERALS.get(sign);
  if (literal?.digits.test(digits)) return { sql: raw(literal.print(digits)), isLeakproof: true };
  throw new QueryError(
    literal ? "This literal has wrong digits." : `select has no operator ${quote(sign)} on this database.`,
    at,
  );
}

function jsonPath(sign: "->" | "->>", document: Value, path: Value, at: number): Operation {
  if (!String(path.literal).startsWith("$")) throw unsupported(`${quote(sign)} takes a path`, `j ${sign} '$.name'`, at);
  // MariaDB lacks the operators.
  const extracted = sql`JSON_EXTRACT(${document.sql}, ${path.sql})`;
  const step =
    sign === "->" ? { sql: extracted, type: JSON_VALUE } : { sql: sql`JSON_UNQUOTE(${extracted})`, type: TEXT };
  return { ...step, isLeakproof: readsJson([document, path]) };
}

export const operate: SelectDialect["operate"] = (given, left, right, { at }, quantifier) => {
  if (!left) return prefixed(given, right, at);
  const comparison = [...COMPARISONS, "<=>"].find((each) => each === given);
  if (quantifier && (!comparison || !right.hasSubquery))
    throw unsupported(`The database lacks ${MISSING_FEATURES.quantifier[0]}`, MISSING_FEATURES.quantifier[1], at);
  if (comparison && quantifier)
    return { sql: sql`(${left.sql} ${raw(`${comparison} ${quantifier}`)} (${right.sql}))`, type: BOOLEAN };
  if (comparison)
    return {
      sql: sql`(${join(compared([left, right], at), ` ${comparison} `)})`,
      type: BOOLEAN,
      isLeakproof: areComparable([left, right]),
    };
  const sign = [...ARITHMETIC, ...BITWISE].find((each) => each === given);
  if (sign) refuseMembersAsNumbers([left, right], at);
  if (sign && ARITHMETIC.includes(sign)) return arithmetic(sign, left, right);
  if (sign)
    return {
      sql: sql`(${left.sql} ${raw(sign)} ${right.sql})`,
      type: bounded("integer", 64, true),
      isLeakproof: [left, right].every(isWhole),
    };
  const pattern = PATTERNS.get(given);
  if (pattern)
    return {
      sql: sql`(${asPrinted(left)} ${raw(pattern)} ${asPrinted(right)})`,
      type: BOOLEAN,
      isLeakproof: pattern.endsWith("LIKE") && compareWithoutError([left, right]) && right.isConstant,
    };
  if (given === "->" || given === "->>") return jsonPath(given, left, right, at);
  const advice = OTHER_SIGNS.find(([signs]) => signs.test(given))?.[1];
  const what = `select has no operator ${quote(given.includes("~~*") ? "ilike" : given)} on this database`;
  throw advice ? unsupported(what, advice, at) : new QueryError(`${what}.`, at);
};
