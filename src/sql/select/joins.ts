// Compiles a join, with its ON or USING.

import { quote } from "../../base/suggest.js";
import { raw, sql } from "../../database/sql.js";
import { offerTests, operation } from "./conditions.js";
import { compileConjuncts } from "./expression.js";
import type { Rows } from "./from.js";
import { compileSource, enclosed, merged, rowsOf } from "./from.js";
import { guardedCondition } from "./guards.js";
import { allNamed, isNamed } from "./names.js";
import { QueryError } from "./query-error.js";
import type { Namespace } from "./scope.js";
import { NOTHING, type Scope, unknownColumn } from "./scope.js";
import type { Statement } from "./statement.js";
import type { From, Join } from "./syntax.js";
import { commonType } from "./value.js";

/** The columns that `using` joins by. Each pair becomes one column, which comes first. */
function joinedBy({ using = [], kind, at }: Join, left: Rows, right: Rows, statement: Statement) {
  const inBoth = () =>
    left.columns.flatMap(({ name, isImplicit }) =>
      !isImplicit && right.columns.some((each) => isNamed(each.name, name)) ? name : [],
    );
  const pick = (side: Rows, name: string) => {
    const [column, duplicate] = allNamed(side.columns, name);
    if (duplicate)
      throw new QueryError(`The column ${quote(name)} is on one side of this join twice. Join with \`on\`.`, at);
    const found = column ?? side.ranges.find((range) => range.anyColumn)?.anyColumn?.(name);
    if (found) return found;
    throw unknownColumn(name, { name: side.ranges.map((range) => range.name).join(", "), columns: side.columns }, at);
  };
  return (using === "natural" ? inBoth() : using).map((name) => {
    const pair = [pick(left, name), pick(right, name)] as const;
    const [a, b] = [pair[0].value(), pair[1].value()];
    for (const side of [a, b]) statement.reference(side);
    const step = {
      sql: sql`coalesce(${a.sql}, ${b.sql})`,
      type: commonType([a, b]),
      isLeakproof: statement.dialect.compareWithoutError([a, b]),
    };
    const value = kind === "FULL" ? statement.value(step, [a, b], at) : kind === "RIGHT" ? b : a;
    return { pair, test: operation(statement, "=", a, b, at), column: { ...pair[0], value: () => value } };
  });
}

/** `before` is what stands to its left, which only a function or a lateral subquery may name. */
export function compileFrom(from: From, outer: Scope, before: Namespace): Rows {
  outer.statement.count(from.at);
  return from.is === "join" ? compileJoin(from, outer, before) : compileSource(from, outer, before);
}

function compileJoin(from: Join, outer: Scope, before: Namespace): Rows {
  const { statement } = outer;
  const { kind } = from;
  const left = compileFrom(from.left, outer, before);
  const right = compileFrom(from.right, outer, merged(before, left));
  const both = merged(left, right);
  statement.hasRightJoin ||= kind === "RIGHT" || kind === "FULL";

  const filtered = { INNER: both, LEFT: right, RIGHT: left, FULL: NOTHING }[kind].sources;
  const searchable = filtered.filter(({ isNullable }) => !isNullable);
  const shared = joinedBy(from, left, right, statement);
  const tests = from.on ? compileConjuncts(from.on, outer.inner(both), searchable) : shared.map(({ test }) => test);
  offerTests(tests, filtered, outer);
  const nullableSide = { INNER: undefined, LEFT: right, RIGHT: left, FULL: both }[kind]?.sources;
  const condition = guardedCondition(statement, tests, {
    inView: both.sources,
    nullableSide,
    isFullJoin: kind === "FULL",
  });
  for (const source of nullableSide ?? []) source.isNullable = true;

  const paired = new Set(shared.flatMap(({ pair }) => pair));
  const columns = [...shared.map(({ column }) => column), ...both.columns.filter((each) => !paired.has(each))];
  const printed = sql`${left.sql} ${raw(kind)} JOIN ${enclosed(right)} ON ${condition}`;
  return {
    ...(from.alias ? rowsOf(printed, undefined, columns, from, both.sources) : { ...both, columns, sql: printed }),
    isJoin: true,
  };
}
