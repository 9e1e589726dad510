// Batch writes. The result equals that of a loop of single calls, but independent items share their statements.

import { CallError } from "../../base/errors.js";
import { asList, describeValue, type Fields, isRecord, stringifyJson } from "../../base/json.js";
import { once } from "../../base/memo.js";
import { RetryableConflict } from "../../catalog/participant.js";
import { DatabaseError } from "../../database/database.js";
import { labelsIn, type Sql } from "../../database/sql.js";
import { chunksOf, NotBatchableError } from "../item-values.js";
import type { CallerAccess } from "../rules/access.js";
import type { TableRead } from "../rules/rule-view.js";
import type { Resource } from "../schema/model.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { fieldsIn, type Write, type WriteAction, type WriteContext } from "./context.js";
import { type RecordInput, recordParser } from "./input.js";

const ITEM_FAULTS = ["invalid", "forbidden"];

/** The failure of one item of a batch. */
export class ItemError extends Error {
  constructor(
    cause: unknown,
    readonly index: number,
  ) {
    super("An item of a batch failed.", { cause });
  }
}

/** Adds the item's number to an error. Errors that stop the whole run are returned unchanged. */
export function withItemNumber(error: unknown, index: number): unknown {
  if (!(error instanceof CallError) || error instanceof RetryableConflict || error.code === "approval_required")
    return error;
  if (!ITEM_FAULTS.includes(error.toJSON().class)) return error;
  return new CallError(error.code, `Item ${index + 1}: ${error.message}`, error.details);
}

export function parseBatch(
  access: CallerAccess,
  resource: Resource,
  action: WriteAction,
  input: unknown,
): RecordInput[] {
  const items = asList(input);
  if (!items)
    throw new CallError(
      "invalid_input",
      `${action}_many takes a list with no gaps of what ${action} takes, { { … }, { … } }, got ${describeValue(input)}.`,
    );
  const parser = once(() => recordParser(access, resource, action));
  return items.map((item, index) => {
    try {
      return parser()(item);
    } catch (error) {
      throw withItemNumber(error, index);
    }
  });
}

/** Whether the schema shows that no item can affect another, so that one statement equals the loop. */
function areIndependent({ table }: Resource, action: WriteAction, items: RecordInput[]): boolean {
  if (table.hasTriggers || table.hasPolicies || table.foreignKeys.some((key) => key.table === table.sqlName))
    return false;
  if (table.identity.some((column) => column.isRowValue)) return false;
  if (action !== "delete" && table.callsUserFunctions) return false;
  if (action === "update" && table.hasComputedUniques) return false;
  const asked = new Set(
    items.map(({ given }) => isRecord(given) && given.fields !== undefined && stringifyJson(given.fields)),
  );
  if (asked.size > 1 || items[0]?.layout.related.length) return false;
  // One item may take a unique value that another item frees, which works only in the given order.
  const set = action === "update" ? fieldsIn(items.map(({ values }) => values)) : [];
  const generated =
    action === "update" ? table.columns.filter((each) => each.generated && !table.key.includes(each.name)) : [];
  return ![...set.map(({ column }) => column), ...generated].some(({ name }) =>
    table.uniques.some((names) => names.includes(name)),
  );
}

/** Splits creates into runs that give the same fields, so that the database fills in each default itself. */
function groupsWithSameFields(action: WriteAction, items: RecordInput[]): RecordInput[][] {
  const runs: RecordInput[][] = [];
  for (const item of items) {
    const run = runs.at(-1);
    const fields = run?.[0]?.values;
    const isAlike =
      action !== "create" ||
      (fields?.size === item.values.size && [...fields.keys()].every((field) => item.values.has(field)));
    if (run && isAlike) run.push(item);
    else runs.push([item]);
  }
  return runs;
}

/** Returns an executor that refuses any statement whose rules read the table that is being written. */
function refusingSelfReads({ executor, resource }: WriteContext): StatementExecutor {
  const readsItself = (statement: Sql) =>
    [...labelsIn<TableRead>(statement)].some(
      ({ resource: { table } }) => table.sources?.includes(resource.table.sqlName) ?? true,
    );
  return executor.through((statement) =>
    readsItself(statement) ? Promise.reject(new NotBatchableError()) : executor.send(statement),
  );
}

const isFatal = (error: unknown) =>
  error instanceof DatabaseError
    ? ["serialization_failure", "locked", "unavailable"].includes(error.kind) ||
      (!!error.details.reason && error.kind !== "resource_limit")
    : error instanceof CallError && withItemNumber(error, 0) === error;

export async function writeBatch(
  writeContext: WriteContext,
  action: WriteAction,
  write: Write,
  items: RecordInput[],
): Promise<(Fields | undefined)[]> {
  const { resource, executor } = writeContext;
  const results: (Fields | undefined)[] = [];
  const size = Math.max(1, Math.floor(executor.access.dialect.maxValues / (2 * resource.fields.size + 2)));
  for (const chunk of groupsWithSameFields(action, items).flatMap((run) => [...chunksOf(run, size)])) {
    // An error does not say which item caused it, so retry the items one at a time.
    const together =
      chunk.length > 1 &&
      areIndependent(resource, action, chunk) &&
      (await writeContext
        .inSavepoint(() => write({ ...writeContext, executor: refusingSelfReads(writeContext) }, chunk))
        .catch((error: unknown) => (isFatal(error) ? Promise.reject(error) : undefined)));
    for (const [index, item] of chunk.entries()) {
      const [record] = together
        ? [together[index]]
        : await write(writeContext, [item]).catch((error: unknown) =>
            Promise.reject(new ItemError(error, results.length)),
          );
      results.push(record);
    }
  }
  return results;
}
