import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import { EMPTY, join, raw, Sql, sql } from "../../database/sql.js";
import { named } from "../read/selection.js";
import { hasReliableKey } from "../schema/model.js";
import { ordering } from "./calls.js";
import { offerTests } from "./conditions.js";
import { compile, compileConjuncts, defaultName } from "./expression.js";
import { enclosed, merged } from "./from.js";
import { AFTER_GROUPING, guardedCondition, guardedHaving } from "./guards.js";
import { compileFrom } from "./joins.js";
import { allNamed, isNamed } from "./names.js";
import { QueryError } from "./query-error.js";
import { guardColumn, guardOf } from "./row-sources.js";
import { type NamedColumn, NOTHING, type Scope } from "./scope.js";
import type { Expression, Grouping, Query, Select } from "./syntax.js";
import type { Compiled, Value } from "./value.js";
import { readAs, TEXT } from "./value.js";

const clause = (words: string, parts: Sql[]) => (parts.length ? sql` ${raw(words)} ${join(parts)}` : EMPTY);

/** A fragment with its values, for comparing it with another. */
function textOf(fragment: Sql): string {
  const { text, params } = fragment.compile(() => "\0");
  return text.replaceAll("\0", () => JSON.stringify(String(params.shift())));
}

/** The output column that a number or a bare name stands for. */
export function outputIndex(expression: Expression, outputs: Compiled["outputs"]): number | undefined {
  const { at } = expression;
  if (expression.is === "number") {
    const index = Number(expression.digits) - 1;
    if (!outputs[index]) throw new QueryError(`The select list has no column ${expression.digits}.`, at);
    return index;
  }
  const [name] = expression.is === "column" && expression.names.length === 1 ? expression.names : [];
  const [found, ...duplicates] = name === undefined ? [] : allNamed(outputs, name);
  if (duplicates.some(({ value }) => value.sql !== found?.value.sql))
    throw new QueryError(`The select list has more than one ${quote(found?.name ?? "")}. Give each an alias.`, at);
  return found && outputs.indexOf(found);
}

/** One `select … from …`, clause by clause. */
export class SelectBlock {
  private readonly scope: Scope;
  private readonly from: Sql[] = [];
  private outputs: Compiled["outputs"] = [];
  /** The outputs that use no column outside an aggregate. */
  private readonly withoutBareColumns = new Set<Value>();
  private readonly groupedBy = new Set<Value["origin"]>();

  /** Only the outermost block is sure to work out its select list and its aggregates last, and whatever else is there. */
  constructor(
    private readonly select: Select,
    private readonly outer: Scope,
    private readonly isOutermost: boolean,
  ) {
    let space = NOTHING;
    for (const item of select.from) {
      const rows = compileFrom(item, outer, space);
      this.from.push(this.from.length ? enclosed(rows) : rows.sql);
      space = merged(space, rows);
    }
    this.scope = outer.inner(space);
    this.scope.windows = select.windows;
  }

  compile({ order, limit, at }: Query): Compiled {
    const { select, scope } = this;
    const { statement } = scope;
    const ungrouped = new Set<Value["origin"]>();
    scope.ungrouped = ungrouped;
    const wanted = statement.comparedTypes.get(select) ?? [];
    this.outputs = select.outputs
      .flatMap((output) => this.expandAndCollectUngrouped(output, ungrouped))
      .map((output, index) =>
        wanted[index] && output.value.readAs ? { ...output, value: readAs(output.value, wanted[index]) } : output,
      );
    if (this.outputs.length === 0) throw new QueryError("The select list is empty.", at);
    if (!this.isOutermost || select.distinct?.length === 0) for (const { value } of this.outputs) this.early(value);
    const distinct = this.distinct();
    const sorted = order.map((term, index) => {
      const { value, printed } = this.resolve(term.by, true);
      if (index === 0 && limit && value.hasIndex && select.groups.length === 0) statement.startsFromIndex = true;
      return ordering(statement.dialect.sorted(value) ?? printed, term);
    });
    // MariaDB skips a sort that an index seems to give, though a window has reordered the rows. No index gives this one.
    if (sorted.length && select.groups.length && statement.hasWindow && statement.dialect.skipsSortAfterWindow)
      sorted.push(raw("count(*)"));
    // An alias in the select list may stand in `having`, and on SQLite in `where`, unless a column has its name.
    const withAliases = this.withAliases();
    const groups: Sql[] = [];
    if (select.having && statement.dialect.havingReadsAliases) withAliases.outputs = this.byAlias(groups);
    const having = select.having ? [guardedHaving(statement, compile(select.having, withAliases))] : [];
    scope.ungrouped = withAliases.ungrouped = undefined;
    const where = select.where
      ? [this.where(select.where, statement.dialect.filtersByAlias ? withAliases : scope)]
      : [];
    groups.push(...select.groups.map((each) => this.group(each, true)), ...this.dependents(ungrouped));
    const clauses = [
      clause("FROM", this.from),
      clause("WHERE", where),
      clause("GROUP BY", groups),
      clause("HAVING", having),
      clause("ORDER BY", sorted),
    ];
    const guardSlot: Sql[] = [];
    const list = sql`${named(this.outputs.map(({ value }) => value.sql))}${new Sql([""], guardSlot)}`;
    return {
      sql: sql`SELECT ${distinct}${list}${join(clauses, "")}`,
      outputs: this.outputs,
      guard: this.guard(guardSlot),
      isSingleRow: groups.length === 0 && scope.space.sources.some(({ isAggregated }) => isAggregated),
    };
  }

