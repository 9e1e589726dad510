// Updates and deletes: find the row, check the rules on it, change it, and check the rules on the result.

import { CallError, rejectProblems } from "../../base/errors.js";
import { type Fields, ownValue, stringifyJson } from "../../base/json.js";
import { stringifyStoredJson } from "../../base/stored-json.js";
import type { Row } from "../../database/database.js";
import { type Sql, sql } from "../../database/sql.js";
import { ItemValues, NotBatchableError } from "../item-values.js";
import { ambiguous, notFound } from "../read/get.js";
import { defaultFields } from "../read/parse-fields.js";
import { matching } from "../rules/conditions.js";
import { rowColumn, tableOf } from "../rules/rule-view.js";
import type { Field, Resource } from "../schema/model.js";
import type { Column } from "../schema/tables.js";
import { decoderOf } from "../schema/values.js";
import { findCascades, observeCascades } from "./cascade.js";
import {
  expressionFor,
  fieldsIn,
  storedRows,
  storedValues,
  type Write,
  type WriteContext,
  withGeneratedValues,
} from "./context.js";
import type { RecordInput } from "./input.js";
import { computedProblem } from "./input.js";
import { checkParents } from "./parents.js";
import { differs, type Observed, report } from "./report.js";
import { amongIdentities, identified, RowInspector } from "./row-inspector.js";

/**
 * The values that differ from the row's current ones. The other columns are not rewritten, so their bytes stay the
 * same.
 */
function changesOf({ values, uncast, invalidValues }: RecordInput, before: Fields = {}): Map<Field, unknown> {
  const isKept = (field: Field) => {
    const [given, present] = [uncast.get(field), ownValue(before, field.name)];
    return given !== null && present !== undefined && stringifyStoredJson(given) === stringifyStoredJson(present);
  };
  const changes = new Map([...values].filter(([field]) => !isKept(field)));
  rejectProblems([...invalidValues].filter(([field]) => changes.has(field)).map(([, problem]) => problem));
  return changes;
}

/** Finds each item's row, and checks the rules on its current values. */
async function locate(
  writeContext: WriteContext,
  action: "update" | "delete",
  items: RecordInput[],
  inspector: RowInspector,
) {
  const { executor, resource, needsFullRows } = writeContext;
  const { access, guard } = executor;
  // A resource with no read rule at all can be written without being visible. Otherwise the row must be visible.
  const isBlind = !resource.rules.read && !resource.rules.get;
  const rule = access.findable(resource, isBlind ? action : access.visibilityAction(resource));
  const keys = items.map(({ key }) => key);
  await guard.keys(resource, rule, keys);
  if (keys.some((key) => !executor.unitOfWork.newRows.has(resource.table, key))) guard.fields(resource);
  const written = fieldsIn(items.map(({ values }) => values));
  const assertPermitted = inspector.permission(action, written);
  const isGated = inspector.needsApproval(access.gated(resource, action));
  const shown = needsFullRows ? [...defaultFields(access, resource), ...written] : written;
  const preview = shown.length ? inspector.preview(resource, access.readable(resource), shown) : undefined;
  const computed = fieldsIn(items.map((item) => item.computed));
  const computedOf = computed.length ? inspector.masked(computed, access.readable(resource)) : undefined;
  const given = new ItemValues(access.dialect, items.length);
  const position = inspector.add(given.position);
  const where = sql`${matching(access.dialect, rowColumn, keys, given)} AND ${access.conditionFor(resource, rule)}`;
  const found = await executor.execute(
    sql`SELECT ${inspector.selectList} ${given.from(tableOf(resource))} WHERE ${where} LIMIT ${items.length + 1}`,
  );
  const byPosition = new Map(found.map((row) => [Number(position(row)), row]));
  if (byPosition.size < found.length) throw ambiguous(resource);
  return items.map((item, index): Observed & { row: Row; changes: Map<Field, unknown> } => {
    const row = byPosition.get(index + 1);
    const before = preview?.(row);
    const changes = changesOf(item, before);
    if (!row) throw notFound(access, resource, item.key);
    assertPermitted(row, item.values, `You may not ${action} this ${resource.path}.`);
    const isChanged = ([{ name }, value]: [Field, unknown]) =>
      stringifyStoredJson(value) !== stringifyStoredJson(computedOf?.(row)[name]);
    rejectProblems([...item.computed].filter(isChanged).map(([field]) => computedProblem(field)));
    return { row, identity: inspector.identity(row), before, changes, isGated: isGated(row) };
  });
}

/** Keeps other writers from the rows until the transaction ends, if the write itself would not notice their changes. */
async function lock({ executor, resource, writeDialect }: WriteContext, identities: unknown[][]): Promise<void> {
  if (!writeDialect.lockUnchanged) return;
  const where = amongIdentities(executor.access.dialect, resource.table, identities);
  const from = sql`${tableOf(resource)} WHERE ${where}`;
  await writeDialect.lockUnchanged(resource.table, from, "exclusive", executor.execute);
}

function assertChanged(resource: Resource, action: string, changed: number, meant: number): void {
  if (changed > meant) throw ambiguous(resource);
  if (changed === meant) return;
  const why = "A trigger or a row policy of its own stopped that.";
  throw new CallError("forbidden", `The database did not ${action} this ${resource.path}. ${why}`);
}

