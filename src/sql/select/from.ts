// Compiles the tables, subqueries and functions of a FROM clause.

import { memo, once } from "../../base/memo.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { ReadsAnyTable, raw, type Sql, sql } from "../../database/sql.js";
import type { Field, Resource } from "../schema/model.js";
import { couldFail } from "../schema/model.js";
import { functionFor, resultTypeOf, unqualified } from "./calls.js";
import { compile } from "./expression.js";
import { fullTextColumns } from "./full-text.js";
import { givenRows } from "./given-rows.js";
import type { Named } from "./names.js";
import { allNamed, databaseNamesOf, isNamed } from "./names.js";
import { QueryError } from "./query-error.js";
import { DerivedSource, RowSource, TableSource } from "./row-sources.js";
import type { Cte, NamedColumn, Namespace, Scope } from "./scope.js";
import type { Statement } from "./statement.js";
import { outputOf } from "./subqueries.js";
import type { Alias, From, Join } from "./syntax.js";
import type { Compiled, Value } from "./value.js";
import { doubtsOf } from "./value.js";

export interface Rows extends Namespace {
  sql: Sql;
  isJoin?: boolean;
}

export const merged = (a: Namespace, b: Namespace): Namespace => ({
  ranges: [...a.ranges, ...b.ranges],
  columns: [...a.columns, ...b.columns],
  sources: [...a.sources, ...b.sources],
});

/** Joins bind to the left in every database, and in SQLite so does a comma. */
export const enclosed = (rows: Rows): Sql => (rows.isJoin ? sql`(${rows.sql})` : rows.sql);

export function renamed<T extends Named>(columns: T[], alias: Alias | undefined, at: number): T[] {
  if (alias && alias.columns.length > columns.length)
    throw new QueryError(
      `${quote(alias.name)} has ${columns.length} columns, and ${alias.columns.length} names are given.`,
      at,
    );
  return columns.map((column, index) => {
    const name = alias?.columns[index];
    return name === undefined ? column : { ...column, name, aliases: undefined };
  });
}

/** `own` is what the rows are called if the query gives them no alias. */
export function rowsOf(
  printed: Sql,
  own: Named | undefined,
  given: NamedColumn[],
  { alias, at }: From,
  sources: RowSource[],
): Rows {
  const columns = renamed(given, alias, at);
  const named = alias ? { name: alias.name } : own;
  const source = sources.length === 1 ? sources[0] : undefined;
  return { sql: printed, ranges: named ? [{ ...named, columns, source }] : [], columns, sources };
}

/** `isMerged` says that the planner may put each output's expression where the query names the column. */
const columnsOf = (statement: Statement, outputs: Compiled["outputs"], source: RowSource, isMerged: boolean) =>
  outputs.map(
    ({ name, aliases, value }, index): NamedColumn => ({
      name,
      aliases,
      value: once(() => {
        statement.columnNames.set(`${source.alias}.c${index}`, name);
        const mayFail = isMerged && value.failsEarly;
        const { isVolatile, hasSubquery, hasIndex } = value;
        const column = outputOf(source.alias, index, value);
        return { ...column, mayFail, failsEarly: mayFail, isVolatile, hasSubquery, hasIndex, sources: [source] };
      }),
    }),
  );

function derivedRows(
  rows: Sql,
  compiled: Pick<Compiled, "outputs" | "guard">,
  own: Named | undefined,
  from: From,
  statement: Statement,
): Rows {
  const source = statement.addSource(
    from.at,
    (id, alias) => new DerivedSource(id, alias, rows, compiled, statement.dialect),
  );
  return rowsOf(source.sql, own, columnsOf(statement, compiled.outputs, source, !!compiled.guard), from, [source]);
}

