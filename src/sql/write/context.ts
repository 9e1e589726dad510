// The context and helpers that creates, updates and deletes share.

import type { Fields } from "../../base/json.js";
import type { WriteSetEntry } from "../../catalog/effects.js";
import type { Sql } from "../../database/sql.js";
import type { ItemValues } from "../item-values.js";
import type { Dialect } from "../schema/dialect.js";
import type { Field, Resource } from "../schema/model.js";
import type { Table } from "../schema/tables.js";
import { generateValue } from "../schema/values.js";
import type { StatementExecutor } from "../transaction/executor.js";
import type { WriteDialect } from "./dialect.js";
import type { RecordInput } from "./input.js";

export type WriteAction = "create" | "update" | "delete";

/** The context of one write or one batch. */
export interface WriteContext {
  executor: StatementExecutor;
  resource: Resource;
  writeDialect: WriteDialect;
  /** Whether these rows may be shown in an approval question, so that all their fields must be read. */
  needsFullRows: boolean;
  /** Runs the work in a savepoint, so that if it fails the rest of the write stays. */
  inSavepoint<T>(work: () => Promise<T>): Promise<T>;
}

/** Performs a write, and returns each item's record if the caller may read it. */
export type Write = (writeContext: WriteContext, items: RecordInput[]) => Promise<(Fields | undefined)[]>;

export function writeSetOf(
  { unitOfWork }: StatementExecutor,
  table: Table,
  action: WriteAction,
  columns?: string[],
): WriteSetEntry[] {
  const databaseId = unitOfWork.database.id;
  const own = { databaseId, table: table.sqlName, action, columns };
  return table.hasTriggers ? [own, { databaseId, action }] : [own];
}

/** Each item's value for a field, encoded for storing. */
export function storedValues(dialect: Dialect, field: Field, items: Map<Field, unknown>[]): unknown[] {
  return items.map((values) => {
    const value = values.get(field);
    return value === null || value === undefined ? value : dialect.encode(value, field.column, "store");
  });
}

/** The same for several fields, as a row for each item. */
export function storedRows(dialect: Dialect, fields: Field[], items: Map<Field, unknown>[]): unknown[][] {
  const columns = fields.map((field) => storedValues(dialect, field, items));
  return items.map((_, index) => columns.map((column) => column[index]));
}

/** The SQL expression for each item's value of a field. An item that has none gets `otherwise`. */
export function expressionFor(
  { executor, resource }: WriteContext,
  given: ItemValues,
  field: Field,
  items: Map<Field, unknown>[],
  otherwise: Sql,
  present?: Sql,
): Sql {
  const { dialect } = executor.access;
  const raws = storedValues(dialect, field, items);
  return given.stored(
    field.column,
    raws,
    otherwise,
    (value) => dialect.formatForStoring?.(value, field.column, resource.table, present) ?? value,
  );
}

/** Adds the values that Tidelock generates for the fields that the items leave out. */
export function withGeneratedValues(
  { fields }: Resource,
  on: "onCreate" | "onUpdate",
  items: Map<Field, unknown>[],
): Map<Field, unknown>[] {
  const generators = [...fields.values()].flatMap((field) => (field[on] ? [[field, field[on]] as const] : []));
  const now = new Date();
  if (generators.length === 0) return items;
  return items.map(
    (values) =>
      new Map([
        ...generators.map(([field, generator]) => [field, generateValue(generator, field.column, now)] as const),
        ...values,
      ]),
  );
}

export function fieldsIn(items: Map<Field, unknown>[]): Field[] {
  const fields = new Set<Field>();
  for (const item of items) for (const field of item.keys()) fields.add(field);
  return [...fields];
}
