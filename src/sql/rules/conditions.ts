// Turns a validated `Filter` into a SQL condition.

import type { Moment } from "../../base/time.js";
import { allOf, anyOf, FALSE, identifier, join, type Sql, sql, TRUE } from "../../database/sql.js";
import { ItemValues, NotBatchableError } from "../item-values.js";
import { type Bound, type Dialect, inOrder, isNotNull, isNull } from "../schema/dialect.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import { couldFail } from "../schema/model.js";
import type { Column, ValueType } from "../schema/tables.js";
import { comparedAs, isTemporal } from "../schema/values.js";
import { every, type Filter } from "./filter.js";

/** A view of the database: a caller's, with rules and masks applied, or the unfiltered one that rules use. */
export interface DatabaseView {
  readonly dialect: Dialect;
  /** The resource's rows, as a FROM item. */
  rows(resource: Resource): Sql;
  column(alias: string, field: Field): Sql;
  /** Present if `rows` gives unfiltered tables: the tenant filter to add to them. */
  tenantFilter?(resource: Resource): Filter;
}

/** The row that a condition tests. */
export interface ConditionSubject {
  resource: Resource;
  alias: string;
  /** True if the condition finds the rows, so it should be written to use an index. False if a key has found them. */
  isSearch: boolean;
  /** It is reached through a relationship. */
  isRelated?: boolean;
}

/** A column of an unfiltered table. */
export const columnOf = (alias: string, field: Field): Sql => identifier(alias, field.column.name);

/** Applies the parent column's collation to a child's value, as a foreign key does. */
export function asChildOf(dialect: Dialect, value: Sql, own: ValueType, parent: ValueType): Sql {
  const isAlike =
    own.collation === parent.collation && !own.hasLooseEquality === !parent.hasLooseEquality && !parent.lacksCollation;
  return isAlike ? value : dialect.collated(value, parent);
}

function linkedValues(dialect: Dialect, { local, remote, many }: Relation, here: Sql[], there: Sql[]) {
  const [parents, children] = many ? [local, remote] : [remote, local];
  return parents.map(({ column: type }, index) => {
    const [parent = FALSE, child = FALSE] = many ? [here[index], there[index]] : [there[index], here[index]];
    const compared = asChildOf(dialect, child, children[index]?.column ?? type, type);
    return { type, here: many ? parent : compared, there: many ? compared : parent };
  });
}

/** `here` and `there` are the values of the relationship's local and remote fields. */
export const linkOf = (dialect: Dialect, relation: Relation, here: Sql[], there: Sql[]): Sql =>
  allOf(
    linkedValues(dialect, relation, here, there).map(
      (pair) => sql`${pair.there} ${dialect.operator("=", pair.type)} ${pair.here}`,
    ),
  );

const encoded = (dialect: Dialect, type: ValueType, value: unknown) => dialect.encode(value, type, "compare");
const boundsAt = (min: unknown, max = min): Bound[] => [
  { sign: ">=", value: min },
  { sign: "<=", value: max },
];

/**
 * A condition that finds rows by key, with the database's own equality. All keys have the same fields, with cast
 * values.
 */
export function matching(
  dialect: Dialect,
  column: (field: Field) => Sql,
  keys: Map<Field, unknown>[],
  given = new ItemValues(dialect, 1),
): Sql {
  const test = (field: Field) => {
    const values = keys.map((key) => key.get(field));
    const variants = values.map((value) => comparedAs(field.column, value));
    const [[type, first] = [field.column]] = variants;
    // These keys need different comparisons, or a conversion that no index covers.
    if (keys.length > 1 && (variants.some(([each]) => each.type !== field.column.type) || type.storedType))
      throw new NotBatchableError();
    if (keys.length > 1 && !dialect.hasDateTypes && isTemporal(type)) throw new NotBatchableError();
    const operand = given.compared(
      type,
      variants.map(([, value]) => encoded(dialect, type, value)),
    );
    const isEqual = sql`${dialect.comparable(column(field), type)} ${dialect.operator("=", type)} ${operand}`;
    return keys.length > 1 ? isEqual : withIndex(dialect, column(field), type, [first], isEqual);
  };
  return allOf([...(keys[0]?.keys() ?? [])].map(test));
}

