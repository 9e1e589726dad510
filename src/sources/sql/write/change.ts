// Updates and deletes: find the row, check the rules on it, change it, and check the rules on the result.

import { CallError, rejectProblems } from "../../../base/errors.js";
import { type Fields, own, stringifyJson } from "../../../base/json.js";
import { stringifyStoredJson } from "../../../base/stored-json.js";
import type { Row } from "../../../database/database.js";
import { identifier, join, sql } from "../../../database/sql.js";
import { Entangled, Given } from "../given.js";
import { ambiguous, notFound } from "../read/get.js";
import { defaultFields } from "../read/parse-fields.js";
import { matching } from "../rules/conditions.js";
import { bare, ROW, tableOf } from "../rules/rule-lens.js";
import type { Field, Resource } from "../schema/model.js";
import { decoderOf } from "../schema/values.js";
import { findCascades, observeCascades } from "./cascade.js";
import type { RecordInput } from "./input.js";
import { Inspection, identified } from "./inspection.js";
import { checkParents } from "./parents.js";
import { differs, type Observed, report } from "./report.js";
import {
  expressionFor,
  fieldsIn,
  onConflict,
  storedValues,
  type Write,
  type Writing,
  withMadeValues,
} from "./writing.js";

/**
 * The values that differ from the row's current ones. The other columns are not rewritten, so their bytes stay the
 * same.
 */
function changesOf({ values, uncast, unfit }: RecordInput, before: Fields = {}): Map<Field, unknown> {
  const isKept = (field: Field) => {
    const [given, present] = [uncast.get(field), own(before, field.name)];
    return given !== null && present !== undefined && stringifyStoredJson(given) === stringifyStoredJson(present);
  };
  const changes = new Map([...values].filter(([field]) => !isKept(field)));
  rejectProblems([...unfit].filter(([field]) => changes.has(field)).map(([, problem]) => problem));
  return changes;
}

/** Finds each item's row, and checks the rules on its current values. */
async function locate(writing: Writing, action: "update" | "delete", items: RecordInput[], look: Inspection) {
  const { channel, resource, describes } = writing;
  const { access, guard } = channel;
  // A resource with no read rule at all can be written without being visible. Otherwise the row must be visible.
  const isBlind = !resource.rules.read && !resource.rules.get;
  const rule = access.findable(resource, isBlind ? action : access.seeing(resource));
  const keys = items.map(({ key }) => key);
  await guard.keys(resource, rule, keys);
  if (keys.some((key) => !channel.session.newRows.has(resource.table, key))) guard.fields(resource);
  const written = fieldsIn(items.map(({ values }) => values));
  const assertPermitted = look.permission(action, written);
  const shown = describes ? [...defaultFields(access, resource), ...written] : written;
  const sight = shown.length ? look.sight(resource, access.readable(resource), shown) : undefined;
  const given = new Given(access.dialect, items.length);
  const place = look.add(given.place);
  const where = sql`${matching(access.dialect, bare, keys, given)} AND ${access.holds(resource, rule)}`;
  const found = await channel.execute(
    sql`SELECT ${look.selectList} ${given.from(tableOf(resource))} WHERE ${where} LIMIT ${items.length + 1}`,
  );
  const byPlace = new Map(found.map((row) => [Number(place(row)), row]));
  if (byPlace.size < found.length) throw ambiguous(resource);
  return items.map((item, index): Observed & { row: Row; changes: Map<Field, unknown> } => {
    const row = byPlace.get(index + 1);
    const before = sight?.(row);
    const changes = changesOf(item, before);
    if (!row) throw notFound(access, resource, item.key);
    assertPermitted(row, item.values, `You may not ${action} this ${resource.path}.`);
    return { row, identity: look.identity(row), before, changes };
  });
}

function assertChanged(resource: Resource, action: string, changed: number, meant: number): void {
  if (changed > meant) throw ambiguous(resource);
  if (changed === meant) return;
  const why = "A trigger or a row policy of its own stopped that.";
  throw new CallError("forbidden", `The database did not ${action} this ${resource.path}. ${why}`);
}

/** If the update has hidden the row from the caller, show the old row with the script's values applied. */
function givenOver({ channel }: Writing, before: Fields | undefined, values: Map<Field, unknown>): Fields | undefined {
  const { dialect } = channel.access;
  const shown = [...values].map(([field]) => [
    field.name,
    decoderOf(dialect, field.column)(storedValues(dialect, field, [values])[0]),
  ]);
  return before && { ...before, ...Object.fromEntries(shown) };
}

