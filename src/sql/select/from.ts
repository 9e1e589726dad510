import { once } from "../../base/memo.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { allOf, EMPTY, raw, type Sql, sql } from "../../database/sql.js";
import { couldFail, type Field } from "../schema/model.js";
import { functionFor } from "./calls.js";
import { offerTests, operation } from "./conditions.js";
import { compile, outputOf } from "./expression.js";
import type { TableUse } from "./fence.js";
import { QueryError } from "./query-error.js";
import { allNamed, isNamed, type NamedColumn, type Namespace, NOTHING, type Scope, unknownColumn } from "./scope.js";
import type { Statement } from "./statement.js";
import type { Alias, From, Join } from "./syntax.js";
import type { Compiled } from "./value.js";
import { commonType, type Value } from "./value.js";

export interface Rows extends Namespace {
  sql: Sql;
  isJoin?: boolean;
}

export const merged = (a: Namespace, b: Namespace): Namespace => ({
  ranges: [...a.ranges, ...b.ranges],
  columns: [...a.columns, ...b.columns],
  tables: [...a.tables, ...b.tables],
});

/** Joins bind to the left in both databases, and in SQLite so does a comma. */
export const enclosed = (rows: Rows): Sql => (rows.isJoin ? sql`(${rows.sql})` : rows.sql);

export function renamed<T extends { name: string }>(columns: T[], alias: Alias | undefined, at: number): T[] {
  if (alias && alias.columns.length > columns.length)
    throw new QueryError(
      `${quote(alias.name)} has ${columns.length} columns, and ${alias.columns.length} names are given.`,
      at,
    );
  return columns.map((column, index) => ({ ...column, name: alias?.columns[index] ?? column.name }));
}

function rowsOf(
  printed: Sql,
  name: string | undefined,
  given: NamedColumn[],
  { alias, at }: From,
  tables: TableUse[] = [],
): Rows {
  const [columns, known] = [renamed(given, alias, at), alias?.name ?? name];
  return { sql: printed, ranges: known === undefined ? [] : [{ name: known, columns }], columns, tables };
}

const columnsOf = ({ columnNames }: Statement, outputs: Compiled["outputs"], alias: string): NamedColumn[] =>
  outputs.map(({ name, value }, index) => ({
    name,
    value: once(() => {
      columnNames.set(`${alias}.c${index}`, name);
      return outputOf(alias, index, value);
    }),
  }));

function fieldValue({ dialect, columnNames }: Statement, table: TableUse, field: Field): Value {
  const stored = raw(`${table.alias}.${field.alias}`);
  columnNames.set(`${table.alias}.${field.alias}`, `${table.resource.name}.${field.name}`);
  const { sql: value, type } = dialect.present(stored, field.column);
  const mayFail = couldFail(field);
  table.used.add(field);
  return { sql: value, type, mayFail, failsEarly: mayFail, origin: { table, field, stored } };
}

function table(from: From & { is: "table" }, scope: Scope): Rows {
  const { statement } = scope;
  const { access, tables, source } = statement.environment;
  const { names, at } = from;
  const defined = scope.levels.flatMap((level) => level.ctes);
  const ctes = defined.filter(({ isPending }) => !isPending);
  const cte = names.length === 1 ? ctes.find((each) => isNamed(each.name, names[0] ?? "")) : undefined;
  if (cte) {
    if (!cte.outputs) throw new QueryError(`${quote(cte.name)} must be a union whose first part does not read it.`, at);
    const alias = statement.newName();
    statement.mayFail ||= !!cte.isRecursing;
    statement.count(at, cte.outputs.length / 10);
    return rowsOf(raw(`${cte.sqlName} AS ${alias}`), cte.name, columnsOf(statement, cte.outputs, alias), from);
  }
  const wanted = (names.length === 2 && isNamed(source, names[0] ?? "") ? names.slice(1) : names).join(".");
  const resource = tables.get(wanted) ?? [...tables.values()].find(({ name }) => isNamed(name, wanted));
  if (!resource || !access) {
    if (defined.some(({ name }) => isNamed(name, wanted)))
      throw new QueryError(`For ${quote(wanted)} to read itself, write \`with recursive\`.`, at);
    const known = [...ctes.map(({ name }) => name), ...tables.keys()];
    throw new QueryError(`Unknown table ${quote(wanted)}.${suggestFrom(wanted, known, "Tables")}`, at);
  }
  const use = statement.use(access, resource, at);
  const columns = [...access.fields(resource).values()].map((field) => ({
    name: field.name,
    value: once(() => fieldValue(statement, use, field)),
  }));
  return rowsOf(use.sql, resource.name, columns, from, [use]);
}