/** If the update has hidden the row from the caller, show the old row with the script's values applied. */
function withGivenValues(
  { executor }: WriteContext,
  before: Fields | undefined,
  values: Map<Field, unknown>,
): Fields | undefined {
  const { dialect } = executor.access;
  const shown = [...values].map(([field]) => [
    field.name,
    decoderOf(dialect, field.column)(storedValues(dialect, field, [values])[0]),
  ]);
  return before && { ...before, ...Object.fromEntries(shown) };
}

function noteGenerated(
  { executor, resource }: WriteContext,
  { identity, before, after }: Observed,
  { values }: RecordInput,
) {
  const generated = executor.unitOfWork.newRows.generatedIn(resource.table, identity);
  for (const field of resource.fields.values()) {
    if (values.has(field)) generated.delete(field.column.name);
    else if (field.onUpdate || (before && after && differs(before, after, field.name)))
      generated.add(field.column.name);
  }
}

export const update: Write = async (writeContext, items) => {
  const { executor, resource, needsFullRows } = writeContext;
  const { access } = executor;
  const { dialect } = access;
  const { table } = resource;
  const located = await locate(writeContext, "update", items, new RowInspector(access, resource));
  const identities = located.map(({ identity }) => identity);
  const children = items.map(({ key, values, invalidValues }, index) => {
    const given = new Map([...values].filter(([field]) => !invalidValues.has(field)));
    return { given, values: new Map([...key, ...given]), identity: identities[index] };
  });
  await checkParents(writeContext, children);
  const fields = fieldsIn(items.map((item) => item.values));
  const values = withGeneratedValues(
    resource,
    "onUpdate",
    located.map(({ changes }) => changes),
  );
  const sets = new Map(
    fieldsIn(values).map((field) => [
      field.column.name,
      items.length > 1 ? undefined : storedValues(dialect, field, values)[0],
    ]),
  );
  await lock(writeContext, identities);
  const cascades = await findCascades(writeContext, identities, sets);
  if (cascades.length && items.length > 1) throw new NotBatchableError();

  const inspector = new RowInspector(access, resource);
  const assertPermitted = inspector.permission("update", fields);
  const isGatedAfter = inspector.needsApproval(access.gated(resource, "update"));
  const recordsOf = inspector.records((items[0] as RecordInput).layout, access.returnableByWrite(resource));
  const preview = needsFullRows
    ? inspector.preview(resource, access.readable(resource), [...defaultFields(access, resource), ...fields])
    : undefined;
  const given = new ItemValues(dialect, items.length);
  const written = [...new Set([...fields, ...fieldsIn(values)])];
  const changes = written.map((field): [Column, Sql] => [
    field.column,
    expressionFor(writeContext, given, field, values, rowColumn(field), rowColumn(field)),
  ]);
  const where = identified(table, identities, given);
  const isAnswered = inspector.fitsInReturning && cascades.length === 0 && (items.length === 1 || table.key.length > 0);
  const returned = await writeContext.writeDialect.update(
    {
      table,
      target: tableOf(resource),
      items: given,
      values: changes,
      rawRows: storedRows(dialect, written, values),
      where,
      identities,
      returning: inspector.returning(isAnswered),
    },
    executor.execute,
  );
  assertChanged(resource, "update", returned.length, items.length);
  // A trigger may have changed the row's key.
  const present = items.length === 1 ? returned.map(inspector.identity) : identities;
  const byIdentity = new Map(returned.map((row) => [stringifyJson(inspector.identity(row)), row]));
  const rows = isAnswered
    ? present.map((each) => byIdentity.get(stringifyJson(each)))
    : await inspector.find(executor, present);
  for (const [index, item] of items.entries())
    assertPermitted(rows[index], item.values, `You may not change this ${resource.path} to these values.`);
  await observeCascades(writeContext, cascades);

  const observed = located.map(({ identity, before, changes: changed, isGated }, index) => {
    const after = preview && { ...withGivenValues(writeContext, before, changed), ...preview(rows[index]) };
    return { identity, before, after, isGated: isGated || isGatedAfter(rows[index]) };
  });
  report(writeContext, "update", items, observed, cascades);
  if (needsFullRows)
    for (const [index, row] of observed.entries()) noteGenerated(writeContext, row, items[index] as RecordInput);
  if (items.some(({ key }) => !executor.unitOfWork.newRows.has(table, key))) executor.guard.fields(resource);
  return recordsOf(rows, executor);
};

export const remove: Write = async (writeContext, items) => {
  const { executor, resource } = writeContext;
  const { access } = executor;
  const inspector = new RowInspector(access, resource);
  const recordsOf = inspector.records((items[0] as RecordInput).layout, access.returnableByWrite(resource));
  const located = await locate(writeContext, "delete", items, inspector);
  const records = await recordsOf(
    located.map(({ row }) => row),
    executor,
  );
  const identities = located.map(({ identity }) => identity);
  await lock(writeContext, identities);
  const cascades = await findCascades(writeContext, identities);
  if (cascades.length && items.length > 1) throw new NotBatchableError();
  const where = amongIdentities(access.dialect, resource.table, identities);
  const deleted = await writeContext.writeDialect.delete(tableOf(resource), where, executor.execute);
  assertChanged(resource, "delete", deleted, items.length);
  await observeCascades(writeContext, cascades);
  report(writeContext, "delete", items, located, cascades);
  return records;
};
