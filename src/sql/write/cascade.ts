// Finds the rows that foreign key actions would change, and checks the caller's rules on them.

import { CallError } from "../../base/errors.js";
import { type Fields, stringifyJson } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { allOf, identifier, type Sql, sql, TRUE } from "../../database/sql.js";
import { named } from "../read/selection.js";
import type { CallerAccess } from "../rules/access.js";
import { columnOf, linkOf } from "../rules/conditions.js";
import { ALWAYS, every, type Filter, NEVER, some } from "../rules/filter.js";
import { ROW, rowColumn, tableOf } from "../rules/rule-view.js";
import type { Relation, Resource } from "../schema/model.js";
import { byForeignKey } from "../schema/relations.js";
import type { Table } from "../schema/tables.js";
import type { WriteContext } from "./context.js";
import { amongIdentities, RowInspector, type RowReader } from "./row-inspector.js";

/** A row that a foreign key's action changes. */
export interface CascadedRow {
  identity: unknown[];
  /** The values of its foreign key. */
  link: unknown[];
  /** The resource through which the caller may read it, if any. */
  seenAs?: Resource;
  before?: Fields;
  after?: Fields;
  /** It matches the rule under `approve`, before or after the write. */
  isGated?: boolean;
}

/** The rows that one foreign key reaches. */
export interface Cascade {
  resource: Resource;
  action: "update" | "delete";
  relation: Relation;
  permitted: Filter;
  gated: Filter;
  rows: CascadedRow[];
  /** The new raw values of its columns, where they are known. */
  sets: Map<string, unknown>;
}

/** Rows that are deleted, or updated if there is `sets`. */
interface Step {
  resource: Resource;
  identities: unknown[][];
  sets?: Map<string, unknown>;
}

export const rowName = ({ table }: Resource, identity: unknown[]): string => stringifyJson([table.sqlName, identity]);

const recordsOf = (access: CallerAccess, target: Resource) =>
  `${access.may(target, "read") ? target.path : "other"} records`;

/**
 * Several resources may serve the child table. It is enough that one allows the write, and that one requires approval.
 */
function permissionOver(access: CallerAccess, relations: [Relation, ...Relation[]], action: Cascade["action"]) {
  const open = relations.filter(({ target }) => target.rules[action] && access.isInScope(target, action));
  const permits = ({ target, remote }: Relation) =>
    every([
      access.permitted(target, action),
      ...(action === "update" ? remote : []).map((field) => access.grant(target, field.write) ?? NEVER),
    ]);
  const relation = open.find((each) => each.target.approve.has(action)) ?? open[0] ?? relations[0];
  return {
    relation,
    permitted: some(open.map(permits)),
    gated: some(open.map(({ target }) => access.gated(target, action))),
  };
}

/** A condition for the parent rows whose key really changes. Setting a column to its current value cascades nothing. */
function changesKey({ dialect }: CallerAccess, { local }: Relation, sets: Step["sets"]): Sql {
  const set = local.filter(({ column }) => sets?.has(column.name));
  if (!sets || set.some(({ column }) => (sets.get(column.name) ?? null) === null)) return TRUE;
  const same = set.map((field) => {
    const value = dialect.exact(columnOf(ROW, field), field.column);
    return sql`${value} ${dialect.operator("=", field.column.hasLooseEquality ? { type: "text" } : field.column)} ${dialect.bind(sets.get(field.column.name), field.column)}`;
  });
  return sql`NOT (${allOf(same)})`;
}

/** Where rows are identified by their values, equal ones are told apart by one more item: which copy each is. */
function numberingCopies({ identity }: Table, identityOf: RowReader<unknown[]>): RowReader<unknown[]> {
  if (!identity.some((column) => column.isRowValue)) return identityOf;
  const copies = new Map<string, { count: number }>();
  return (row) => [...identityOf(row), memo(copies, stringifyJson(identityOf(row)), () => ({ count: 0 })).count++];
}

async function follow(
  writeContext: WriteContext,
  step: Step,
  relations: [Relation, ...Relation[]],
  action: Cascade["action"],
) {
  const { access, guard, execute } = writeContext.executor;
  const { relation, permitted, gated } = permissionOver(access, relations, action);
  const { target, local, remote } = relation;
  const inspector = new RowInspector(access, target);
  const [isPermitted, link] = [inspector.test(permitted), inspector.raw(remote.map(({ column }) => column))];
  const isGated = inspector.needsApproval(gated);
  const viewers = [...new Set([target, ...relations.map((each) => each.target)])].map((resource) => {
    const rule = access.readable(resource);
    const preview = writeContext.needsFullRows && rule !== NEVER ? inspector.preview(resource, rule) : undefined;
    return { resource, rule, sees: inspector.test(rule), preview };
  });
  const isParent = amongIdentities(access.dialect, step.resource.table, step.identities);
  const pointed = local.map((_, index) => identifier("parent", `c${index}`));
  // Join in the database, so that values are matched with the foreign key's own equality.
  const from = sql`(SELECT ${named(local.map(rowColumn))} FROM ${tableOf(step.resource)}
      WHERE ${isParent} AND ${changesKey(access, relation, step.sets)}) AS parent
    JOIN ${tableOf(target)} ON ${linkOf(access.dialect, relation, pointed, remote.map(rowColumn))}`;
  // An exclusive lock would need a privilege to write the child table, which the cascade itself does not.
  await writeContext.writeDialect.lockUnchanged?.(target.table, from, "shared", execute);
  const found = await execute(sql`SELECT ${inspector.selectList} FROM ${from}`);
  const identityOf = numberingCopies(target.table, inspector.identity);
  if (found.length) for (const { resource, rule } of viewers) if (rule !== NEVER) guard.rows(resource, rule);
  const rows = found.map((row) => {
    const viewer = viewers.find(({ sees }) => sees(row));
    const reached = {
      identity: identityOf(row),
      link: link(row),
      seenAs: viewer?.resource,
      before: viewer?.preview?.(row),
      isGated: isGated(row),
    };
    return { reached, isPermitted: isPermitted(row) };
  });
  return { relation, permitted, gated, rows };
}