function tableFunction(from: From & { is: "function" }, scope: Scope): Rows {
  const { statement } = scope;
  const { call, hasOrdinality, at } = from;
  const word = functionFor(call, scope);
  const isPlain =
    !call.over &&
    !call.filter &&
    !call.isDistinct &&
    !call.isStar &&
    !call.order?.length &&
    !call.argNames?.some(Boolean);
  if (word.kind !== "table" || !isPlain)
    throw new QueryError(`${quote(call.name)} gives no rows. Call it in the select list.`, at);
  if (hasOrdinality) statement.dialect.require("ordinality", at);
  const args = call.args.map((arg) => compile(arg, scope));
  const isZipped = call.name === "unnest" && args.length > 1;
  const own = word.columns ?? (isZipped ? args.map(() => call.name) : [from.alias?.name ?? call.name]);
  const names = hasOrdinality ? [...own, "ordinality"] : own;
  const made = statement.dialect.tableCall(call.name, args, statement.newName(), names, hasOrdinality);
  const type = own.length === 1 && typeof word.gives === "function" ? word.gives(args) : undefined;
  const columns = names.map((name, index) => ({
    name,
    value: () => ({
      sql: made.columns[index] ?? EMPTY,
      type: index ? undefined : type,
      mayFail: false,
      failsEarly: false,
    }),
  }));
  statement.mayFail = true;
  const rows = rowsOf(made.sql, call.name, columns, from);
  return {
    ...rows,
    ranges: rows.ranges.map((range) => ({ ...range, only: columns.length === 1 ? columns[0] : undefined })),
  };
}

/** The columns that `using` joins by. Each pair becomes one column, which comes first. */
function joinedBy({ using = [], kind, at }: Join, left: Rows, right: Rows, statement: Statement) {
  const inBoth = () => left.columns.map(({ name }) => name).filter((name) => allNamed(right.columns, name).length > 0);
  const pick = (side: Rows, name: string) => {
    const [column, duplicate] = allNamed(side.columns, name);
    if (duplicate)
      throw new QueryError(`The column ${quote(name)} is on one side of this join twice. Join with \`on\`.`, at);
    if (column) return column;
    throw unknownColumn(name, { name: side.ranges.map((range) => range.name).join(", "), columns: side.columns }, at);
  };
  return (using === "natural" ? inBoth() : using).map((name) => {
    const pair = [pick(left, name), pick(right, name)] as const;
    const [a, b] = [pair[0].value(), pair[1].value()];
    const step = {
      sql: sql`coalesce(${a.sql}, ${b.sql})`,
      type: commonType([a, b]),
      isLeakproof: statement.dialect.compareWithoutError([a, b]),
    };
    const value = { INNER: a, LEFT: a, RIGHT: b, FULL: statement.value(step, [a, b], at) }[kind];
    return { pair, test: operation(statement, "=", a, b, at), column: { name: pair[0].name, value: () => value } };
  });
}

function joined(from: Join, outer: Scope, before: Namespace): Rows {
  const { statement } = outer;
  const { kind } = from;
  const left = compileFrom(from.left, outer, before);
  const right = compileFrom(from.right, outer, merged(before, left));
  const both = merged(left, right);
  statement.hasRightJoin ||= kind === "RIGHT" || kind === "FULL";
  const shared = joinedBy(from, left, right, statement);
  const tests = from.on ? [compile(from.on, outer.inner(both))] : shared.map(({ test }) => test);
  for (const test of tests) {
    statement.mayFail ||= test.mayFail;
    offerTests(test, { INNER: both, LEFT: right, RIGHT: left, FULL: NOTHING }[kind].tables, outer);
  }
  const paired = new Set(shared.flatMap(({ pair }) => pair));
  const columns = [...shared.map(({ column }) => column), ...both.columns.filter((each) => !paired.has(each))];
  const printed = sql`${left.sql} ${raw(kind)} JOIN ${enclosed(right)} ON ${allOf(tests.map((test) => test.sql))}`;
  return {
    ...(from.alias ? rowsOf(printed, undefined, columns, from, both.tables) : { ...both, columns, sql: printed }),
    isJoin: true,
  };
}

/** `before` is what stands to its left, which only a function or a lateral subquery may name. */
export function compileFrom(from: From, outer: Scope, before: Namespace): Rows {
  const { statement } = outer;
  statement.count(from.at);
  if (from.is === "table") return table(from, outer);
  if (from.is === "join") return joined(from, outer, before);
  if (from.is === "function") return tableFunction(from, outer.inner(before));
  if (from.isLateral) statement.dialect.require("lateral", from.at);
  const { sql: rows, outputs } = outer.compileQuery(from.query, from.isLateral ? outer.inner(before) : outer);
  const alias = statement.newName();
  return rowsOf(
    sql`${raw(from.isLateral ? "LATERAL " : "")}(${rows}) AS ${raw(alias)}`,
    undefined,
    columnsOf(statement, outputs, alias),
    from,
  );
}
