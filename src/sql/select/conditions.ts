import { asList } from "../../base/json.js";
import { join, raw, sql } from "../../database/sql.js";
import type { Compile } from "./calls.js";
import type { TableUse } from "./fence.js";
import { givenValue, paramAt } from "./literals.js";
import type { Scope } from "./scope.js";
import type { Statement } from "./statement.js";
import type { Expression } from "./syntax.js";
import { BOOLEAN, COMPARISONS, type Value } from "./value.js";

/** Where a test of a column against these may be repeated inside a fence. */
function narrowing(column: Value, others: Value[], isEquality: boolean): NonNullable<Value["narrows"]> {
  const { origin } = column;
  if (!origin || column.mayFail) return [];
  const narrows = { table: origin.table, by: origin.field, isEquality };
  if (others.every((other) => other.isConstant)) return [narrows];
  const [only] = others.length === 1 ? others : [];
  const other = only?.origin?.table;
  return other && !only.mayFail && !other.resource.table.isView ? [{ ...narrows, other }] : [];
}

export function operation(
  statement: Statement,
  sign: string,
  left: Value | undefined,
  right: Value,
  at: number,
  quantifier?: "ANY" | "ALL",
): Value {
  const step = statement.dialect.operate(sign, left, right, statement.context(at), quantifier);
  const value = statement.value(step, left ? [left, right] : [right], at);
  if (!left || !step.isLeakproof || quantifier === "ALL" || ![...COMPARISONS, "~~"].includes(sign)) return value;
  if (value.mayFail && !statement.dialect.plansConstants) return value;
  return { ...value, narrows: [...narrowing(left, [right], sign === "="), ...narrowing(right, [left], sign === "=")] };
}

export function membership({ word, left, list, at }: Expression & { is: "in" }, scope: Scope, compile: Compile): Value {
  const { statement } = scope;
  const subject = compile(left, scope);
  const members = list.flatMap((item) => {
    const given = item.is === "param" ? asList(paramAt(statement, item.position, item.at)) : undefined;
    return given ? given.map((each) => givenValue(each, statement, item.at)) : compile(item, scope);
  });
  if (members.length === 0)
    return statement.value(
      { sql: raw(word === "IN" ? "(1 = 0)" : "(1 = 1)"), type: BOOLEAN, isLeakproof: true },
      [],
      at,
    );
  const all = [subject, ...members];
  const [first, ...rest] = statement.dialect.compared(all, at);
  const step = {
    sql: sql`(${first} ${raw(word)} (${join(rest)}))`,
    type: BOOLEAN,
    isLeakproof: statement.dialect.compareWithoutError(all),
  };
  const value = statement.value(step, all, at);
  return word === "IN" && !value.mayFail ? { ...value, narrows: narrowing(subject, members, true) } : value;
}

/** Offers the plain tests in a condition to the tables that it filters. A fence sees only the tables of outer queries. */
export function offerTests(condition: Value, filtered: TableUse[], outer: Scope): void {
  if (condition.type === BOOLEAN) for (const part of condition.parts ?? []) offerTests(part, filtered, outer);
  const isOutside = (table: TableUse) => outer.levels.some(({ space }) => space.tables.includes(table));
  for (const { table, by, isEquality, other } of condition.narrows ?? []) {
    if (filtered.includes(table) && (!other || isOutside(other)))
      table.narrow(condition.sql, isEquality ? by : undefined, !!other);
  }
}