/**
 * Follows the foreign key actions of deleting these rows, or of setting their columns to `sets`. It checks the rule of
 * every row reached, since the database would change those rows without any check.
 */
export async function findCascades(
  writeContext: WriteContext,
  identities: unknown[][],
  sets?: Step["sets"],
): Promise<Cascade[]> {
  const { executor, resource: origin } = writeContext;
  const cascades: Cascade[] = [];
  const deleted = new Set(sets ? [] : identities.map((identity) => rowName(origin, identity)));
  const updated = new Set<string>();
  const steps: Step[] = [{ resource: origin, identities, sets }];
  for (const step of steps) {
    for (const relations of byForeignKey(step.resource, "many")) {
      const [{ foreignKey, target: child }] = relations;
      const { columns, references } = foreignKey;
      const effect = step.sets ? foreignKey.onUpdate : foreignKey.onDelete;
      if (effect === "refuse" || (step.sets && !references.some((name) => step.sets?.has(name)))) continue;
      const action = effect === "cascade" && !step.sets ? "delete" : "update";
      const { relation, permitted, gated, rows: found } = await follow(writeContext, step, relations, action);
      const [met, suffix] = action === "delete" ? [deleted, ""] : [updated, stringifyJson(columns)];
      const fresh = found.filter(({ reached }) => {
        const name = rowName(child, reached.identity);
        return !deleted.has(name) && met.size < met.add(name + suffix).size;
      });
      const { target } = relation;
      if (fresh.some(({ isPermitted }) => !isPermitted))
        throw new CallError(
          "forbidden",
          `This would also ${action} ${recordsOf(executor.access, target)} that you may not ${action}.`,
        );
      if (fresh.length === 0) continue;
      const rows = fresh.map(({ reached }) => reached);
      const passedOn = columns
        .map((name, index) => [name, references[index] ?? ""] as const)
        .filter(([, from]) => effect !== "cascade" || step.sets?.has(from));
      const values = new Map(
        passedOn.map(([name, from]) => [name, effect === "cascade" ? step.sets?.get(from) : undefined]),
      );
      cascades.push({ resource: target, action, relation, permitted, gated, rows, sets: values });
      steps.push({
        resource: target,
        identities: rows.map((row) => row.identity),
        sets: action === "update" ? values : undefined,
      });
    }
  }
  const isKept = (cascade: Cascade, row: CascadedRow) =>
    cascade.action === "delete" || !deleted.has(rowName(cascade.resource, row.identity));
  return cascades.map((cascade) => ({ ...cascade, rows: cascade.rows.filter((row) => isKept(cascade, row)) }));
}

/** Keeps only the cascaded rows that really changed, and checks the rule again on those that were updated. */
export async function observeCascades({ executor, needsFullRows }: WriteContext, cascades: Cascade[]): Promise<void> {
  const { access } = executor;
  for (const cascade of cascades) {
    const { resource, action, relation, permitted, rows, sets } = cascade;
    const inspector = new RowInspector(access, resource);
    const moved = ({ identity }: CascadedRow) =>
      resource.table.identity.map(
        ({ name, isRowValue }, index) => sets.get(name) ?? (isRowValue && sets.has(name) ? null : identity[index]),
      );
    if (action === "delete") {
      const left = await inspector.find(executor, rows.map(moved));
      cascade.rows = rows.filter((_, index) => !left[index]);
      continue;
    }
    const [isPermitted, link] = [inspector.test(permitted), inspector.raw(relation.remote.map(({ column }) => column))];
    const viewers = new Set(needsFullRows ? rows.flatMap(({ seenAs }) => seenAs ?? []) : []);
    const previews = new Map([...viewers].map((viewer) => [viewer, inspector.preview(viewer, ALWAYS)]));
    const isGated = inspector.needsApproval(cascade.gated);
    const now = await inspector.find(executor, rows.map(moved));
    if (!now.every(isPermitted)) {
      const message = `This would leave ${recordsOf(access, resource)} where you may not put them. Move or delete them first.`;
      throw new CallError("forbidden", message);
    }
    cascade.rows = rows
      .map((row, index) => ({
        ...row,
        isGated: row.isGated || isGated(now[index]),
        after: row.seenAs && previews.get(row.seenAs)?.(now[index]),
      }))
      .filter((row, index) => !now[index] || stringifyJson(link(now[index])) !== stringifyJson(row.link));
  }
}
