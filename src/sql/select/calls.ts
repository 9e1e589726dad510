import { didYouMean, quote } from "../../base/suggest.js";
import { EMPTY, identifier, join, ReadsAnyTable, raw, type Sql, sql } from "../../database/sql.js";
import type { SqlFunction } from "./dialect.js";
import { fullTextCall } from "./full-text.js";
import { QueryError } from "./query-error.js";
import type { Compile, Scope } from "./scope.js";
import type { Call, Expression, FrameEdge, SortTerm, WindowSpec } from "./syntax.js";
import type { KnownType, Value } from "./value.js";
import { adapted, DECIMAL, INSTANT, readAs } from "./value.js";

/** The only arguments that may be given by name, which are those of `make_interval`. */
const ARGUMENT_NAMES = ["years", "months", "weeks", "days", "hours", "mins", "secs"];

export function functionFor({ name, at }: Call, { statement }: Scope): SqlFunction {
  const { dialect } = statement;
  const known = dialect.functions.get(name);
  if (known) return known;
  const advice = dialect.adviceFor(name);
  const hint = advice ? ` ${advice}` : didYouMean(name, dialect.functions.keys(), 3);
  throw new QueryError(`select has no function ${quote(name)} on this database.${hint}`, at);
}

export const unqualified = (name: string): string => name.slice(name.lastIndexOf(".") + 1);

export const resultTypeOf = ({ gives }: SqlFunction, args: Value[]): KnownType | undefined =>
  typeof gives === "function" ? gives(args) : gives;

/** A table's visible fields as one record. Undefined if the expression names no table. */
function wholeRow(expression: Expression, scope: Scope): Value | undefined {
  const found = expression.is === "column" || expression.is === "star" ? scope.wholeRow(expression) : undefined;
  if (!found) return undefined;
  const { statement } = scope;
  const { range, level } = found;
  statement.dialect.require("whole row", expression.at);
  if (!range.source) throw new QueryError(`${quote(range.name)} is a join. Name one of its tables.`, expression.at);
  const values = range.columns.map((column) => level.take(column));
  const fields = values.map((value, index) => sql`${value.sql} AS ${identifier(range.columns[index]?.name ?? "")}`);
  // An outer join's missing row is null, and not a record of nulls.
  const isPresent = range.source.isNullable ? raw(` WHERE num_nonnulls(${range.source.alias}.*) = 1`) : EMPTY;
  const record = sql`(SELECT whole.*::record FROM (SELECT ${join(fields)}) AS whole${isPresent})`;
  return statement.value({ sql: record, isLeakproof: true }, values, expression.at);
}

export const ordering = (by: Sql, { direction, nulls }: SortTerm): Sql => sql`${by}${raw(direction + nulls)}`;

/** The window with all that it takes from the named ones that it builds on, so that no name is printed. */
function wholeWindow(spec: WindowSpec, scope: Scope, passed: string[] = []): WindowSpec {
  if (spec.base === undefined) return spec;
  const named = passed.includes(spec.base) ? undefined : scope.windows.get(spec.base);
  if (!named)
    throw new QueryError(`Unknown window ${quote(spec.base)}.${didYouMean(spec.base, scope.windows.keys())}`, spec.at);
  const base = wholeWindow(named, scope, [...passed, spec.base]);
  if (spec.partition.length || (spec.order.length && base.order.length) || (spec.frame && base.frame))
    throw new QueryError(`A window cannot change what ${quote(spec.base)} already says.`, spec.at);
  return { ...base, order: spec.order.length ? spec.order : base.order, frame: spec.frame ?? base.frame };
}

/** The clauses of one call. */
class Clauses {
  /** What rows are sorted by, which a planner may work out as early as it likes. */
  readonly keys: Value[] = [];
  hasOffsets = false;

  constructor(
    private readonly scope: Scope,
    private readonly compile: Compile,
  ) {}

  order(terms: SortTerm[] = []): Sql {
    const { dialect } = this.scope.statement;
    const parts = terms.map((term) => {
      const value = this.key(term.by);
      return ordering(dialect.sorted(value) ?? dialect.typed(value), term);
    });
    return parts.length ? sql` ORDER BY ${join(parts)}` : EMPTY;
  }

  window(spec: WindowSpec): Sql {
    const { partition, order, frame } = wholeWindow(spec, this.scope);
    const edge = ({ words, offset }: FrameEdge) => {
      this.hasOffsets ||= !!offset;
      return offset ? sql`${this.key(offset).sql} ${raw(words)}` : raw(words);
    };
    const parts = partition.map((each) => this.scope.statement.dialect.typed(this.key(each)));
    const framing = frame
      ? sql` ${raw(frame.unit)} BETWEEN ${edge(frame.start)} AND ${edge(frame.end)}${raw(frame.exclusion)}`
      : EMPTY;
    return sql` OVER (${parts.length ? sql`PARTITION BY ${join(parts)}` : EMPTY}${this.order(order)}${framing})`;
  }

