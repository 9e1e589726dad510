// The operators of `select` on PostgreSQL, and which of them cannot fail.

import { quote } from "../../base/suggest.js";
import { allOf, anyOf, raw, SharedParam, type Sql, sql, TRUE } from "../../database/sql.js";
import { isNumeric, isTemporal } from "../../sql/schema/values.js";
import type { CompileContext, SelectDialect } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import type { KnownType, Value } from "../../sql/select/value.js";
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
  TEXT,
} from "../../sql/select/value.js";
import type { Routines } from "./routines.js";

const PATTERNS = ["~~", "!~~", "~~*", "!~~*", "~", "!~", "~*", "!~*"];
const TESTS = [...COMPARISONS, ...PATTERNS, "@>", "<@", "&&", "?", "?|", "?&", "@?", "@@", "^@", "-|-"];
const SIGNS = [...TESTS, ..."+ - * / % ^ || -> ->> #> #>> #- & | # << >> <<= >>= @ |/".split(" ")];

/** A decimal may be too large for the float that it would become. One that is written out is converted at once. */
function mayConvertDecimal(values: Value[]): boolean {
  const computed = values.filter(({ literal }) => literal === undefined);
  const mayBe = (kind: string) => computed.filter(({ type, isTypeInferred }) => isTypeInferred || type?.type === kind);
  return mayBe("decimal").some((decimal) => mayBe("float").some((float) => float !== decimal));
}

export function compareWithoutError(values: Value[]): boolean {
  const types = values.filter((value) => !isUntyped(value)).map(({ type }) => type);
  const [first] = types;
  if (!types.every((type) => type !== undefined)) return false;
  if (!first) return true;
  // A date may lie beyond the range of the timestamp that it would become.
  if (isTemporal(first))
    return (
      types.length === 1 ||
      (!values.some((value) => value.isTypeInferred) && types.every(({ native }) => native && native === first.native))
    );
  if (types.every(isNumeric)) return !mayConvertDecimal(values);
  if (first.type === "text")
    return (
      !values.some((value) => value.hasDerivedCollation) &&
      types.every(({ type, collation }) => type === "text" && collation === first.collation)
    );
  return ["boolean", "uuid", "enum", "blob"].includes(first.type) && types.every(({ type }) => type === first.type);
}

function resultOf(sign: string, left: Value | undefined, right: Value): KnownType | undefined {
  const [a, b] = [left?.type, right.type];
  if (!left) return isNumber(right) && sign !== "|/" ? commonType([right]) : undefined;
  if (sign === "&&" && [a, b].every((type) => !type)) return undefined;
  if (TESTS.includes(sign)) return BOOLEAN;
  if (sign === "->>" || sign === "#>>") return TEXT;
  if (sign === "->" || sign === "#>") return a?.type === "json" ? JSON_VALUE : undefined;
  if (sign === "||") {
    const isTextOrNumber = (type: KnownType | undefined) => !!type && (type.type === "text" || isNumeric(type));
    return [a, b].every(isTextOrNumber) ? TEXT : undefined;
  }
  if ([left, right].some(isNumber) && [left, right].every((value) => isNumber(value) || isUntyped(value))) {
    const common = commonType([left, right]);
    // A quotient has as many digits as the database cares to give, so it comes out as a float.
    return sign === "^" || (sign === "/" && common !== INTEGER) ? FLOAT : common;
  }
  if (!a || !isTemporal(a) || (sign !== "+" && sign !== "-")) return undefined;
  if (b?.native === '"interval"') return INSTANT;
  return a.type === "date" && isNumber(right) ? DATE : undefined;
}

/** The schema of a type's own operators, if all operands have that type. */
function ownSchema(sign: string, operands: Value[]): string | undefined {
  const types = operands.filter((value) => !isUntyped(value)).map(({ type }) => type);
  const [first] = types;
  const isOwn =
    types.every((type) => type?.native === first?.native) && (first?.type !== "text" || TESTS.includes(sign));
  return isOwn ? first?.operatorsIn : undefined;
}

