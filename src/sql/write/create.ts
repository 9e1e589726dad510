// Creates rows: checks their parents, inserts them, and checks the rules on the result.

import { CallError } from "../../base/errors.js";
import { type Fields, ownValue, setOwn } from "../../base/json.js";
import type { WriteSetEntry } from "../../catalog/effects.js";
import { overlaps } from "../../catalog/effects.js";
import { DatabaseError, type Row } from "../../database/database.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import { ItemValues, NotBatchableError } from "../item-values.js";
import { defaultFields } from "../read/parse-fields.js";
import { matching } from "../rules/conditions.js";
import { rowColumn, tableOf } from "../rules/rule-view.js";
import type { Field } from "../schema/model.js";
import type { Column } from "../schema/tables.js";
import { castValue, decoderOf } from "../schema/values.js";
import { expressionFor, fieldsIn, storedRows, type Write, type WriteContext, withGeneratedValues } from "./context.js";
import type { InsertStatement } from "./dialect.js";
import type { RecordInput } from "./input.js";
import { checkParents } from "./parents.js";
import { report } from "./report.js";
import { RowInspector } from "./row-inspector.js";

type Values = Map<Field, unknown>;

const keyIn = ({ resource }: WriteContext, values: Values): Values | undefined =>
  resource.key.length && resource.key.every((field) => values.get(field) !== undefined)
    ? new Map(resource.key.map((field) => [field, values.get(field)]))
    : undefined;

function rowsWithKeys(
  { executor, resource }: WriteContext,
  keys: Values[],
  selected: (given: ItemValues) => Sql,
): Promise<Row[]> {
  const given = new ItemValues(executor.access.dialect, keys.length);
  const where = matching(executor.access.dialect, rowColumn, keys, given);
  return executor.execute(sql`SELECT ${selected(given)} ${given.from(tableOf(resource))} WHERE ${where}`);
}

/**
 * Reuses the values that were generated for each row in an earlier attempt, since an external system may have them. A
 * key is reused only if it is still free.
 */
async function withEarlierValues(writeContext: WriteContext, rows: Values[]): Promise<Values[]> {
  const { executor, resource } = writeContext;
  const pinned = rows.map((values, index) => {
    const earlier = executor.context.generated.fromEarlierAttempt(resource.path, index);
    if (!earlier) return values;
    const casts = Object.entries(earlier).flatMap(([name, value]): [Field, unknown][] => {
      const field = resource.fields.get(name);
      const cast = field && !values.has(field) ? castValue(value, field.column, "store") : undefined;
      return field && cast !== undefined ? [[field, cast]] : [];
    });
    return casts.length ? new Map([...values, ...casts]) : values;
  });
  const claims = pinned.flatMap((values, index) => {
    const key = values !== rows[index] && keyIn(writeContext, values);
    return key ? [{ key, values, given: rows[index] }] : [];
  });
  const taken = claims.length
    ? await rowsWithKeys(
        writeContext,
        claims.map(({ key }) => key),
        ({ position }) => sql`${position} AS c0`,
      )
    : [];
  for (const [position] of taken) {
    const { values, given } = claims[Number(position) - 1] ?? {};
    for (const field of resource.key) if (!given?.has(field)) values?.delete(field);
  }
  return pinned;
}

/** An insert that violated a unique key. */
export class DuplicateKeyError extends DatabaseError {
  constructor(
    { message, details }: DatabaseError,
    readonly statement: InsertStatement,
  ) {
    super("unique", message, details);
  }
}

/** A script that found no row and then hits its unique key has lost a race. This throws the conflict that retries it. */
export async function assertNotRaced(
  writeContext: WriteContext,
  duplicate: DuplicateKeyError,
  change: WriteSetEntry,
): Promise<void> {
  const { executor, resource, writeDialect, inSavepoint } = writeContext;
  const { context, unitOfWork } = executor;
  context.assertCurrent(unitOfWork.outdatedReads, change, resource.path);
  // The other row may also have been committed after the snapshot against which the reads were validated.
  if (!unitOfWork.snapshotReads.some(({ readSet }) => overlaps(readSet, change))) return;
  await inSavepoint(async () => {
    await writeDialect.assertDuplicateIsInSnapshot?.(duplicate.statement, duplicate, executor.execute);
    throw duplicate;
  }).catch((error: unknown) => {
    if (error instanceof DatabaseError && error.kind === "serialization_failure") throw error;
  });
}

function insert(writeContext: WriteContext, rows: Values[], returning: Sql): Promise<Row[]> {
  const { executor, resource, writeDialect } = writeContext;
  const items = new ItemValues(executor.access.dialect, rows.length);
  const fields = fieldsIn(rows);
  if (rows.some(({ size }) => size < fields.length) || (rows.length > 1 && fields.length === 0))
    throw new NotBatchableError();
  const values = fields.map((field): [Column, Sql] => [
    field.column,
    expressionFor(writeContext, items, field, rows, sql`NULL`),
  ]);
  const rawRows = storedRows(executor.access.dialect, fields, rows);
  const statement = { table: resource.table, target: tableOf(resource), items, values, rawRows, returning };
  return writeDialect.insert(statement, executor.execute).catch((error: unknown) => {
    throw error instanceof DatabaseError && error.kind === "unique" ? new DuplicateKeyError(error, statement) : error;
  });
}

class NothingReturned extends Error {}

async function insertPlainly(
  writeContext: WriteContext,
  rows: Values[],
  inspector: RowInspector,
): Promise<(Row | undefined)[]> {
  const { fitsInReturning } = inspector;
  const returned = await insert(writeContext, rows, inspector.returning(fitsInReturning));
  if (returned.length !== rows.length) throw new NothingReturned();
  return fitsInReturning ? returned : inspector.find(writeContext.executor, returned.map(inspector.identity));
}

