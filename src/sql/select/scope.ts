// Name resolution: the tables, columns and CTEs that are in scope at each level of a query.

import { didYouMean, quote, suggestFrom } from "../../base/suggest.js";
import type { Named } from "./names.js";
import { allNamed, isNamed } from "./names.js";
import { QueryError } from "./query-error.js";
import type { RowSource } from "./row-sources.js";
import type { Observed, Statement } from "./statement.js";
import type { Expression, Query, WindowSpec } from "./syntax.js";
import type { Compiled, Value } from "./value.js";

export interface NamedColumn extends Named {
  /** `*` leaves it out. */
  isImplicit?: boolean;
  value(): Value;
}

/** Something in `from` that has a name. */
export interface NamedRows extends Named {
  /** Absent for a join that has an alias. */
  source?: RowSource;
  columns: NamedColumn[];
  /** The one column of a function, which its name also stands for. */
  only?: NamedColumn;
  /** For an empty list in `tables`, which has whatever column the query names. */
  anyColumn?(name: string): NamedColumn;
}

/** What some part of `from` puts in view. */
export interface Namespace {
  ranges: NamedRows[];
  /** Those that need no table's name before them, in the order of `*`. */
  columns: NamedColumn[];
  sources: RowSource[];
}

export type Compile = (expression: Expression, scope: Scope) => Value;

export const NOTHING: Namespace = { ranges: [], columns: [], sources: [] };

export interface Cte {
  name: string;
  sqlName: string;
  /** Absent until the first branch of a recursive one is compiled. */
  outputs?: Compiled["outputs"];
  guard?: Compiled["guard"];
  /** What a query that reads it does by that. Absent while it is being compiled. */
  observed?: Observed;
  /** Stands for its WITH clause, outside which a subquery that reads it cannot be moved. */
  anchor: RowSource;
  /** It is being defined without `recursive`, so its name is not yet in view. */
  isPending?: boolean;
}

/** The names in view at one level of a query. */
export class Scope {
  ctes: Cte[] = [];
  /** Those that the database would let the one being compiled read, though they come after it. */
  laterCtes: readonly Named[] = [];
  windows: ReadonlyMap<string, WindowSpec> = new Map();
  /** While set, it gathers the columns of tables that are used outside any aggregate. */
  ungrouped: Set<Value["origin"]> | undefined;

  /** The select list's columns, where they come before the tables' outside any aggregate. */
  outputs: NamedColumn[] = [];

  constructor(
    readonly statement: Statement,
    readonly compileQuery: (query: Query, outer: Scope) => Compiled,
    readonly space = NOTHING,
    private readonly outer?: Scope,
  ) {}

  inner(space = NOTHING): Scope {
    return new Scope(this.statement, this.compileQuery, space, this);
  }

  /** With the same common tables, but no column in view. */
  get withoutRows(): Scope {
    const scope = new Scope(this.statement, this.compileQuery);
    scope.ctes = this.levels.flatMap(({ ctes }) => ctes);
    return scope;
  }

  get levels(): Scope[] {
    return [this, ...(this.outer?.levels ?? [])];
  }

  has(name: string): boolean {
    return allNamed(this.space.columns, name).length > 0;
  }

  /** The columns that `*` or `name.*` stands for. */
  star(names: string[], at: number): NamedColumn[] {
    const listed = (columns: NamedColumn[]) => columns.filter(({ isImplicit }) => !isImplicit);
    if (names.length) return listed(this.range(names, at).range.columns);
    if (this.space.ranges.length + this.space.columns.length === 0)
      throw new QueryError("`*` needs a table in `from`.", at);
    return listed(this.space.columns);
  }

  /** The table that a name stands for, unless a column has that name. */
  wholeRow({ is, names, at }: Expression & { is: "column" | "star" }): { range: NamedRows; level: Scope } | undefined {
    if (is === "star") return names.length ? this.range(names, at) : undefined;
    const [name = "", other] = names;
    if (other !== undefined || this.levels.some((level) => level.has(name))) return undefined;
    const [range] = this.levels.flatMap(({ space }) => allNamed(space.ranges, name));
    return range && !range.only ? this.range(names, at) : undefined;
  }

  column(names: string[], at: number): Value {
    const name = names.at(-1) ?? "";
    const named = names.length > 1 ? this.range(names.slice(0, -1), at) : undefined;
    const [output] = !named && this.ungrouped ? allNamed(this.outputs, name) : [];
    if (output) return this.take(output);
    for (const level of named ? [named.level] : this.levels) {
      const found = allNamed((named?.range ?? level.space).columns, name);
      if (found.length > 1) throw level.ambiguous(name, at);
      if (found[0]) return level.take(found[0]);
      // A subquery over only an empty list has no rows, so no name in it needs to be an outer query's.
      const [only, other] = named ? [] : level.space.ranges;
      if (only?.anyColumn && !other) return level.take(only.anyColumn(name));
    }
    const whole = named ? undefined : this.levels.flatMap(({ space }) => allNamed(space.ranges, name))[0]?.only;
    if (whole) return this.take(whole);
    const ranges = named ? [named.range] : this.levels.flatMap(({ space }) => space.ranges);
    const assumed = ranges.find((range) => range.anyColumn)?.anyColumn?.(name);
    if (assumed) return this.take(assumed);
    throw named ? unknownColumn(name, named.range, at) : this.unknown(name, at);
  }

  take(column: NamedColumn): Value {
    const value = column.value();
    this.ungrouped?.add(value.origin);
    this.statement.reference(value);
    return value;
  }

  private range(names: string[], at: number): { range: NamedRows; level: Scope } {
    const isInSource = names.length === 2 && isNamed(this.statement.environment.source, names[0] ?? "");
    const name = isInSource ? (names[1] ?? "") : names.join(".");
    for (const level of this.levels) {
      const [range, duplicate] = allNamed(level.space.ranges, name);
      if (duplicate) throw new QueryError(`${quote(name)} is in \`from\` twice. Give each an alias.`, at);
      if (range) return { range, level };
    }
    const known = this.levels.flatMap(({ space }) => space.ranges.map((range) => range.name));
    throw new QueryError(`There is no ${quote(name)} in \`from\` here.${suggestFrom(name, known, "In view")}`, at);
  }

  private ambiguous(name: string, at: number): QueryError {
    const ways = this.space.ranges
      .filter(({ columns }) => allNamed(columns, name).length > 0)
      .map((range) => quote(`${range.name}.${name}`));
    const advice = ways.length > 1 ? `Write ${ways.join(" or ")}.` : "Give the columns of that name different aliases.";
    return new QueryError(`The column ${quote(name)} is ambiguous. ${advice}`, at);
  }

  private unknown(name: string, at: number): QueryError {
    const spaces = this.levels.map(({ space }) => space);
    if (spaces.some(({ ranges }) => allNamed(ranges, name).length > 0))
      return new QueryError(
        `${quote(name)} is a table. select takes a whole row only in functions such as json_agg and count. Name its columns.`,
        at,
      );
    const known = [...new Set(spaces.flatMap(({ columns }) => columns.map((column) => column.name)))];
    const quoting = didYouMean(name, known) ? "" : " Text goes in 'single quotes'.";
    return new QueryError(`Unknown column ${quote(name)}.${suggestFrom(name, known, "Columns")}${quoting}`, at);
  }
}

export function unknownColumn(name: string, { name: owner, columns }: NamedRows, at: number): QueryError {
  const known = columns.map((column) => column.name);
  return new QueryError(`Unknown column ${quote(name)} in ${quote(owner)}.${suggestFrom(name, known, "Columns")}`, at);
}
