// The items of a FROM clause. Their SQL is printed last, since it depends on what the rest of the query does with them.
// `guards.ts` explains why they may need a guard column or a fence.

import { allOf, FALSE, join, raw, Sql, sql, TRUE } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import type { Filter } from "../rules/filter.js";
import { ALWAYS } from "../rules/filter.js";
import type { Field, Resource } from "../schema/model.js";
import { isUniqueIn } from "../schema/model.js";

/** The guard column: 1 for a row that passes the rules, 0 for one that does not, and null after an outer join. */
export const GUARD_COLUMN = "visible";

/** What is known once the whole query is compiled. */
export interface Protection {
  /** Some table has rows that the caller may not see. */
  hidesRows: boolean;
  /** Also, some step that could fail may be evaluated before the last rule is applied. */
  isNeeded: boolean;
  /** Guards are not enough, so each table that hides rows is fenced. */
  fencesAll: boolean;
  /** Nothing else finds the rows, so each rule should be written to use an index. */
  isSearch: boolean;
  hasOneTable: boolean;
}

/** How an engine's planner is kept from testing a condition before a rule. */
export interface PlannerTraits {
  /** The clause that keeps the planner from moving conditions into a subquery. */
  readonly optimizationBarrier: Sql;
  /** Whether the planner may simplify a guard or a mask away, so that only a fence is safe. */
  readonly needsFences: boolean;
  /** Whether a subquery in FROM may use the columns of the queries around it. */
  readonly correlatesFences: boolean;
  /** Whether the planner may apply a rule that has a subquery as a later join, whatever `isolated` does. */
  readonly pullsUpSubqueries: boolean;
  /** Keeps the planner from using a condition to simplify another, such as a guard. Indexes still serve it. */
  isolated(condition: Sql): Sql;
  /** Hides a value from a planner that derives conditions from equalities, or tries them on its statistics. */
  opaque?(value: Sql): Sql;
  /** A query that first evaluates these constants, in order. `head` is its WITH clause, which they may use too. */
  evaluateFirst(constants: Sql[], head: Sql, body: Sql): Sql;
  /** The definition of a CTE that is computed only once. */
  materialized(name: Sql, query: Sql): Sql;
}

/** The guard column that a subquery can give. `select` adds it to the subquery. */
export interface GuardColumn {
  hidesRows: boolean;
  select(): void;
}

/** Rows that hide nothing and that no planner merges into the query, such as those of a function. */
export class RowSource {
  hidesRows = false;
  /** An outer join may replace its row with nulls. */
  isNullable = false;
  /** Its block has an aggregate. */
  isAggregated = false;
  /** Whether it stands behind an optimization barrier, if the query needs protection. */
  isFenced = false;
  protected hasGuard = false;

  /** `id` rises with each source of a query. */
  constructor(
    readonly id: number,
    readonly alias: string,
  ) {}

  /** A condition that is false exactly on the rows that a rule has yet to remove. Only for a source that hides rows. */
  guard(): Sql {
    this.hasGuard = true;
    return raw(`coalesce(${this.alias}.${GUARD_COLUMN}, 1) = 1`);
  }

  finish(_protection: Protection): void {}
}

export const guardOf = (sources: RowSource[]): Sql =>
  allOf(sources.flatMap((source) => (source.hidesRows ? source.guard() : [])));

export const guardColumn = (condition: Sql): Sql =>
  sql`${condition === TRUE ? raw("1") : sql`CASE WHEN ${condition} THEN 1 ELSE 0 END`} AS ${raw(GUARD_COLUMN)}`;

/** Whether a planner always tests this filter as it scans the table. It may turn a subquery into a later join. */
function isTestedAtScan(filter: Filter): boolean {
  if (filter.is === "all" || filter.is === "any") return filter.of.every(isTestedAtScan);
  if (filter.is === "not") return isTestedAtScan(filter.of);
  return filter.is !== "related" && !(filter.is === "in" && filter.field.column.element);
}

/** One place where a query reads a table or a view. */
export class TableSource extends RowSource {
  readonly sql: Sql;
  readonly used = new Set<Field>();

  /** Conditions on the unfiltered row, which are applied together with the rule. */
  readonly searches: Sql[] = [];
  private readonly rule: Filter;
  /** The database itself may hide some of its rows, so no guard can tell which. */
  private readonly isOpaque: boolean;
  private readonly slot: Sql[] = [];
  private readonly extraColumns: Sql[] = [];
  private readonly copies: Sql[] = [];
  private readonly equalled: Field[] = [];
  private isCorrelated = false;

