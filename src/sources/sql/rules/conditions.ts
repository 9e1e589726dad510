import type { Moment } from "../../../base/time.js";
import { allOf, anyOf, identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import { Given } from "../given.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import type { Dialect } from "../schema/tables.js";
import { isTemporal } from "../schema/values.js";
import type { Bound, Filter } from "./filter.js";

/** A way of seeing the database: a caller's, with rules and masks applied, or that of the rules themselves. */
export interface Lens {
  readonly dialect: Dialect;
  /** The rows, as something to put after `FROM`. */
  rows(resource: Resource): Sql;
}

const LONGEST_INLINE_LIST = 50;

export const columnOf = (alias: string, field: Field): Sql => identifier(alias, field.column.name);

/** The parent stands on the left, since SQLite compares by that side's collation, as its foreign keys do. */
export const linkOf = ({ local, remote, many }: Relation, alias: string, targetAlias: string): Sql =>
  allOf(
    local.map((field, index) => {
      const [here, there] = [columnOf(alias, field), columnOf(targetAlias, remote[index] ?? field)];
      return many ? sql`${here} = ${there}` : sql`${there} = ${here}`;
    }),
  );

const operandOf = (dialect: Dialect, { column }: Field, value: unknown) =>
  dialect.bind(dialect.encode(value, column, "compare"), column);

/** Finds rows by their keys, as the database tells keys apart. All keys have the same fields, with values that `castValue` gave. */
export function matching(
  dialect: Dialect,
  alias: string,
  keys: Map<Field, unknown>[],
  given = new Given(dialect, 1),
): Sql {
  const test = (field: Field) => {
    const { column } = field;
    const subject = isTemporal(column) ? dialect.comparable(columnOf(alias, field), column) : columnOf(alias, field);
    const values = keys.map((key) => dialect.encode(key.get(field), column, "compare"));
    return sql`${subject} = ${given.compared(column, values)}`;
  };
  return allOf([...(keys[0]?.keys() ?? [])].map(test));
}

function indexed(dialect: Dialect, alias: string, field: Field, bounds: Bound[], test: Sql): Sql {
  if (!isTemporal(field.column)) return test;
  const ends = (side: string, step: number) =>
    bounds
      .filter(({ sign }) => sign.startsWith(side))
      .map(({ sign, value }) => (value as Moment).ms + (sign === side ? step : 0));
  return dialect.withinDates(columnOf(alias, field), test, Math.max(...ends(">", 1)), Math.min(...ends("<", -1)));
}

function among(dialect: Dialect, alias: string, field: Field, values: unknown[]): Sql {
  const { column } = field;
  const encoded = values.filter((each) => each !== null).map((each) => dialect.encode(each, column, "compare"));
  const subject = dialect.exact(columnOf(alias, field), column);
  const tests = encoded.length < values.length ? [sql`NULL`] : [];
  const rows = encoded.map((each) => [each]);
  if (encoded.length > LONGEST_INLINE_LIST) tests.push(dialect.among([subject], [column], rows));
  else if (encoded.length) tests.push(sql`${subject} IN (${join(encoded.map((each) => dialect.bind(each, column)))})`);
  return anyOf(tests);
}

function related(lens: Lens, relation: Relation, where: Filter, alias: string): Sql {
  const inner = `${alias}_`;
  const condition = conditionOf(lens, where, inner);
  const from = sql`FROM ${lens.rows(relation.target)} AS ${identifier(inner)}`;
  if (!relation.many || !lens.dialect.prefersIn) {
    return sql`EXISTS (SELECT 1 ${from} WHERE ${linkOf(relation, alias, inner)} AND ${condition})`;
  }
  // A NULL on either side would make `IN` unknown, where "some related record" is simply false.
  const here = relation.local.map((each) => columnOf(alias, each));
  const there = relation.remote.map((each) => columnOf(inner, each));
  const present = (columns: Sql[]) => allOf(columns.map((column) => sql`${column} IS NOT NULL`));
  return sql`(${present(here)} AND (${join(here)}) IN (SELECT ${join(there)} ${from} WHERE ${present(there)} AND ${condition}))`;
}

/** Prints a filter on the row under `alias`. Every value in it becomes a bound parameter. */
export function conditionOf(lens: Lens, filter: Filter, alias: string): Sql {
  const { dialect } = lens;
  switch (filter.is) {
    case "all":
    case "any":
      return (filter.is === "all" ? allOf : anyOf)(filter.of.map((each) => conditionOf(lens, each, alias)));
    case "not":
      if (filter.of.is === "nil") return sql`${columnOf(alias, filter.of.field)} IS NOT NULL`;
      return sql`NOT (${conditionOf(lens, filter.of, alias)})`;
    case "related":
      return related(lens, filter.relation, filter.where, alias);
    case "nil":
      return sql`${columnOf(alias, filter.field)} IS NULL`;
    case "equal": {
      const { field, value } = filter;
      const bounds = (["<=", ">="] as const).map((sign) => ({ sign, value }));
      const subject = dialect.exact(columnOf(alias, field), field.column);
      return indexed(dialect, alias, field, bounds, sql`${subject} = ${operandOf(dialect, field, value)}`);
    }
    case "among":
      return among(dialect, alias, filter.field, filter.values);
    case "between": {
      const { field, bounds } = filter;
      const subject = dialect.comparable(columnOf(alias, field), field.column);
      const tests = bounds.map(({ sign, value }) => sql`${subject} ${raw(sign)} ${operandOf(dialect, field, value)}`);
      return indexed(dialect, alias, field, bounds, allOf(tests));
    }
    case "holding": {
      const { field, element, value } = filter;
      return sql`${dialect.bind(dialect.encode(value, element, "compare"), element)} = ANY(${columnOf(alias, field)})`;
    }
    case "text":
      return dialect.matchText(filter.operator, columnOf(alias, filter.field), filter.text);
  }
}