function cteRows({ name, sqlName, outputs, guard, observed, anchor }: Cte, from: From, statement: Statement): Rows {
  if (!outputs) throw new QueryError(`${quote(name)} must be a union whose first part does not read it.`, from.at);
  statement.count(from.at, outputs.length / 10);
  if (observed) {
    statement.reference(observed);
    return derivedRows(raw(sqlName), { outputs, guard }, { name }, from, statement);
  }
  // It reads itself, and so only rows that it has already given.
  statement.reference({ sources: [anchor], mayFail: false });
  statement.addFailingStep();
  const source = statement.addSource(from.at, (id, alias) => new RowSource(id, alias));
  return rowsOf(raw(`${sqlName} AS ${source.alias}`), { name }, columnsOf(statement, outputs, source, false), from, [
    source,
  ]);
}

function fieldValue({ dialect, columnNames }: Statement, table: TableSource, field: Field): Value {
  const stored = raw(`${table.alias}.${field.alias}`);
  columnNames.set(`${table.alias}.${field.alias}`, `${table.resource.name}.${field.name}`);
  const { sql: value, type } = dialect.present(stored, field.column);
  const mayFail = couldFail(field);
  table.used.add(field);
  const origin = { table, field, stored };
  const hasIndex = field.column.isIndexed && field !== table.resource.tenant;
  return {
    sql: value,
    type,
    mayFail,
    failsEarly: mayFail,
    origin,
    hasIndex,
    sources: [table],
    hasDerivedCollation: field.formula?.hasDerivedCollation,
  };
}

const tableLists = new WeakMap<object, (Named & { resource: Resource })[]>();

function table(from: From & { is: "table" }, scope: Scope): Rows {
  const { statement } = scope;
  const { access, tables, source, dialect } = statement.environment;
  const { names, at } = from;
  const defined = scope.levels.flatMap((level) => level.ctes);
  const ctes = defined.filter(({ isPending }) => !isPending);
  const cte = names.length === 1 ? ctes.find((each) => isNamed(each.name, names[0] ?? "")) : undefined;
  if (cte) return cteRows(cte, from, statement);
  if (scope.levels.some(({ laterCtes }) => laterCtes.some(({ name }) => isNamed(name, names.join(".")))))
    throw new QueryError(`Define ${quote(names.join("."))} before the part of \`with\` that reads it.`, at);
  const { givenTables = [] } = statement.environment;
  const [given] = names.length === 1 ? allNamed(givenTables, names[0] ?? "") : [];
  if (given) {
    const rowSource = statement.addSource(at, (id, alias) => new RowSource(id, alias));
    const { sql: printed, columns, anyColumn } = givenRows(given, rowSource, statement);
    const rows = rowsOf(printed, { name: given.name }, columns, from, [rowSource]);
    return { ...rows, ranges: rows.ranges.map((range) => ({ ...range, anyColumn })) };
  }

  const list = memo(tableLists, tables, () =>
    [...tables.values()].map((resource) => ({
      name: resource.name,
      aliases: databaseNamesOf(resource, dialect.defaultSchema),
      resource,
    })),
  );
  const isInSource = names.length === 2 && isNamed(source, names[0] ?? "");
  const wanted = (isInSource ? names.slice(1) : names).join(".");
  const candidates = allNamed(list, wanted).length ? allNamed(list, wanted) : allNamed(list, names.join("."));
  const exact = candidates.find(({ name }) => name === wanted);
  const [found, other] = exact ? [exact] : candidates;
  if (!found || !access) {
    if (defined.some(({ name }) => isNamed(name, wanted)))
      throw new QueryError(`For ${quote(wanted)} to read itself, write \`with recursive\`.`, at);
    const known = [...[...ctes, ...givenTables].map(({ name }) => name), ...tables.keys()];
    throw new QueryError(`Unknown table ${quote(wanted)}.${suggestFrom(wanted, known, "Tables")}`, at);
  }
  if (other)
    throw new QueryError(`${quote(wanted)} is ambiguous. Write ${quote(found.name)} or ${quote(other.name)}.`, at);

  const { resource, name, aliases } = found;
  const rows = statement.addSource(at, (id, alias) => new TableSource(id, alias, access, resource, dialect));
  const columns = [...access.fields(resource).values()].map((field) => ({
    name: field.name,
    aliases: [field.column.name, field.formerName ?? field.name],
    value: once(() => fieldValue(statement, rows, field)),
  }));
  return rowsOf(rows.sql, { name, aliases }, [...columns, ...fullTextColumns(rows, scope, at)], from, [rows]);
}

