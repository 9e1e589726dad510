// The context and helpers that creates, updates and deletes share.

import type { Fields } from "../../../base/json.js";
import type { Trace } from "../../../catalog/effects.js";
import { EMPTY, type Sql, sql } from "../../../database/sql.js";
import type { Given } from "../given.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Resource } from "../schema/model.js";
import type { Table } from "../schema/tables.js";
import { madeValue } from "../schema/values.js";
import type { Channel } from "../session/channel.js";
import type { RecordInput } from "./input.js";

export type WriteAction = "create" | "update" | "delete";

/** The context of one write or one batch. */
export interface Writing {
  channel: Channel;
  resource: Resource;
  /** Whether these rows may be shown in an approval question, so that all their fields must be read. */
  describes: boolean;
  /** Runs the work in a savepoint, so that if it fails the rest of the write stays. */
  tentatively<T>(work: () => Promise<T>): Promise<T>;
}

/** Performs a write, and returns each item's record if the caller may read it. */
export type Write = (writing: Writing, items: RecordInput[]) => Promise<(Fields | undefined)[]>;

export function tracesOf({ session }: Channel, table: Table, action: WriteAction, columns?: string[]): Trace[] {
  const place = session.database.identity;
  const own = { place, table: table.sqlName, action, columns };
  return table.hasTriggers ? [own, { place, action }] : [own];
}

export const onConflict = ({ table }: Resource): Sql => (table.replacesOnConflict ? sql`OR ABORT` : EMPTY);

/** Each item's value for a field, encoded for storing. */
export function storedValues(dialect: Dialect, field: Field, items: Map<Field, unknown>[]): unknown[] {
  return items.map((values) => {
    const value = values.get(field);
    return value === null || value === undefined ? value : dialect.encode(value, field.column, "store");
  });
}

/** The SQL expression for each item's value of a field. An item that has none gets `otherwise`. */
export function expressionFor(
  { channel, resource }: Writing,
  given: Given,
  field: Field,
  items: Map<Field, unknown>[],
  otherwise: Sql,
  present?: Sql,
): Sql {
  const { dialect } = channel.access;
  const raws = storedValues(dialect, field, items);
  return given.stored(
    field.column,
    raws,
    otherwise,
    (value) => dialect.respell?.(value, field.column, resource.table, present) ?? value,
  );
}

/** Adds the values that Tidelock generates for the fields that the items leave out. */
export function withMadeValues(
  { fields }: Resource,
  on: "onCreate" | "onUpdate",
  items: Map<Field, unknown>[],
): Map<Field, unknown>[] {
  const makers = [...fields.values()].flatMap((field) => (field[on] ? [[field, field[on]] as const] : []));
  const now = new Date();
  if (makers.length === 0) return items;
  return items.map(
    (values) =>
      new Map([...makers.map(([field, maker]) => [field, madeValue(maker, field.column, now)] as const), ...values]),
  );
}

export function fieldsIn(items: Map<Field, unknown>[]): Field[] {
  const fields = new Set<Field>();
  for (const item of items) for (const field of item.keys()) fields.add(field);
  return [...fields];
}
