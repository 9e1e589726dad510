// Checks that the foreign keys which a script sets point at rows that the caller can read.

import { fieldError } from "../../base/errors.js";
import { stringifyJson } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { allOf, anyOf, FALSE, type Sql, sql, TRUE } from "../../database/sql.js";
import { ItemValues, NotBatchableError } from "../item-values.js";
import { columnOf, matching } from "../rules/conditions.js";
import { ROW, tableOf, unfilteredTable } from "../rules/rule-view.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Relation } from "../schema/model.js";
import { byForeignKey } from "../schema/relations.js";
import { castValue, decoderOf, withAnyValue } from "../schema/values.js";
import type { WriteContext } from "./context.js";
import { identified } from "./row-inspector.js";

/** One row that is about to be written. */
export interface Child {
  /** The values that the script gave. */
  given: Map<Field, unknown>;
  /** All the values that the write stores, or that the row is known to hold. */
  values: Map<Field, unknown>;
  /** For an update, the identity of the row. */
  identity?: unknown[];
}

/** Converts a child's value to the type of the parent's field. Undefined if that field cannot hold it. */
function asValueOf(dialect: Dialect, { column: own }: Field, { column }: Field, value: unknown): unknown {
  if (own.type === column.type) return value;
  return castValue(decoderOf(dialect, column)(dialect.encode(value, own, "store")), withAnyValue(column), "compare");
}

/**
 * Whether each of these children points at a row that the caller can read. They all set the same fields of the link.
 */
async function areReadable({ executor, resource }: WriteContext, relations: Relation[], children: [Child, ...Child[]]) {
  const { access, guard } = executor;
  const { dialect } = access;
  const [{ values, identity }] = children;
  const given = new ItemValues(dialect, children.length);
  // The rest of a composite key comes from the existing row. In a new row it would be a default, which is unknown.
  const row = identity && identified(resource.table, [identity], new ItemValues(dialect, 1));
  const asItIs = (field: Field) => sql`(SELECT ${columnOf(ROW, field)} FROM ${tableOf(resource)} WHERE ${row})`;
  const ways: Sql[] = [];
  for (const { local, remote, target } of relations) {
    const pairs = local.map((field, index) => ({ field, other: remote[index] ?? field }));
    const [known, kept] = [
      pairs.filter(({ field }) => values.has(field)),
      pairs.filter(({ field }) => !values.has(field)),
    ];
    const pointsAtItself = ({ values: own }: Child) =>
      pairs.every(({ field, other }) => own.get(field) === own.get(other));
    if (target === resource && !row && children.every(pointsAtItself)) return true;
    if (target.exposed && !remote.every(({ name }) => access.fields(target).has(name))) continue;
    const keys = children.map(
      (child) =>
        new Map(known.map(({ field, other }) => [other, asValueOf(dialect, field, other, child.values.get(field))])),
    );
    if (keys.some((key) => [...key.values()].includes(undefined))) continue;
    if (target.exposed)
      await guard.keys(target, access.findable(target, "read", remote), kept.length ? [undefined] : keys);
    const theirs = (field: Field) => (target.exposed ? access : access.rules).column("parent", field);
    const rest = kept.map(({ field, other }) =>
      row ? sql`${theirs(other)} ${dialect.operator("=", other.column)} ${asItIs(field)}` : FALSE,
    );
    const parents = target.exposed ? access.rows(target) : unfilteredTable(target);
    ways.push(
      sql`EXISTS (SELECT 1 FROM ${parents} AS parent WHERE ${allOf([matching(dialect, theirs, keys, given), ...rest])})`,
    );
  }
  // A foreign key with a null in it points at nothing, and is valid.
  for (const field of (relations[0]?.local ?? []).filter((each) => !values.has(each)))
    ways.push(row ? sql`${asItIs(field)} IS NULL` : field.column.hasDefault ? FALSE : TRUE);
  const found = await executor.execute(sql`SELECT 1 AS c0 ${given.from()} WHERE ${anyOf(ways)}`);
  return found.length === children.length;
}

/**
 * A foreign key that the script sets must point at a row that the caller can read. A hidden row looks like a missing
 * one.
 */
export async function checkParents(writeContext: WriteContext, children: Child[]): Promise<void> {
  for (const relations of byForeignKey(writeContext.resource, "one")) {
    const [{ local, foreignKey }] = relations;
    // Under `session` the role may be unable to read a table that is not served, so leave its key to the database.
    if (
      writeContext.executor.sessionSettings &&
      !foreignKey.isDeclared &&
      !relations.some(({ target }) => target.exposed)
    )
      continue;
    const pointing = children.filter(
      ({ given, values }) =>
        local.some((field) => given.has(field)) && local.every((field) => values.get(field) !== null),
    );
    if (children.length > 1 && pointing.some(({ values }) => !local.every((field) => values.has(field))))
      throw new NotBatchableError();
    const distinct = new Map(
      pointing.map((child) => [stringifyJson(local.map((field) => child.values.get(field))), child]),
    );
    const [first, ...others] = distinct.values();
    if (!first || (await areReadable(writeContext, relations, [first, ...others]))) continue;
    const names = local.filter((field) => first.given.has(field)).map((field) => field.name);
    const what =
      relations.find(({ target }) => writeContext.executor.access.may(target, "read"))?.target.path ?? "record";
    const message = `${names.map(quote).join(" and ")} must point at a ${what} that exists and that you can read.`;
    throw fieldError("invalid_input", message, ...names);
  }
}
