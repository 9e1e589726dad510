// Compiles comparisons, and the conditions of WHERE and ON.

import { asList } from "../../base/json.js";
import { FALSE, join, raw, sql, TRUE } from "../../database/sql.js";
import { conjunctsOf } from "./guards.js";
import { givenValue, paramAt } from "./literals.js";
import type { RowSource } from "./row-sources.js";
import type { Compile, Scope } from "./scope.js";
import type { Statement } from "./statement.js";
import type { Expression } from "./syntax.js";
import type { Operation, Value } from "./value.js";
import { adapted, BOOLEAN, COMPARISONS, DECIMAL, readAs } from "./value.js";

/** Longer lists are bound as one parameter, since a statement holds only so many. */
const MAX_INLINE_ITEMS = 200;
const ADDITIVE = ["+", "-"];

/** Where a test of a column against these may be repeated inside a fence. */
function narrowing(column: Value, others: Value[], isEquality: boolean): NonNullable<Value["narrows"]> {
  const { origin } = column;
  if (!origin || column.mayFail) return [];
  const narrows = { table: origin.table, by: origin.field, isEquality };
  if (others.every((other) => other.isConstant)) return [narrows];
  const [only] = others.length === 1 ? others : [];
  const other = only?.origin?.table;
  return other && !other.resource.table.isView ? [{ ...narrows, other }] : [];
}

/** `(a = b) = true` is `a = b` to a planner, which derives more tests from that. */
const isTestAgainstConstant = (sign: string, subject: Value, other: Value) =>
  !!other.isConstant &&
  !other.mayFail &&
  !subject.parts &&
  (!["=", "<>"].includes(sign) || (!!subject.type && subject.type.type !== "boolean"));

export function operation(
  statement: Statement,
  sign: string,
  givenLeft: Value | undefined,
  givenRight: Value,
  at: number,
  quantifier?: "ANY" | "ALL",
): Value {
  const isScaling = sign === "/" || sign === "*";
  // A date may be added to or subtracted from, so only numerals are read as numbers there.
  const isArithmetic =
    isScaling ||
    sign === "%" ||
    (ADDITIVE.includes(sign) && [givenLeft, givenRight].some((each) => each?.readAs?.(DECIMAL)));
  const operand = (value: Value) => (isScaling && value.asFloat) || readAs(value, isArithmetic ? DECIMAL : undefined);
  const [left, right] = givenLeft
    ? adapted([operand(givenLeft), operand(givenRight)])
    : [undefined, operand(givenRight)];
  const operate = (a: Value | undefined, b: Value) =>
    statement.dialect.operate(sign, a, b, statement.context(at), quantifier);
  const step = operate(left, right);
  // A comparison of two rows that cannot fail compares only their members.
  const membersOf = (each: Value) => (step.isLeakproof && !each.type && each.parts?.length ? each.parts : [each]);
  const value = statement.value(step, (left ? [left, right] : [right]).flatMap(membersOf), at);
  if (!left) return value;
  value.isIndexable = isTestAgainstConstant(sign, left, right) || isTestAgainstConstant(sign, right, left);
  const isRange = COMPARISONS.includes(sign) && sign !== "<>";
  value.hasIndex = isRange && ((left.hasIndex && right.isConstant) || (right.hasIndex && left.isConstant));
  if (sign === "=" && !quantifier && !left.parts && !right.parts)
    value.equality = {
      sides: [left, right],
      isLeakproof: !!step.isLeakproof,
      print: (a, b) => operate({ ...left, sql: a }, { ...right, sql: b }).sql,
    };
  if (!value.mayFail && quantifier !== "ALL" && [...COMPARISONS, "~~"].includes(sign))
    value.narrows = [...narrowing(left, [right], sign === "="), ...narrowing(right, [left], sign === "=")];
  return value;
}

const isLongList = (items: unknown[]) =>
  items.length > MAX_INLINE_ITEMS &&
  (items.every((item) => typeof item === "bigint" || Number.isFinite(item)) ||
    items.every((item) => typeof item === "string" && !item.includes("\0")));

export function membership({ word, left, list, at }: Expression & { is: "in" }, scope: Scope, compile: Compile): Value {
  const { statement } = scope;
  const { dialect } = statement;
  const subject = compile(left, scope);
  const lists = list.map((item) =>
    item.is === "param" ? asList(paramAt(statement, item.position, item.at)) : undefined,
  );
  const tested = (step: Operation, members: Value[]): Value => {
    const value = statement.value(step, [subject, ...members], at);
    if (word !== "IN" || value.mayFail) return value;
    const hasIndex = subject.hasIndex && members.every(({ isConstant }) => isConstant);
    return { ...value, hasIndex, narrows: narrowing(subject, members, true) };
  };
  const [only] = lists.length === 1 ? lists : [];
  if (only && isLongList(only)) return tested(dialect.inLongList(subject, word, only, statement.context(at)), []);

  const members = list.flatMap(
    (item, index) => lists[index]?.map((each) => givenValue(each, statement, item.at)) ?? compile(item, scope),
  );
  if (members.length === 0)
    return statement.value({ sql: word === "IN" ? FALSE : TRUE, type: BOOLEAN, isLeakproof: true }, [], at);
  const values = adapted([subject, ...members]);
  const [first, ...rest] = dialect.compared(values, at);
  const isLeakproof = dialect.compareWithoutError(values);
  return tested({ sql: sql`(${first} ${raw(word)} (${join(rest)}))`, type: BOOLEAN, isLeakproof }, members);
}

/** Compiles an operand of a condition. One that reads no row is evaluated up front. */
export function compileOperand(expression: Expression, scope: Scope, compile: Compile): Value {
  const { statement } = scope;
  const { failingSteps } = statement;
  const value = compile(expression, scope);
  // A collation would not pass through a subquery, and a row is no single value.
  const isMovable = !value.parts && !value.type?.isClause && !(value.hasSubquery && expression.is === "collate");
  if (!value.isConstant || !value.mayFail || !isMovable) return value;
  statement.failingSteps = failingSteps;
  return statement.upFront.constant(value);
}

/** Offers the leakproof tests of a condition to the tables that it filters. A fence sees only outer queries' tables. */
export function offerTests(conditions: Value[], filtered: RowSource[], outer: Scope): void {
  const isOutside = (table: RowSource) => outer.levels.some(({ space }) => space.sources.includes(table));
  for (const test of conditions.flatMap(conjunctsOf)) {
    for (const { table, by, isEquality, other } of test.narrows ?? []) {
      if (filtered.includes(table) && (!other || isOutside(other)))
        table.narrow(test.sql, isEquality ? by : undefined, !!other);
    }
  }
}