function noteGenerated({ channel, resource }: Writing, { identity, before, after }: Observed, { values }: RecordInput) {
  const generated = channel.session.newRows.generatedIn(resource.table, identity);
  for (const field of resource.fields.values()) {
    if (values.has(field)) generated.delete(field.column.name);
    else if (field.onUpdate || (before && after && differs(before, after, field.name)))
      generated.add(field.column.name);
  }
}

export const update: Write = async (writing, items) => {
  const { channel, resource, describes } = writing;
  const { access } = channel;
  const { dialect } = access;
  const { table } = resource;
  const located = await locate(writing, "update", items, new Inspection(access, resource));
  const identities = located.map(({ identity }) => identity);
  const children = items.map(({ key, values, unfit }, index) => {
    const given = new Map([...values].filter(([field]) => !unfit.has(field)));
    return { given, values: new Map([...key, ...given]), identity: identities[index] };
  });
  await checkParents(writing, children);
  const fields = fieldsIn(items.map((item) => item.values));
  const values = withMadeValues(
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
  const cascades = await findCascades(writing, identities, sets);
  if (cascades.length && items.length > 1) throw new Entangled();

  const look = new Inspection(access, resource);
  const assertPermitted = look.permission("update", fields);
  const recordsOf = look.records((items[0] as RecordInput).layout, access.visible(resource));
  const sight = describes
    ? look.sight(resource, access.readable(resource), [...defaultFields(access, resource), ...fields])
    : undefined;
  const given = new Given(dialect, items.length);
  const changes = [...new Set([...fields, ...fieldsIn(values)])].map((field) => {
    const value = expressionFor(writing, given, field, values, bare(field), bare(field));
    return sql`${identifier(field.column.name)} = ${value}`;
  });
  const where = identified(table, identities, given);
  const isAnswered = look.isAnsweredByWrite && cascades.length === 0 && (items.length === 1 || table.key.length > 0);
  const returned = await channel.execute(sql`UPDATE ${onConflict(resource)} ${tableOf(resource)} SET ${join(changes)}
    ${given.from()} WHERE ${where} RETURNING ${look.returning(isAnswered)}`);
  assertChanged(resource, "update", returned.length, items.length);
  // A trigger may have changed the row's key.
  const present = items.length === 1 ? returned.map(look.identity) : identities;
  const byIdentity = new Map(returned.map((row) => [stringifyJson(look.identity(row)), row]));
  const rows = isAnswered
    ? present.map((each) => byIdentity.get(stringifyJson(each)))
    : await look.find(channel, present);
  for (const [index, item] of items.entries())
    assertPermitted(rows[index], item.values, `You may not change this ${resource.path} to these values.`);
  await observeCascades(writing, cascades);

  const observed = located.map(({ identity, before, changes: changed }, index) => {
    const after = sight && { ...givenOver(writing, before, changed), ...sight(rows[index]) };
    return { identity, before, after };
  });
  report(writing, "update", items, observed, cascades);
  if (describes)
    for (const [index, row] of observed.entries()) noteGenerated(writing, row, items[index] as RecordInput);
  if (items.some(({ key }) => !channel.session.newRows.has(table, key))) channel.guard.fields(resource);
  return recordsOf(rows, channel);
};

export const remove: Write = async (writing, items) => {
  const { channel, resource } = writing;
  const { access } = channel;
  const look = new Inspection(access, resource);
  const recordsOf = look.records((items[0] as RecordInput).layout, access.visible(resource));
  const located = await locate(writing, "delete", items, look);
  const records = await recordsOf(
    located.map(({ row }) => row),
    channel,
  );
  const identities = located.map(({ identity }) => identity);
  const cascades = await findCascades(writing, identities);
  if (cascades.length && items.length > 1) throw new Entangled();
  const { identity } = resource.table;
  const where =
    items.length === 1
      ? identified(resource.table, identities, new Given(access.dialect, 1))
      : access.dialect.among(
          identity.map(({ name }) => identifier(ROW, name)),
          identity,
          identities,
        );
  const returned = await channel.execute(sql`DELETE FROM ${tableOf(resource)} WHERE ${where} RETURNING 1 AS c0`);
  assertChanged(resource, "delete", returned.length, items.length);
  await observeCascades(writing, cascades);
  report(writing, "delete", items, located, cascades);
  return records;
};