/**
 * For an insert that returns no row: a trigger skipped or redirected it, or a policy allows inserting but not reading
 * it. Inserting again with a known key tells these cases apart.
 */
async function insertByKey(
  writeContext: WriteContext,
  given: Values,
  inspector: RowInspector,
): Promise<Row | undefined> {
  const { executor, resource } = writeContext;
  const { dialect } = executor.access;
  const values = new Map(given);
  for (const field of resource.table.hasTriggers ? resource.key : []) {
    const { column } = field;
    if (values.has(field) || !column.defaultSql) continue;
    const [[made] = []] = await executor.execute(
      sql`SELECT ${dialect.output(raw(`(${column.defaultSql})`), column)} AS c0`,
    );
    values.set(field, castValue(decoderOf(dialect, column)(made), column, "store"));
  }
  const key = keyIn(writeContext, values);
  const find = async () => (key ? (await rowsWithKeys(writeContext, [key], () => inspector.selectList))[0] : undefined);
  const wasThere = await find();
  const isInserted = (await insert(writeContext, [values], sql`1 AS c0`)).length === 1;
  const row = wasThere ? undefined : await find();
  if (isInserted || row) return row;
  throw new CallError(
    "invalid_input",
    `The database did not accept this ${resource.path}. A trigger of its own stopped that.`,
  );
}

async function insertAll(
  writeContext: WriteContext,
  rows: Values[],
  inspector: RowInspector,
): Promise<(Row | undefined)[]> {
  const { hasTriggers, hasPolicies } = writeContext.resource.table;
  if (!hasTriggers && !hasPolicies) return insertPlainly(writeContext, rows, inspector);
  return writeContext
    .inSavepoint(() => insertPlainly(writeContext, rows, inspector))
    .catch(async (error: unknown) => {
      const isUnreadable = hasPolicies && error instanceof DatabaseError && error.kind === "denied";
      if (!isUnreadable && !(error instanceof NothingReturned)) throw error;
      return [await insertByKey(writeContext, rows[0] as Values, inspector)];
    });
}

/**
 * Returns a function that records a new row: the keys that can find it, and the columns that the database generated.
 */
function newRowRecorder({ executor, resource }: WriteContext, inspector: RowInspector) {
  const { access, unitOfWork } = executor;
  const pointedAt = [...resource.relations.values()].filter(({ many }) => many).map(({ local }) => local);
  const keys = [resource.key, ...pointedAt].map((fields) => ({ fields, values: inspector.decoded(fields) }));
  return (row: Row | undefined, given: Values) => {
    for (const { fields, values } of row ? keys : []) {
      const found = values(row);
      unitOfWork.newRows.add(
        resource.table,
        new Map(fields.map((field) => [field, castValue(ownValue(found, field.name), field.column, "store")])),
      );
    }
    const generated = unitOfWork.newRows.generatedIn(resource.table, inspector.identity(row));
    for (const field of access.rules.fields(resource).values()) if (!given.has(field)) generated.add(field.column.name);
  };
}

export const create: Write = async (writeContext, items) => {
  const { executor, resource, needsFullRows } = writeContext;
  const { access, context } = executor;
  const withPresets = items.map(({ values, presets }) => (presets.size ? new Map([...values, ...presets]) : values));
  await checkParents(
    writeContext,
    items.map((item, index) => ({ given: item.values, values: withPresets[index] as Values })),
  );
  const fields = fieldsIn(items.map(({ values }) => values));
  const inspector = new RowInspector(access, resource);
  const assertPermitted = inspector.permission("create", fields);
  const isGated = inspector.needsApproval(access.gated(resource, "create"));
  const recordsOf = inspector.records((items[0] as RecordInput).layout, access.returnableByWrite(resource));
  const preview = needsFullRows
    ? inspector.preview(resource, access.readable(resource), [...defaultFields(access, resource), ...fields])
    : undefined;
  const note = needsFullRows ? newRowRecorder(writeContext, inspector) : undefined;
  const keyOf = inspector.decoded(resource.key);
  // An action cannot run again, so it needs every value that it could read, whichever `fields` it asked for.
  const isForAction = !!context.origin.action;
  const defaulted = [...resource.fields.values()].filter(
    (field) =>
      (field.column.defaultSql || field.onCreate || (isForAction && resource.table.hasTriggers)) &&
      !field.column.generated &&
      !resource.key.includes(field),
  );
  const defaultsOf = isForAction
    ? inspector.decoded(defaulted.filter(({ name }) => access.fields(resource).has(name)))
    : undefined;
  const rows = await insertAll(
    writeContext,
    withGeneratedValues(resource, "onCreate", await withEarlierValues(writeContext, withPresets)),
    inspector,
  );
  for (const [index, item] of items.entries())
    assertPermitted(rows[index], item.values, `You may not create a ${resource.path} with these values.`);
  for (const [index, given] of withPresets.entries()) note?.(rows[index], given);
  report(
    writeContext,
    "create",
    items,
    rows.map((row) => ({ identity: inspector.identity(row), after: preview?.(row), isGated: isGated(row) })),
  );
  const records = await recordsOf(rows, executor);
  for (const [index, given] of withPresets.entries()) {
    const made = (from: Fields | undefined, among: Field[]) => {
      const values: Fields = {};
      for (const field of among)
        if (!given.has(field) && (from?.[field.name] ?? null) !== null) setOwn(values, field.name, from?.[field.name]);
      return values;
    };
    context.generated.add(
      resource.path,
      made(rows[index] && keyOf(rows[index]), resource.key),
      made(defaultsOf ? defaultsOf(rows[index]) : records[index], defaulted),
    );
  }
  return records;
};
