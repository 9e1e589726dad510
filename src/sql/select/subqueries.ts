// Compiles the subqueries in an expression.

import { join, raw, sql } from "../../database/sql.js";
import { QueryError } from "./query-error.js";
import type { Scope } from "./scope.js";
import type { Expression, Query } from "./syntax.js";
import type { Value } from "./value.js";
import { adapted, arrayOf, BOOLEAN, doubtsOf, isUntyped } from "./value.js";

/** A subquery's column, seen from outside it. */
export const outputOf = (
  alias: string,
  index: number,
  { type, isTypeInferred, hasDerivedCollation, mayHaveOwnOperators }: Value,
): Value => ({
  sql: raw(`${alias}.c${index}`),
  type,
  isTypeInferred,
  hasDerivedCollation,
  mayHaveOwnOperators,
  mayFail: false,
  failsEarly: false,
});

/**
 * `value` tells what the subquery does. If any step in it could fail, so could the expression around it, since a hidden
 * row must not decide whether it runs.
 */
function compileSubquery(query: Query, scope: Scope, width: number | undefined, at: number) {
  const { statement } = scope;
  if (!statement.environment.access) throw new QueryError("It reads one record, so it takes no subquery.", at);
  statement.hasSubquery = true;
  const [{ sql: rows, outputs, isSingleRow }, observed] = statement.observe(() => scope.compileQuery(query, scope));
  if (width !== undefined && outputs.length !== width)
    throw new QueryError(
      `This subquery must give ${width} column${width > 1 ? "s" : ""}, and gives ${outputs.length}.`,
      at,
    );
  const isConstant = observed.sources.length === 0 && !observed.isVolatile;
  const value: Value = {
    ...observed,
    sql: rows,
    failsEarly: observed.mayFail,
    hasSubquery: true,
    isConstant,
    ...doubtsOf(
      outputs.map((output) => output.value),
      undefined,
    ),
  };
  return { outputs, value, isSingleRow };
}

export function subquery({ gives, query, at }: Expression & { is: "subquery" }, scope: Scope, width = 1): Value {
  const { statement } = scope;
  const { outputs, value, isSingleRow } = compileSubquery(query, scope, gives === "exists" ? undefined : width, at);
  const type = outputs[0]?.value.type;
  if (gives === "array") statement.dialect.require("array", at);
  // It fails if it gives several rows. Where a guard can be trusted, that costs too little to be worth ruling out.
  const isLeakproof = isSingleRow && statement.dialect.needsFences;
  const step = {
    exists: { sql: sql`EXISTS (${value.sql})`, type: BOOLEAN, isLeakproof: true },
    value: { sql: sql`(${value.sql})`, type, isLeakproof, isTypeCertain: !value.isTypeInferred },
    array: { sql: sql`ARRAY(${value.sql})`, type: arrayOf(type) },
  }[gives];
  return statement.value(step, [value], at);
}

export function inSubquery(
  { sign, word, query, at }: Expression & { is: "in subquery" },
  subject: Value,
  scope: Scope,
  isCondition: boolean,
): Value {
  const { statement } = scope;
  const { dialect, failingSteps } = statement;
  const members = subject.parts && subject.type !== BOOLEAN ? subject.parts : [subject];
  statement.comparedTypes.set(
    query.body,
    members.map((member) => (isUntyped(member) ? undefined : member.type)),
  );
  const { outputs, value: inPlace } = compileSubquery(query, scope, members.length, at);
  const isUpFront = isCondition && inPlace.isConstant && inPlace.mayFail;
  const rows = isUpFront
    ? { ...inPlace, sql: statement.upFront.rows(inPlace.sql), mayFail: false, failsEarly: false }
    : inPlace;
  if (isUpFront) statement.failingSteps = failingSteps;
  if (sign !== (word === "ANY" ? "=" : "<>")) {
    const type = arrayOf(outputs[0]?.value.type);
    const list = { ...rows, type, ...doubtsOf([rows], type) };
    const step = dialect.operate(sign, subject, list, statement.context(at), word);
    return statement.value({ ...step, isLeakproof: false }, [subject, rows], at);
  }
  const alias = statement.newName();
  const pairs = outputs.map(({ value }, index) => adapted([members[index] ?? subject, outputOf(alias, index, value)]));
  const forms = pairs.map((pair) => dialect.compared(pair, at));
  const isPlain = forms.every(([, form], index) => form === pairs[index]?.[1]?.sql);
  const list = isPlain
    ? rows.sql
    : sql`SELECT ${join(forms.map(([, form]) => form))} FROM (${rows.sql}) AS ${raw(alias)}`;
  const test = sql`((${join(forms.map(([form]) => form))}) ${raw(word === "ANY" ? "IN" : "NOT IN")} (${list}))`;

  const isLeakproof = pairs.every(dialect.compareWithoutError);
  return statement.value({ sql: test, type: BOOLEAN, isLeakproof }, [subject, rows], at);
}
