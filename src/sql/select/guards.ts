// Keeps errors from revealing hidden rows. A planner may test a query's own conditions on a row before the rule that
// hides it. So once any step of a query could fail early, three things hold:
//
// 1. Each table applies its rule as it is scanned. No hidden row reaches a join, a sort, or another table's index.
// 2. A condition that could fail is guarded: `CASE WHEN <its rows pass their rules> THEN <the condition> END`.
// 3. Where no guard can be written or trusted, as for a view, the rows stand behind a fence: an optimization barrier.
//
// Leakproof conditions and joins are left to the planner, so they use indexes as usual.

import { memo } from "../../base/memo.js";
import { allOf, raw, type Sql, sql, TRUE } from "../../database/sql.js";
import type { SelectDialect } from "./dialect.js";
import { guardOf, type RowSource, TableSource } from "./row-sources.js";
import type { Statement } from "./statement.js";
import type { Value } from "./value.js";
import { BOOLEAN } from "./value.js";

export interface ConditionPlace {
  /** The sources of the block that the condition can name. */
  inView: RowSource[];
  /** For the ON of an outer join: the side in whose scan the condition may be tested. */
  nullableSide?: RowSource[];
  /** For the ON of a full join, which a planner tests only at the join, and may refuse unless it can be hashed. */
  isFullJoin?: boolean;
}

const hides = (source: RowSource) => source.hidesRows;

/** Evaluates a condition only where the guard holds, and hides it from the planner's rewriting and statistics. */
const guarded = (dialect: SelectDialect, guard: Sql, value: Sql): Sql =>
  guard === TRUE ? (dialect.opaque?.(value) ?? value) : sql`CASE WHEN ${guard} THEN ${value} END`;

/** The conjuncts of one WHERE or ON. */
class Conjuncts {
  private readonly prints: (() => Sql)[] = [];
  /** Failing conjuncts on the same sources share a guard, so that the rule is evaluated once. */
  private readonly groups = new Map<string, { guards: RowSource[]; tests: Sql[] }>();

  constructor(
    private readonly statement: Statement,
    private readonly place: ConditionPlace,
    private readonly all: Value[],
  ) {
    for (const conjunct of all) this.add(conjunct);
  }

  print(): Sql {
    const { dialect } = this.statement;
    const groups = [...this.groups.values()].map(({ guards, tests }) =>
      guarded(dialect, guardOf(guards), allOf(tests)),
    );
    return allOf([...this.prints.map((print) => print()), ...groups].map(dialect.isolated));
  }

  private sourcesOf({ sources = [] }: Value): RowSource[] {
    return this.place.inView.filter((source) => sources.includes(source));
  }

  private add(conjunct: Value): void {
    if (!conjunct.failsEarly || this.isIndexSearch(conjunct)) this.prints.push(() => conjunct.sql);
    else if (conjunct.equality && this.isOnlyJoin(conjunct)) this.addJoin(conjunct.sql, conjunct.equality);
    else this.addGuarded(conjunct);
    this.statement.mayFailEarly ||= conjunct.failsEarly;
    this.statement.startsFromIndex ||= !!conjunct.hasIndex && !conjunct.failsEarly;
  }

  /** A test that is applied only to tables that hide nothing needs no guard, and may use an expression index. */
  private isIndexSearch(conjunct: Value): boolean {
    const named = this.sourcesOf(conjunct);
    const scanned = [...named, ...(this.place.nullableSide ?? [])];
    const isOpen = (source: RowSource) => source instanceof TableSource && !source.hidesRows;
    return !!conjunct.isIndexable && isPlainTest(conjunct) && named.length > 0 && scanned.every(isOpen);
  }

  private isJoin({ equality }: Value): boolean {
    const [left = [], right = []] = equality?.sides.map((side) => this.sourcesOf(side)) ?? [];
    return left.length > 0 && right.length > 0 && !left.some((source) => right.includes(source));
  }

  /** Inside `CASE` an equality could not be hashed, so a join on it alone would compare every pair of rows. */
  private isOnlyJoin(conjunct: Value): boolean {
    const named = this.sourcesOf(conjunct);
    const joinsSame = (other: Value) =>
      !other.failsEarly && this.isJoin(other) && this.sourcesOf(other).every((source) => named.includes(source));
    const reachesNullableSide = this.place.nullableSide?.some((source) => named.includes(source)) ?? true;
    const isHashable = isPlainTest(conjunct) || !!this.place.isFullJoin;
    return this.isJoin(conjunct) && isHashable && reachesNullableSide && !this.all.some(joinsSame);
  }

  /** Either side may be evaluated while the other's table is scanned, so a side that could fail fences the other. */
  private addJoin(test: Sql, { sides: [left, right], isLeakproof, print }: NonNullable<Value["equality"]>): void {
    const { dialect } = this.statement;
    const side = (value: Value, other: Value) => {
      const sources = this.sourcesOf(value);
      if (!dialect.opaque || !isLeakproof || other.failsEarly)
        for (const source of sources.filter(hides)) source.isFenced = true;
      return () => {
        const guard = guardOf(sources);
        return dialect.opaque?.(guard === TRUE ? value.sql : guarded(dialect, guard, value.sql)) ?? value.sql;
      };
    };
    const [first, second] = [side(left, right), side(right, left)];
    this.prints.push(() => (dialect.opaque ? print(first(), second()) : test));
  }

  private addGuarded(conjunct: Value): void {
    const { inView, nullableSide } = this.place;
    const named = this.sourcesOf(conjunct);
    const scanned = [...new Set([...named, ...(nullableSide ?? [])])].filter(hides);
    // A planner can simplify away every column of a condition, and then test it in any table's scan.
    const guards = named.length && scanned.length ? scanned : inView.filter(hides);
    if (guards.length === 0 && !isPlainTest(conjunct)) this.statement.fencesAll = true;
    const key = [named, guards].map((sources) => sources.map(({ id }) => id).join()).join(" ");
    memo(this.groups, key, () => ({ guards, tests: [] })).tests.push(conjunct.sql);
  }
}

/** With no columns, such a test is evaluated once, before any row is read. */
const isPlainTest = ({ hasSubquery, isVolatile }: Value) => !hasSubquery && !isVolatile;

export const conjunctsOf = (condition: Value): Value[] =>
  condition.type === BOOLEAN && condition.parts ? condition.parts.flatMap(conjunctsOf) : [condition];

/** Prints a WHERE or an ON. */
export function guardedCondition(statement: Statement, conditions: Value[], place: ConditionPlace): Sql {
  const conjuncts = new Conjuncts(statement, place, conditions.flatMap(conjunctsOf));
  const hasGuards = !statement.dialect.needsFences;
  return statement.defer(({ isNeeded }) =>
    isNeeded && hasGuards ? conjuncts.print() : allOf(conditions.map((each) => each.sql)),
  );
}

/** True on every group. A planner cannot move a condition that holds an aggregate into WHERE. */
export const AFTER_GROUPING = raw("count(*) >= 0");

export function guardedHaving(statement: Statement, condition: Value): Sql {
  const { dialect } = statement;
  statement.mayFailEarly ||= condition.failsEarly;
  const print = (each: Value) =>
    dialect.isolated(each.failsEarly ? guarded(dialect, AFTER_GROUPING, each.sql) : each.sql);
  return statement.defer(({ isNeeded }) =>
    isNeeded && !dialect.needsFences ? allOf(conjunctsOf(condition).map(print)) : condition.sql,
  );
}