  private where(condition: Expression, scope: Scope): Sql {
    const { sources } = scope.space;
    const conjuncts = compileConjuncts(
      condition,
      scope,
      sources.filter(({ isNullable }) => !isNullable),
    );
    offerTests(conjuncts, sources, this.outer);
    return guardedCondition(scope.statement, conjuncts, { inView: sources });
  }

  /** A planner may merge this block into the query around it, whose conditions then need the guards of its sources. */
  private guard(slot: Sql[]): Compiled["guard"] {
    const { groups, having } = this.select;
    const { sources } = this.scope.space;
    const selecting = (condition: () => Sql) => once(() => void slot.push(sql`, ${guardColumn(condition())}`));
    if (groups.length) return { hidesRows: true, select: selecting(() => AFTER_GROUPING) };
    if (having || sources.length === 0 || sources.some(({ isAggregated }) => isAggregated)) return undefined;
    return { hidesRows: sources.some(({ hidesRows }) => hidesRows), select: selecting(() => guardOf(sources)) };
  }

  /** Adds the columns that an output uses outside any aggregate to `ungrouped`, or notes that it uses none. */
  private expandAndCollectUngrouped(
    output: Select["outputs"][number],
    ungrouped: Set<Value["origin"]>,
  ): Compiled["outputs"] {
    const own = new Set<Value["origin"]>();
    this.scope.ungrouped = own;
    const expanded = this.expand(output);
    this.scope.ungrouped = ungrouped;
    for (const origin of own) ungrouped.add(origin);
    for (const { value } of own.size ? [] : expanded) this.withoutBareColumns.add(value);
    return expanded;
  }

  private expand({ of, name }: Select["outputs"][number]): Compiled["outputs"] {
    const { scope } = this;
    const { at } = of;
    if (of.is !== "star") {
      const value = compile(of, scope);
      const fieldName =
        value.origin &&
        of.is === "column" &&
        isNamed(value.origin.field.name, of.names.at(-1) ?? "") &&
        value.origin.field.name;
      const field = name === undefined && of.is === "column" ? value.origin?.field : undefined;
      const aliases = field && [field.name, field.column.name];
      return [{ name: name ?? (fieldName || defaultName(of) || "?column?"), aliases, value, at }];
    }
    return scope.star(of.names, at).map((column) => {
      scope.statement.count(at);
      return { name: column.name, aliases: column.aliases, value: scope.take(column), at };
    });
  }

  private readonly withAliases = once((): Scope => {
    const { scope } = this;
    // Where aliases may stand in `where`, they also come before the columns of outer queries.
    const before = scope.statement.dialect.filtersByAlias ? [scope] : scope.levels;
    const aliases = this.outputs.filter(({ name }) => !before.some((level) => level.has(name)));
    const columns = [...scope.space.columns, ...aliases.map(({ name, value }) => ({ name, value: () => value }))];
    return Object.assign(this.outer.inner({ ...scope.space, columns }), {
      ungrouped: scope.ungrouped,
      windows: scope.windows,
    });
  });