const isHarmlessPattern = (sign: string, left: Value, { literal: pattern }: Value) =>
  sign.includes("~~") &&
  left.type?.type === "text" &&
  !left.type.hasLooseEquality &&
  !left.hasDerivedCollation &&
  typeof pattern === "string" &&
  !pattern.endsWith("\\") &&
  pattern.length < 200;

// Dates and timestamps have operators that compare them with no cast.
const areComparable = (pair: Value[]) =>
  pair.every(({ type }) => type && isTemporal(type)) || compareWithoutError(pair);

/** The members of two written rows, in pairs. */
function pairsOf(left: Value | undefined, right: Value): [Value, Value][] | undefined {
  const [first, second] = [left, right].map((value) => (value?.type ? undefined : value?.parts));
  return first && second?.length === first.length
    ? first.map((part, index) => [part, second[index] ?? part])
    : undefined;
}

function cannotFail(sign: string, left: Value, right: Value, quantifier: string | undefined): boolean {
  if (quantifier) return COMPARISONS.includes(sign) && isUntyped(right) && compareWithoutError([left]);
  if (!COMPARISONS.includes(sign)) return isHarmlessPattern(sign, left, right);
  return (pairsOf(left, right) ?? [[left, right]]).every(areComparable);
}

/** A list of numbers among these becomes a vector's text, if one of the others is a vector. */
export const withVectors = (values: Value[], isVector = values.some(({ type }) => type?.isVector)): Value[] =>
  values.map((value) =>
    isVector && value.items?.every((item) => typeof item === "number")
      ? { ...value, sql: new SharedParam(`[${value.items.join()}]`) }
      : value,
  );

export function operatorsWith(routines: Routines): SelectDialect["operate"] {
  /** A row comparison uses one operator for all members, so one with an extension's type is written out. */
  function memberByMember(sign: string, [pair, ...rest]: [Value, Value][], context: CompileContext): Sql {
    if (!pair) return TRUE;
    const test = (by: string) => operate(by, pair[0], pair[1], context).sql;
    if (rest.length === 0) return test(sign);
    const others = memberByMember(sign, rest, context);
    if (sign === "=" || sign === "<>") return (sign === "=" ? allOf : anyOf)([test(sign), others]);
    return sql`CASE WHEN ${test("=")} THEN ${others} ELSE ${test(sign)} END`;
  }

  const operate: SelectDialect["operate"] = (sign, left, right, context, quantifier) => {
    const isLeakproof = !!left && cannotFail(sign, left, right, quantifier);
    const pairs = COMPARISONS.includes(sign) && !quantifier ? pairsOf(left, right) : undefined;
    if (pairs?.flat().some(({ type }) => type?.operatorsIn))
      return { sql: memberByMember(sign, pairs, context), type: BOOLEAN, isLeakproof };

    const operands = withVectors(left ? [left, right] : [right]);
    const isBuiltIn = SIGNS.includes(sign);
    const compared = left && quantifier ? [left, { ...right, type: right.type?.element }] : operands;
    const extension = routines.operatorFor(sign, compared, isBuiltIn);
    if ([...COMPARISONS, ...PATTERNS].includes(sign) && !pairs && compared.some((value) => value.mayHaveOwnOperators))
      throw new QueryError("Cast this value to `text` or `citext`, to say how it is compared.", context.at);
    if (!isBuiltIn && !extension)
      throw new QueryError(`select has no operator ${quote(sign)} on this database.`, context.at);
    // The operator's schema is always named, so that none which a user defined elsewhere is called.
    const operator = raw(`OPERATOR(${extension?.schema ?? ownSchema(sign, compared) ?? "pg_catalog"}.${sign})`);
    const [first, second] = operands.map((value) => value.sql);
    const rest = quantifier ? sql`${raw(quantifier)} (${second})` : second;
    return {
      sql: left ? sql`(${first} ${operator} ${rest})` : sql`(${operator} ${first})`,
      type: quantifier ? BOOLEAN : extension ? extension.type : resultOf(sign, left, right),
      isLeakproof,
    };
  };
  return operate;
}