function functionRows(from: From & { is: "function" }, scope: Scope): Rows {
  const { statement } = scope;
  const { call, hasOrdinality, columnTypes, at } = from;
  const known = functionFor(call, scope);
  const hasClauses =
    call.over || call.filter || call.isDistinct || call.isStar || call.order?.length || call.argNames?.some(Boolean);
  if (known.kind === "aggregate" || known.kind === "window" || hasClauses)
    throw new QueryError(`${quote(call.name)} gives no rows. Call it in the select list.`, at);
  if (hasOrdinality) statement.dialect.require("ordinality", at);
  if (!known.needsColumnTypes !== (columnTypes.length === 0) || (columnTypes.length && hasOrdinality)) {
    const advice = known.needsColumnTypes
      ? "needs its columns' types, as in `as r(id int, name text)`, and no ordinality"
      : "takes no column types";
    throw new QueryError(`${quote(call.name)} ${advice}.`, at);
  }

  const args = call.args.map((arg) => compile(arg, scope));
  const ownName = unqualified(call.name);
  const isZipped = call.name === "unnest" && args.length > 1;
  const listed = known.needsColumnTypes ? from.alias?.columns : known.columns;
  const own = listed ?? (isZipped ? args.map(() => ownName) : [from.alias?.name ?? ownName]);
  const declared = (hasOrdinality ? [...own, "ordinality"] : own).map((name, index) => ({
    name,
    type: columnTypes[index],
  }));
  const source = statement.addSource(at, (id, alias) => new RowSource(id, alias));
  const made = statement.dialect.tableCall(
    call.name,
    args,
    source.alias,
    declared,
    hasOrdinality,
    statement.context(at),
  );
  const resultType = own.length === 1 ? resultTypeOf(known, args) : undefined;
  const columns = made.columns.map(({ sql: value, type }, index) => ({
    name: declared[index]?.name ?? "",
    value: () => ({
      sql: value,
      type: type ?? (index ? undefined : resultType),
      ...doubtsOf(args, type ?? resultType),
      isTypeInferred: !type,
      mayFail: false,
      failsEarly: false,
      sources: [source],
    }),
  }));
  statement.addFailingStep();
  if (known.isVolatile) statement.volatileSteps++;
  const rows = rowsOf(known.isUserDefined ? new ReadsAnyTable(made.sql) : made.sql, { name: ownName }, columns, from, [
    source,
  ]);
  const only = columns.length === 1 && !known.needsColumnTypes ? columns[0] : undefined;
  return { ...rows, ranges: rows.ranges.map((range) => ({ ...range, only })) };
}

function subqueryRows(from: From & { is: "derived" }, outer: Scope, before: Namespace): Rows {
  const { statement } = outer;
  if (!from.isLateral) {
    const compiled = outer.compileQuery(from.query, outer);
    return derivedRows(sql`(${compiled.sql})`, compiled, undefined, from, statement);
  }
  statement.dialect.require("lateral", from.at);
  const [{ sql: query, outputs }, { mayFail }] = statement.observe(() =>
    outer.compileQuery(from.query, outer.inner(before)),
  );
  // Its guard would not cover the columns that it takes from its left, so it is fenced instead.
  const rows = derivedRows(sql`(${query})`, { outputs }, undefined, from, statement);
  for (const source of rows.sources) source.isFenced ||= mayFail;
  return { ...rows, sql: sql`LATERAL ${rows.sql}` };
}

/** Compiles an item that is no join. */
export function compileSource(from: Exclude<From, Join>, outer: Scope, before: Namespace): Rows {
  if (from.is === "table") return table(from, outer);
  return from.is === "function" ? functionRows(from, outer.inner(before)) : subqueryRows(from, outer, before);
}
