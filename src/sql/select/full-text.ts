// Searches a full-text table, such as SQLite's FTS5. The database takes `match` and its functions only on the table
// itself, so they are printed inside the authorized relation.

import { once } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import { identifier, join, raw, type Sql, sql } from "../../database/sql.js";
import { ROW } from "../rules/rule-view.js";
import { allNamed, isNamed } from "./names.js";
import { QueryError } from "./query-error.js";
import { type RowSource, TableSource } from "./row-sources.js";
import type { Compile, NamedColumn, NamedRows, Scope } from "./scope.js";
import type { Call, Expression } from "./syntax.js";
import type { KnownType, Value } from "./value.js";
import { FLOAT, INTEGER } from "./value.js";

const hiddenColumn = (name: string) => identifier(ROW, name);

/** The full-text table that a name stands for, as in `docs match …` or `snippet(docs, …)`. */
function tableNamed(expression: Expression | undefined, scope: Scope): TableSource | undefined {
  if (expression?.is !== "column") return undefined;
  const name = expression.names.at(-1) ?? "";
  const ranges =
    expression.names.length > 1 ? allNamed(scope.space.ranges, expression.names.at(-2) ?? "") : scope.space.ranges;
  const isMeant = ({ name: alias, source }: NamedRows) =>
    source instanceof TableSource &&
    !!source.resource.table.searchColumn &&
    [alias, source.resource.name, source.resource.table.name].some((each) => isNamed(each, name));
  const source = ranges.find(isMeant)?.source;
  return source instanceof TableSource ? source : undefined;
}

/** A search can name any column in its own syntax, and its functions take columns by number. */
function assertAllVisible({ access, resource }: TableSource, at: number): void {
  if (![...resource.fields.values()].every((field) => access.isUnmasked(resource, field)))
    throw new QueryError(`To search ${quote(resource.name)}, a caller must see all of its fields. Use \`like\`.`, at);
}

/** Row counts and word frequencies would reveal hidden rows. */
function assertMayRank({ hasRule, resource }: TableSource, at: number): void {
  if (hasRule)
    throw new QueryError(
      `The database ranks by all rows of ${quote(resource.name)}, and you may read only some. Sort by a column.`,
      at,
    );
}

function constantArgument(expression: Expression, scope: Scope, compile: Compile): Sql {
  const value = compile(expression, scope);
  if (value.isConstant && !value.hasSubquery) return value.sql;
  throw new QueryError("A full-text search takes constants and parameters here, not columns.", expression.at);
}

function columnValue(table: TableSource, value: Sql, type: KnownType, { statement }: Scope): Value {
  const column = { sql: table.addColumn(value), type, mayFail: false, failsEarly: false, sources: [table] };
  statement.reference(column);
  return column;
}

/** If the condition is a `match`, adds it to its table and returns true. */
export function addFullTextSearch(
  condition: Expression,
  scope: Scope,
  filtered: RowSource[],
  compile: Compile,
): boolean {
  const { fullText } = scope.statement.dialect;
  if (!fullText || condition.is !== "operator" || condition.sign !== "match" || !condition.left) return false;
  const whole = tableNamed(condition.left, scope);
  const origin = whole ? undefined : compile(condition.left, scope).origin;
  const table = whole ?? origin?.table;
  const searchColumn = table?.resource.table.searchColumn;
  if (!table || !searchColumn || origin?.field.formula || !filtered.includes(table))
    throw new QueryError(
      "`match` takes a full-text table that this condition filters, or a column of one.",
      condition.at,
    );
  assertAllVisible(table, condition.at);
  const column = hiddenColumn(origin?.field.column.name ?? searchColumn);
  table.searches.push(fullText.match(column, constantArgument(condition.right, scope, compile)));
  // A search with a syntax error fails only once it is reached.
  scope.statement.addFailingStep();
  return true;
}

/** Compiles a call such as `snippet(docs, …)`. Undefined for any other function. */
export function fullTextCall({ name, args, at }: Call, scope: Scope, compile: Compile): Value | undefined {
  const known = scope.statement.dialect.fullText?.functions.get(name);
  if (!known) return undefined;
  const table = tableNamed(args[0], scope);
  if (!table) throw new QueryError(`The first argument of ${quote(name)} is a full-text table in \`from\`.`, at);
  assertAllVisible(table, at);
  if (known.ranks) assertMayRank(table, at);
  const rest = args.slice(1).map((arg) => constantArgument(arg, scope, compile));
  scope.statement.addFailingStep();
  const call = sql`${raw(name)}(${join([hiddenColumn(table.resource.table.searchColumn ?? ""), ...rest])})`;
  return columnValue(table, call, known.type, scope);
}

/** The columns of a full-text table that `*` leaves out. */
export function fullTextColumns(table: TableSource, scope: Scope, at: number): NamedColumn[] {
  if (!table.resource.table.searchColumn) return [];
  const column = (name: string, type: KnownType, check?: typeof assertMayRank): NamedColumn => ({
    name,
    isImplicit: true,
    value: once(() => {
      assertAllVisible(table, at);
      check?.(table, at);
      return columnValue(table, hiddenColumn(name), type, scope);
    }),
  });
  return [column("rowid", INTEGER), column("rank", FLOAT, assertMayRank)];
}