/** Adds a condition that lets an index serve a test for equality with any of these values. */
function withIndex(dialect: Dialect, value: Sql, type: Column, values: unknown[], test: Sql): Sql {
  if (!dialect.indexed) return test;
  if (values.length === 1) return dialect.indexed(value, type, boundsAt(values[0]), test);
  if (!isTemporal(type)) return test;
  const times = (values as Moment[]).map(({ ms }) => ms).sort((a, b) => a - b);
  return allOf([
    dialect.indexed(value, type, boundsAt({ ms: times[0] }, { ms: Number(times.at(-1)) + 1 }), TRUE),
    test,
  ]);
}

function equalsAny(dialect: Dialect, value: Sql, type: Column, values: unknown[]): Sql {
  const present = values.filter((each) => each !== null);
  const rows = present.map((each) => [encoded(dialect, type, each)]);
  const testBy = (subject: Sql, as: ValueType) =>
    rows.length === 1
      ? sql`${subject} ${dialect.operator("=", as)} ${dialect.bind(rows[0]?.[0], as)}`
      : dialect.among([subject], [as], rows);
  if (rows.length === 0) return values.length ? sql`NULL` : FALSE;
  const exact = dialect.exact(value, type);
  // The index uses the column's own collation, so test with that first, and then exactly.
  const isText = type.hasLooseEquality && type.type === "text";
  const test = withIndex(
    dialect,
    value,
    type,
    present,
    isText ? allOf([testBy(value, type), testBy(exact, { type: "text" })]) : testBy(exact, type),
  );
  return present.length < values.length ? anyOf([test, sql`NULL`]) : test;
}

/** The fields that a filter tests, also those of related records. */
function fieldsIn(filter: Filter): Field[] {
  if (filter.is === "all" || filter.is === "any") return filter.of.flatMap(fieldsIn);
  if (filter.is === "not") return fieldsIn(filter.of);
  if (filter.is !== "related") return [filter.field];
  return [...filter.relation.local, ...filter.relation.remote, ...fieldsIn(filter.where)];
}

function followsRelation(filter: Filter): boolean {
  if (filter.is === "all" || filter.is === "any") return filter.of.some(followsRelation);
  return filter.is === "not" ? followsRelation(filter.of) : filter.is === "related";
}

const conjunctsOf = (filter: Filter): Filter[] => (filter.is === "all" ? filter.of.flatMap(conjunctsOf) : [filter]);

/**
 * The rows that a filter, and tests of the `others`, are about. A computed column can raise an error on a row that is
 * hidden, or on one that is looked at only because of a hidden row. So the tests that cannot fail are applied first,
 * inside an optimization barrier.
 */
export function rowsToTest(
  view: DatabaseView,
  rows: Sql,
  filter: Filter,
  subject: ConditionSubject,
  others: Field[] = [],
): Sql {
  // A computed field is evaluated only where its row's rule holds, which is enough unless other rows are involved.
  const fencesFormulas = followsRelation(filter) || subject.isRelated || view.dialect.needsFences;
  const mayFail = (fields: Field[]) =>
    fields.some((field) => (fencesFormulas ? couldFail(field) : field.column.mayFail));
  if (!mayFail([...fieldsIn(filter), ...others])) return rows;
  const safe = conditionOf(view, every(conjunctsOf(filter).filter((each) => !mayFail(fieldsIn(each)))), subject);
  return sql`(SELECT * FROM ${rows} AS ${identifier(subject.alias)} WHERE ${safe} ${view.dialect.optimizationBarrier})`;
}

