import type { Fields } from "../../../base/json.js";
import type { Trace } from "../../../catalog/effects.js";
import { EMPTY, type Sql, sql } from "../../../database/sql.js";
import type { Field, Resource } from "../schema/model.js";
import type { Dialect, Table } from "../schema/tables.js";
import type { Channel } from "../session/channel.js";
import type { RecordInput } from "./input.js";

export type WriteAction = "create" | "update" | "delete";

/** What the statements of one write, or of one batch, work with. */
export interface Writing {
  channel: Channel;
  resource: Resource;
  /** Whether a person may come to be shown these rows, so that they must be read whole. */
  describes: boolean;
  /** Undoes the work if it fails, and leaves the rest of the write standing. */
  tentatively<T>(work: () => Promise<T>): Promise<T>;
}

/** Gives the record of each item, where its caller may read it. */
export type Write = (writing: Writing, items: RecordInput[]) => Promise<(Fields | undefined)[]>;

/** The items of a batch could bear on each other, so they must be written one by one. */
export class Entangled extends Error {}

export function tracesOf({ session }: Channel, table: Table, action: WriteAction, columns?: string[]): Trace[] {
  const place = session.database.identity;
  const own = { place, table: table.sqlName, action, columns };
  return table.hasTriggers ? [own, { place, action }] : [own];
}

export const onConflict = ({ table }: Resource): Sql => (table.replacesOnConflict ? sql`OR ABORT` : EMPTY);

/** Each item's value for a field, to store. */
export function storedValues(dialect: Dialect, field: Field, items: Map<Field, unknown>[]): unknown[] {
  return items.map((values) => {
    const value = values.get(field);
    return value === null || value === undefined ? value : dialect.encode(value, field.column, "store");
  });
}

export const fieldsIn = (items: Map<Field, unknown>[]): Field[] => [
  ...new Set(items.flatMap((each) => [...each.keys()])),
];