  /** The outputs as `having` names them. A column that is grouped by comes first, in the query and in the printed SQL. */
  private byAlias(printedGroups: Sql[]): NamedColumn[] {
    const { statement } = this.scope;
    const grouped = this.select.groups.flatMap((each) => (each.is === "column" ? (each.names.at(-1) ?? []) : []));
    return this.outputs.flatMap(({ name, value }, index) => {
      const isThatColumn = !!value.origin && isNamed(value.origin.field.name, name);
      if (!isThatColumn && this.scope.has(name) && grouped.some((each) => isNamed(each, name))) return [];
      // A subquery's columns are printed with the same names as the outputs. The groups are known only later.
      const isTaken = () => printedGroups.some((each) => textOf(each).endsWith(`.c${index}`));
      const printed = statement.defer(() => (isTaken() ? value.sql : raw(`c${index}`)));
      return { name, value: () => ({ ...value, sql: printed, origin: undefined }) };
    });
  }

  /** For a value that a planner may work out before every rule has been applied. */
  private early(value: Value): Value {
    this.scope.statement.mayFailEarly ||= this.isOutermost ? value.failsEarly : value.mayFail;
    return value;
  }

  private resolve(expression: Expression, mayNameOutput: boolean): { value: Value; printed: Sql } {
    const index = mayNameOutput ? outputIndex(expression, this.outputs) : undefined;
    const output = index === undefined ? undefined : this.outputs[index];
    if (output) return { value: this.early(output.value), printed: raw(String(Number(index) + 1)) };
    const { dialect } = this.scope.statement;
    const isCollated = mayNameOutput && expression.is === "collate" && dialect.filtersByAlias;
    if (isCollated && outputIndex(expression.of, this.outputs) !== undefined) {
      const { value: output, printed } = this.resolve(expression.of, true);
      return { value: output, printed: sql`${printed} COLLATE ${dialect.collation(expression.name, expression.at)}` };
    }
    const compiled = compile(expression, this.withAliases());
    const value = this.early(compiled.readAs?.(TEXT) ?? compiled);
    // A number would be taken for a position.
    if (value.literal !== undefined)
      throw new QueryError(
        "Sort and group by a column, its position or an expression, not by a constant.",
        expression.at,
      );
    return { value, printed: value.sql };
  }

  private distinct(): Sql {
    const { distinct } = this.select;
    if (!distinct?.[0]) return raw(distinct ? "DISTINCT " : "");
    this.scope.statement.dialect.require("distinct on", distinct[0].at);
    return sql`DISTINCT ON (${join(distinct.map((each) => this.resolve(each, true).printed))}) `;
  }

  private group(grouping: Grouping, isInEverySet: boolean): Sql {
    if (grouping.is === "sets") {
      const { dialect } = this.scope.statement;
      const rollup = grouping.words === "ROLLUP" ? dialect.rollup : undefined;
      if (!rollup) dialect.require("grouping sets", grouping.at);
      const members = grouping.of.map((each) => this.group(each, false));
      if (rollup) return rollup(join(members.map((each) => this.rolledUp(each))));
      return sql`${raw(grouping.words)}(${join(members)})`;
    }
    // Here a table's column comes before an alias of the same name.
    const isInput = grouping.is === "column" && this.scope.has(grouping.names[0] ?? "");
    const { value, printed } = this.resolve(grouping, !isInput);
    if (!isInEverySet) return printed;
    this.groupedBy.add(value.origin);
    return this.scope.statement.dialect.grouped?.(value) ?? printed;
  }

  /** In the rows that `with rollup` adds, a formula that is grouped by is null only where it is named by its position. */
  private rolledUp(group: Sql): Sql {
    const text = textOf(this.outputs[Number(textOf(group)) - 1]?.value.sql ?? group);
    const isColumn = /^[\w.]+$/.test(text);
    if (isColumn) return group;
    const position = this.outputs.findIndex(({ value }) => textOf(value.sql) === text);
    const other = this.outputs.find(
      ({ value }, index) =>
        index !== position && !this.withoutBareColumns.has(value) && textOf(value.sql).includes(text),
    );
    if (!other) return position < 0 ? group : raw(String(position + 1));
    throw new QueryError(
      `Under \`with rollup\`, ${quote(other.name)} cannot be made from this group. Select the group as it is, and use it in an outer query.`,
      other.at,
    );
  }

  /** PostgreSQL lets a query that groups by a table's key show its other columns, but cannot see the key through a rule. */
  private dependents(used: Set<Value["origin"]>): Sql[] {
    if (!this.scope.statement.dialect.checksGroups) return [];
    const grouped = [...this.groupedBy];
    return [...used].flatMap((origin) => {
      if (!origin || this.groupedBy.has(origin)) return [];
      const { table, stored } = origin;
      const isKeyed = table.resource.key.every((field) =>
        grouped.some((each) => each?.table === table && each.field === field),
      );
      return isKeyed && hasReliableKey(table.resource) ? [stored] : [];
    });
  }
}