  private key(expression: Expression): Value {
    const value = this.compile(expression, this.scope);
    this.keys.push(value);
    return value;
  }
}

function labelled(arg: Sql, name: string | undefined, at: number): Sql {
  if (name === undefined) return arg;
  const known = ARGUMENT_NAMES.find((each) => each === name);
  if (!known) throw new QueryError(`Give the argument ${quote(name)} by its position.`, at);
  return sql`${raw(known)} => ${arg}`;
}

/** Reads the text columns of `tables` as what the function takes. */
function argumentsFor(name: string, args: Value[]): Value[] {
  if (["coalesce", "ifnull", "nullif", "greatest", "least"].includes(name)) return adapted(args);
  const takesNumbers = ["sum", "avg", "round", "abs", "floor", "ceil"].includes(name);
  const type = takesNumbers ? DECIMAL : ["date_trunc", "date_part", "extract", "age"].includes(name) && INSTANT;
  return args.map((arg) => readAs(arg, type || undefined));
}

export function compileCall(call: Call, scope: Scope, compile: Compile): Value {
  const { statement, ungrouped } = scope;
  const { name, at, over } = call;
  const search = fullTextCall(call, scope, compile);
  if (search) return search;
  const known = functionFor(call, scope);
  const isOfRows = known.kind === "window" || (known.kind === "aggregate" && !known.isScalarFor?.(call.args.length));
  if (isOfRows && !statement.environment.access)
    throw new QueryError(`${quote(name)} works on many rows, not on one.`, at);
  if (call.isWithinGroup) statement.dialect.require("within group", at);
  const clauses = new Clauses(scope, compile);
  if (isOfRows && !over) scope.ungrouped = undefined;
  const given = call.args.map((arg) => (known.takesRows && wholeRow(arg, scope)) || compile(arg, scope));
  const args = argumentsFor(name, given);
  const filter = call.filter && compile(call.filter, scope);
  const order = clauses.order(call.order);
  const typeFrom = call.isWithinGroup ? [...clauses.keys, ...args] : args;
  scope.ungrouped = ungrouped;
  statement.hasWindow ||= !!over;
  const window = over ? clauses.window(over) : EMPTY;

  const print = (printed: string, given: Sql[], last = EMPTY) => {
    const list = call.isStar ? sql`*` : join(given.map((arg, index) => labelled(arg, call.argNames?.[index], at)));
    const inside = sql`${raw(call.isDistinct ? "DISTINCT " : "")}${list}`;
    const head = call.isWithinGroup ? sql`(${inside}) WITHIN GROUP (${order})` : sql`(${inside}${order}${last})`;
    return sql`${raw(printed)}${head}${filter ? sql` FILTER (WHERE ${filter.sql})` : EMPTY}${window}`;
  };
  const printed = statement.dialect.call(name, args, print, statement.context(at));
  const step = {
    sql: known.isUserDefined ? new ReadsAnyTable(printed) : printed,
    type: resultTypeOf(known, typeFrom),
    isLeakproof:
      (typeof known.isLeakproof === "function" ? known.isLeakproof(args) : known.isLeakproof) &&
      !clauses.hasOffsets &&
      statement.dialect.compareWithoutError(args),
  };
  const value = statement.value(step, [...args, ...clauses.keys, ...(filter ? [filter] : [])], at);
  if (known.isVolatile) statement.volatileSteps++;
  if (!isOfRows) {
    const isVolatile = value.isVolatile || known.isVolatile;
    const isConstant = value.isConstant && known.kind !== "table" && !isVolatile;

    return { ...value, isVolatile, isConstant, isIndexable: known.isIndexable };
  }
  if (!over) {
    // An aggregate belongs to the innermost block whose columns it reads.
    const owner = scope.levels.find(({ space }) => space.sources.some((source) => value.sources?.includes(source)));
    for (const source of (owner ?? scope).space.sources) source.isAggregated = true;
  }
  // An aggregate sees only rows that have passed every condition, unless the planner sorts by its argument.
  const sortedBy = call.isDistinct || name === "min" || name === "max" ? [...args, ...clauses.keys] : clauses.keys;
  statement.mayFailEarly ||= sortedBy.some((each) => each.failsEarly);
  return { ...value, failsEarly: false, isConstant: false };
}
