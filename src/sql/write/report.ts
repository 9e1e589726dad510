// Reports a finished write to the run: its write set, and what a person must approve.

import type { Change } from "../../base/errors.js";
import { canonicalJson, type Fields, ownValue, stringifyJson } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { stringifyStoredJson } from "../../base/stored-json.js";
import type { Effect } from "../../catalog/effects.js";
import type { Field, Resource } from "../schema/model.js";
import { keysIn } from "../schema/relations.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { type Cascade, type CascadedRow, rowName } from "./cascade.js";
import { fieldsIn, type WriteAction, type WriteContext, writeSetOf } from "./context.js";
import type { RecordInput } from "./input.js";

/** One row as its caller sees it before and after a write. */
export type Observed = Pick<CascadedRow, "identity" | "before" | "after" | "isGated">;

const pick = (record: Fields, keep: (name: string, value: unknown) => boolean): Fields =>
  Object.fromEntries(Object.entries(record).filter(([name, value]) => keep(name, value)));

export const differs = (before: Fields, after: Fields, name: string): boolean =>
  Object.hasOwn(before, name) &&
  Object.hasOwn(after, name) &&
  stringifyJson(before[name]) !== stringifyJson(after[name]);

/**
 * An update shows only fields that were visible before it. Otherwise it could show a field that it has just unmasked.
 */
function changeOf(
  resource: Resource,
  action: WriteAction,
  { before, after = {} }: Observed,
  isSeenAfter: boolean,
): Change | undefined {
  const row = action === "create" ? isSeenAfter && after : before;
  if (!row) return undefined;
  const key = pick(row, (name) => resource.key.some((field) => field.name === name));
  const change = { resource: resource.path, action, key };
  const whole = pick(row, (_, value) => value !== null);
  if (action !== "update") return { ...change, [action === "create" ? "after" : "before"]: whole };
  const isChanged = (name: string) => differs(row, after, name);
  return { ...change, before: pick(row, isChanged), after: pick(after, isChanged) };
}

const placeholderFor = ({ context }: StatementExecutor, resource: Resource, field: Field, value: unknown) =>
  context.generated.placeholder(
    keysIn(resource, field).map(({ path }) => path),
    value,
  );

/**
 * The row's key and old values, for the approval's fingerprint. Values that the database generated in this attempt are
 * left out.
 */
function fingerprintInputOf(
  executor: StatementExecutor,
  resource: Resource,
  { identity, before }: Observed,
  written?: string[],
): unknown {
  const generated = executor.unitOfWork.newRows.generatedIn(resource.table, identity);
  if (!before) return generated.size ? "new" : identity;
  const counts = (field: Field) =>
    resource.key.includes(field) ||
    (!generated.has(field.column.name) && (written?.includes(field.column.name) ?? true));
  return [...resource.fields.values()]
    .filter(counts)
    .map((field) => placeholderFor(executor, resource, field, ownValue(before, field.name)));
}

/** Groups the cascaded rows by resource and action, with each row once. */
function gather(cascades: Cascade[]) {
  const groups = new Map<
    string,
    { resource: Resource; action: Cascade["action"]; columns: string[]; rows: Map<string, CascadedRow> }
  >();
  for (const { resource, action, relation, rows } of cascades.filter((each) => each.rows.length)) {
    const group = memo(groups, `${resource.path}.${action}`, () => ({
      resource,
      action,
      columns: [],
      rows: new Map(),
    }));
    group.columns.push(...relation.foreignKey.columns);
    for (const row of rows) group.rows.set(rowName(resource, row.identity), row);
  }
  return [...groups].map(([call, group]) => ({ call, ...group, rows: [...group.rows.values()] }));
}

function describeCascade(
  executor: StatementExecutor,
  { resource, action, columns, rows }: ReturnType<typeof gather>[number],
) {
  const written = action === "update" ? columns : undefined;
  const described = rows.map((row) => ({
    change: row.seenAs && changeOf(row.seenAs, action, row, true),
    fingerprintInput: canonicalJson(fingerprintInputOf(executor, row.seenAs ?? resource, row, written)),
  }));
  // The database returns them in no fixed order.
  described.sort((a, b) => a.fingerprintInput.localeCompare(b.fingerprintInput, "en", { numeric: true }));
  return {
    changes: described.flatMap(({ change }) => change ?? []),
    fingerprintInput: described.map(({ fingerprintInput }) => fingerprintInput),
  };
}

function effectsOf(
  { executor, resource }: WriteContext,
  action: WriteAction,
  item: RecordInput,
  row: Observed,
  cascades: Cascade[],
) {
  const input = item.given;
  const effect: Effect = { call: `${resource.path}.${action}`, input };
  if (row.isGated) {
    const values = [...item.key, ...item.values, ...item.presets].map(([field, value]) => [
      field.name,
      placeholderFor(executor, resource, field, field.column.type === "json" ? stringifyStoredJson(value) : value),
    ]);
    const written = action === "update" ? [...item.values.keys()].map(({ column }) => column.name) : undefined;
    const change = changeOf(resource, action, row, !!row.after);
    const before = row.before && fingerprintInputOf(executor, resource, row, written);
    effect.question = { changes: change ? [change] : [], fingerprintInput: [Object.fromEntries(values), before] };
  }
  const reached = gather(cascades).map((group): Effect => {
    const counted = { call: group.call, input, rows: group.rows.filter(({ seenAs }) => seenAs).length };
    if (group.rows.some(({ isGated }) => isGated)) return { ...counted, question: describeCascade(executor, group) };
    if (!effect.question) return counted;
    // Cascaded rows that need no approval of their own are shown with the write that causes them.
    const { changes, fingerprintInput } = describeCascade(executor, group);
    effect.question = {
      changes: [...effect.question.changes, ...changes],
      fingerprintInput: [effect.question.fingerprintInput, group.call, fingerprintInput],
    };
    return counted;
  });
  return [effect, ...reached];
}

/** Reports the write to the run. Only a single item can have cascades. */
export function report(
  writeContext: WriteContext,
  action: WriteAction,
  items: RecordInput[],
  rows: Observed[],
  cascades: Cascade[] = [],
): void {
  const { executor, resource } = writeContext;
  const set = [
    ...fieldsIn(items.map(({ values }) => values)),
    ...[...resource.fields.values()].filter((field) => field.onUpdate || field.column.changesOnUpdate),
  ];
  const columns = action === "update" ? set.map(({ column }) => column.name) : undefined;
  const writeSet = [
    ...writeSetOf(executor, resource.table, action, columns),
    ...cascades.flatMap((each) =>
      writeSetOf(executor, each.resource.table, each.action, each.relation.foreignKey.columns),
    ),
  ];
  const hasEffects = rows.some(({ isGated }) => isGated) || cascades.length > 0;
  executor.context.recordWrite(
    writeSet,
    hasEffects
      ? items.flatMap((item, index) => effectsOf(writeContext, action, item, rows[index] ?? { identity: [] }, cascades))
      : [],
  );
}
