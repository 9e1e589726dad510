// Updates and deletes: find the row, check the rules on it, change it, and check what that left.

import { CallError } from "../../../base/errors.js";
import { type Fields, stringifyJson } from "../../../base/json.js";
import type { Row } from "../../../database/database.js";
import { identifier, join, sql } from "../../../database/sql.js";
import { Given } from "../given.js";
import { ambiguous, notFound } from "../read/get.js";
import { columnOf, matching } from "../rules/conditions.js";
import { ROW, tableOf } from "../rules/rule-lens.js";
import type { Resource } from "../schema/model.js";
import { decoderOf } from "../schema/values.js";
import { findCascades, observeCascades } from "./cascade.js";
import type { RecordInput } from "./input.js";
import { Inspection, identified } from "./inspection.js";
import { checkParents } from "./parents.js";
import { differs, type Observed, report } from "./report.js";
import { Entangled, fieldsIn, onConflict, storedValues, type Write, type Writing } from "./writing.js";

/** Finds each item's row, and checks the rules on it as it is. */
async function locate(writing: Writing, action: "update" | "delete", items: RecordInput[], look: Inspection) {
  const { channel, resource, describes } = writing;
  const { access, guard } = channel;
  // Only a resource that nobody reads is written blind. A read rule that cannot match this caller hides every row.
  const isBlind = !resource.rules.read && !resource.rules.get;
  const rule = access.findable(resource, isBlind ? action : access.seeing(resource));
  const keys = items.map(({ key }) => key);
  await guard.keys(resource, rule, keys);
  if (keys.some((key) => !channel.session.newRows.has(resource.table, key))) guard.fields(resource);
  const written = fieldsIn(items.map(({ values }) => values));
  const assertPermitted = look.permission(action, written);
  const sight = describes ? look.sight(resource, access.readable(resource), written) : undefined;
  const given = new Given(access.dialect, items.length);
  const place = look.add(given.place);
  const where = sql`${matching(access.dialect, ROW, keys, given)} AND ${access.holds(rule)}`;
  const found = await channel.execute(
    sql`SELECT ${look.selectList} ${given.from(tableOf(resource))} WHERE ${where} LIMIT ${items.length + 1}`,
  );
  const byPlace = new Map(found.map((row) => [Number(place(row)), row]));
  if (byPlace.size < found.length) throw ambiguous(resource);
  return items.map((item, index): Observed & { row: Row } => {
    const row = byPlace.get(index + 1);
    if (!row) throw notFound(access, resource, item.key);
    assertPermitted(row, item.values, `You may not ${action} this ${resource.path}.`);
    return { row, identity: look.identity(row), before: sight?.(row) };
  });
}

function assertChanged(resource: Resource, action: string, changed: number, meant: number): void {
  if (changed > meant) throw ambiguous(resource);
  if (changed === meant) return;
  const why = "A trigger or a row policy of its own stopped that.";
  throw new CallError("forbidden", `The database did not ${action} this ${resource.path}. ${why}`);
}

/** A row that the update has moved out of the caller's sight is shown with what the script gave it. */
function givenOver({ channel }: Writing, before: Fields | undefined, { values }: RecordInput): Fields | undefined {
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
    else if (before && after && differs(before, after, field.name)) generated.add(field.column.name);
  }
}

export const update: Write = async (writing, items) => {
  const { channel, resource, describes } = writing;
  const { access } = channel;
  const { dialect } = access;
  const { table } = resource;
  const located = await locate(writing, "update", items, new Inspection(access, resource));
  const identities = located.map(({ identity }) => identity);
  await checkParents(
    writing,
    items.map(({ key, values }, index) => ({
      given: values,
      values: new Map([...key, ...values]),
      identity: identities[index],
    })),
  );
  const values = items.map((item) => item.values);
  const fields = fieldsIn(values);
  const sets = new Map(
    fields.map((field) => [field.column.name, items.length > 1 ? undefined : storedValues(dialect, field, values)[0]]),
  );
  const cascades = await findCascades(writing, identities, sets);
  if (cascades.length && items.length > 1) throw new Entangled();

  const look = new Inspection(access, resource);
  const assertPermitted = look.permission("update", fields);
  const recordsOf = look.records((items[0] as RecordInput).layout, access.visible(resource));
  const sight = describes ? look.sight(resource, access.readable(resource), fields) : undefined;
  const given = new Given(dialect, items.length);
  const changes = fields.map((field) => {
    const value = given.stored(field.column, storedValues(dialect, field, values), columnOf(ROW, field));
    return sql`${identifier(field.column.name)} = ${value}`;
  });
  const where = identified(table, identities, given);
  const isAnswered = look.isAnsweredByWrite && cascades.length === 0 && (items.length === 1 || table.key.length > 0);
  const returned = await channel.execute(sql`UPDATE ${onConflict(resource)} ${tableOf(resource)} SET ${join(changes)}
    ${given.from()} WHERE ${where} RETURNING ${look.returning(isAnswered)}`);
  assertChanged(resource, "update", returned.length, items.length);
  // A trigger may have given one row another key.
  const present = items.length === 1 ? returned.map(look.identity) : identities;
  const byIdentity = new Map(returned.map((row) => [stringifyJson(look.identity(row)), row]));
  const rows = isAnswered
    ? present.map((each) => byIdentity.get(stringifyJson(each)))
    : await look.find(channel, present);
  for (const [index, item] of items.entries())
    assertPermitted(rows[index], item.values, `You may not change this ${resource.path} to these values.`);
  await observeCascades(writing, cascades);

  const observed = located.map(({ identity, before }, index) => {
    const after = sight && { ...givenOver(writing, before, items[index] as RecordInput), ...sight(rows[index]) };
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