  constructor(
    id: number,
    alias: string,
    readonly access: CallerAccess,
    readonly resource: Resource,
    private readonly dialect: PlannerTraits,
  ) {
    super(id, alias);
    this.sql = new Sql(["", ` AS ${alias}`], this.slot);
    this.rule = access.permitted(resource, "read");
    this.isOpaque = resource.table.isView || !resource.table.sources;
    this.hidesRows = this.isOpaque || this.hasRule || (dialect.needsFences && access.masks(resource).length > 0);
  }

  get hasRule(): boolean {
    return this.rule !== ALWAYS;
  }

  get isFoundByKey(): boolean {
    return !this.isCorrelated && isUniqueIn(this.resource, this.equalled);
  }

  /** A planner may compute such a column for every stored row, to prepare for a join. */
  get usesFailingColumn(): boolean {
    return [...this.used].some(({ column }) => column.mayFail);
  }

  /** Notes a leakproof test that may be repeated inside a fence, where an index can serve it. */
  narrow(test: Sql, equalled: Field | undefined, isCorrelated: boolean): void {
    if (!isCorrelated || this.dialect.correlatesFences) this.copies.push(test);
    if (equalled) this.equalled.push(equalled);
    this.isCorrelated ||= isCorrelated;
  }

  /** Adds an expression on the unfiltered row as a column, and returns the reference to it. */
  addColumn(value: Sql): Sql {
    const name = `x${this.extraColumns.length}`;
    this.extraColumns.push(sql`${value} AS ${raw(name)}`);
    return raw(`${this.alias}.${name}`);
  }

  override finish({ isNeeded, fencesAll, isSearch, hasOneTable }: Protection): void {
    const { access, alias, resource, rule, dialect, extraColumns } = this;
    const isProtected = isNeeded && this.hidesRows;
    const isAppliedLate = dialect.pullsUpSubqueries && !isTestedAtScan(rule);
    // With no index to lose, a fence is the cheapest way to apply a rule that follows relationships.
    const prefersFence = isAppliedLate && isSearch && hasOneTable;
    const needsFence = this.isFenced || fencesAll || this.isOpaque || this.usesFailingColumn || prefersFence;
    const isFenced = (isProtected && needsFence) || extraColumns.length > 0;
    const isGuarded = isProtected && !isFenced;
    // Inside CASE, a subquery is evaluated for each row as the table is scanned.
    const atScan = (condition: Sql, conjunct: Filter) =>
      isTestedAtScan(conjunct) ? condition : sql`CASE WHEN ${condition} THEN ${TRUE} ELSE ${FALSE} END`;
    const rows = access.rows(resource, {
      isSearch: isSearch && !this.isCorrelated && this.searches.length === 0 && !(isGuarded && isAppliedLate),
      narrowing: allOf(this.searches),
      extraColumns: isGuarded && this.hasGuard ? [guardColumn(access.conditionFor(resource, rule))] : extraColumns,
      wrapCondition: isGuarded ? (isAppliedLate ? atScan : dialect.isolated) : undefined,
    });
    if (!isFenced) {
      this.slot.push(rows);
      return;
    }
    const names = [...[...this.used].map((field) => field.alias), ...extraColumns.map((_, index) => `x${index}`)];
    const columns = join([...names.map(raw), guardColumn(TRUE)]);
    this.slot.push(
      sql`(SELECT ${columns} FROM ${rows} AS ${raw(alias)} WHERE ${allOf(this.copies)} ${dialect.optimizationBarrier})`,
    );
  }
}

/** One place where a query reads a subquery or a CTE. */
export class DerivedSource extends RowSource {
  readonly sql: Sql;
  private readonly slot: Sql[] = [];

  constructor(
    id: number,
    alias: string,
    private readonly rows: Sql,
    private readonly compiled: { outputs: { value: { failsEarly: boolean } }[]; guard?: GuardColumn },
    private readonly dialect: PlannerTraits,
  ) {
    super(id, alias);
    this.sql = new Sql(["", ` AS ${alias}`], this.slot);
    this.hidesRows = compiled.guard?.hidesRows ?? true;
    this.isFenced = !compiled.guard && compiled.outputs.some(({ value }) => value.failsEarly);
  }

  override guard(): Sql {
    if (this.compiled.guard) this.compiled.guard.select();
    else this.isFenced = true;
    return super.guard();
  }

  override finish({ isNeeded }: Protection): void {
    const columns = [...this.compiled.outputs.map((_, index) => raw(`c${index}`)), guardColumn(TRUE)];
    const fenced = sql`(SELECT ${join(columns)} FROM ${this.rows} AS ${raw(this.alias)} ${this.dialect.optimizationBarrier})`;
    this.slot.push(isNeeded && this.isFenced ? fenced : this.rows);
  }
}