function related(view: DatabaseView, relation: Relation, where: Filter, { alias, isSearch }: ConditionSubject): Sql {
  const { dialect } = view;
  const { target, local, remote, many } = relation;
  const usesIn = dialect.prefersInOverExists && (many || (isSearch && !!local[0]?.column.isIndexed));
  const inner = {
    resource: target,
    alias: `${alias}_`,
    isSearch: dialect.prefersInOverExists ? usesIn : isSearch,
    isRelated: true,
  };
  const condition = conditionOf(view, view.tenantFilter ? every([view.tenantFilter(target), where]) : where, inner);
  const rows = view.tenantFilter ? view.rows(target) : rowsToTest(view, view.rows(target), where, inner, remote);
  const from = sql`FROM ${rows} AS ${identifier(inner.alias)}`;
  const here = local.map((each) => view.column(alias, each));
  const there = remote.map((each) => view.column(inner.alias, each));
  if (!usesIn) return sql`EXISTS (SELECT 1 ${from} WHERE ${linkOf(dialect, relation, here, there)} AND ${condition})`;
  // A NULL on either side would make `IN` unknown, but "has a related record" must be false.
  const present = (columns: Sql[]) => allOf(columns.map((column) => sql`${column} IS NOT NULL`));
  const pairs = linkedValues(dialect, relation, here, there);
  const [mine, theirs] = [join(pairs.map((pair) => pair.here)), join(pairs.map((pair) => pair.there))];
  return sql`(${present(here)} AND (${mine}) IN (SELECT ${theirs} ${from} WHERE ${present(there)} AND ${condition}))`;
}

function isIndexed(filter: Filter): boolean {
  if (filter.is === "all") return filter.of.some(isIndexed);
  if (filter.is === "related") return !!filter.relation.local[0]?.column.isIndexed;
  return filter.is === "in" && !!filter.field.column.isIndexed;
}

const hasRelation = (filter: Filter): boolean =>
  filter.is === "related" || (filter.is === "all" && filter.of.some(hasRelation));

/** A planner scans the whole table for an `OR` that has a subquery, but uses an index for each branch of a union. */
function disjunction(view: DatabaseView, branches: Filter[], subject: ConditionSubject): Sql {
  const { resource, alias, isSearch } = subject;
  const hasPlainIdentity = resource.table.identity.every((column) => !column.operatorsIn && !column.isRowValue);
  if (
    view.dialect.indexesDisjunctions ||
    !view.tenantFilter ||
    !isSearch ||
    !hasPlainIdentity ||
    !branches.some(hasRelation) ||
    !branches.every(isIndexed)
  )
    return anyOf(branches.map((each) => conditionOf(view, each, subject)));
  const inner = { ...subject, alias: `${alias}u` };
  const identityIn = (row: string) => join(resource.table.identity.map(({ name }) => identifier(row, name)));
  const branchQuery = (branch: Filter) =>
    sql`SELECT ${identityIn(inner.alias)} FROM ${view.rows(resource)} AS ${identifier(inner.alias)} WHERE ${conditionOf(view, branch, inner)}`;
  // MySQL would run a bare union again for each row.
  return sql`(${identityIn(alias)}) IN (SELECT * FROM (${join(branches.map(branchQuery), " UNION ALL ")}) AS branches)`;
}

/** Turns a filter into SQL. Every value becomes a bound parameter. */
export function conditionOf(view: DatabaseView, filter: Filter, subject: ConditionSubject): Sql {
  const { dialect } = view;
  if (filter.is === "all") return allOf(filter.of.map((each) => conditionOf(view, each, subject)));
  if (filter.is === "any") return disjunction(view, filter.of, subject);
  if (filter.is === "related") return related(view, filter.relation, filter.where, subject);
  if (filter.is === "not") {
    if (filter.of.is === "nil")
      return isNotNull(dialect, view.column(subject.alias, filter.of.field), filter.of.field.column);
    return sql`NOT (${conditionOf(view, filter.of, { ...subject, isSearch: false })})`;
  }
  const [value, type] = [view.column(subject.alias, filter.field), filter.field.column];
  switch (filter.is) {
    case "nil":
      return isNull(dialect, value, type);
    case "in":
      return equalsAny(dialect, value, type, filter.values);
    case "between": {
      const ordered = dialect.comparable(value, type);
      const test = allOf(
        filter.bounds.map((bound) =>
          inOrder(dialect, ordered, bound.sign, dialect.bind(encoded(dialect, type, bound.value), type, true), type),
        ),
      );
      return isTemporal(type) ? (dialect.indexed?.(value, type, filter.bounds, test) ?? test) : test;
    }
    case "contains":
      return dialect.contains?.(value, type, filter.element, encoded(dialect, filter.element, filter.value)) ?? FALSE;
    case "text":
      return dialect.matchText(filter.operator, value, filter.text);
  }
}
