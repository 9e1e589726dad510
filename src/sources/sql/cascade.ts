import { CallError } from "../../catalog/errors.js";
import { stringifyJson } from "../../catalog/json.js";
import { allOf, FALSE, identifier, raw, type Sql, sql } from "../../database/sql.js";
import type { Access } from "./access.js";
import { columnOf } from "./filter.js";
import type { Field, Resource } from "./model.js";
import { ROW } from "./rule-lens.js";
import { named } from "./selection.js";
import type { Execute } from "./session.js";

export interface Cascade {
  resource: Resource;
  action: "update" | "delete";
  rows: number;
}

/**
 * Follows the foreign keys that a delete, or a change to `changed`, would set off, and checks the rule of every
 * row that they reach. The database would change those rows without asking.
 */
export async function findCascades(
  access: Access,
  execute: Execute,
  origin: Resource,
  row: Sql,
  changed?: Field[],
): Promise<Cascade[]> {
  const { dialect } = access;
  const cascades: Cascade[] = [];
  const seen = new Set<string>();
  const select = (resource: Resource, values: Sql[], where: Sql) =>
    execute(sql`SELECT ${named(values)} FROM ${raw(resource.table.sqlName)} AS ${identifier(ROW)} WHERE ${where}`);
  const output = (field: Field) => dialect.output(columnOf(ROW, field), field.column);
  const among = (fields: Field[], rows: unknown[][]) =>
    dialect.among(
      fields.map((field) => columnOf(ROW, field)),
      fields.map((field) => field.column),
      rows,
    );

  const queue = [{ resource: origin, where: row, changed }];
  for (const step of queue) {
    for (const { many, target, local, remote, foreignKey } of step.resource.relations.values()) {
      const effect = step.changed ? foreignKey.onUpdate : foreignKey.onDelete;
      if (!many || effect === "refuse" || (step.changed && !local.some((field) => step.changed?.includes(field))))
        continue;
      const parents = (await select(step.resource, local.map(output), step.where)).filter(
        (link) => !link.includes(null),
      );
      if (parents.length === 0) continue;
      const action = effect === "cascade" && !step.changed ? "delete" : "update";
      const rule = target.rules[action];
      const fieldRules =
        action === "update" ? remote.map((field) => access.condition(target, field.write) ?? FALSE) : [];
      const permitted =
        rule && access.reaches(target, action) ? allOf([access.permitted(target, action), ...fieldRules]) : FALSE;
      const locator = target.key.length
        ? target.key
        : [{ name: "", column: dialect.rowLocator, read: false, write: false }];
      const children = await select(
        target,
        [sql`CASE WHEN ${permitted} THEN 'y' END`, ...locator.map(output)],
        among(remote, parents),
      );
      if (children.some(([verdict]) => verdict !== "y")) {
        const what = access.may(target, "read") ? target.path : "other";
        throw new CallError("forbidden", `This would also ${action} ${what} records that you may not ${action}.`);
      }
      const isNew = (key: unknown[]) => seen.size < seen.add(stringifyJson([target.name, action, key])).size;
      const fresh = children.map(([, ...key]) => key).filter(isNew);
      if (fresh.length === 0) continue;
      cascades.push({ resource: target, action, rows: fresh.length });
      queue.push({ resource: target, where: among(locator, fresh), changed: action === "update" ? remote : undefined });
    }
  }
  return cascades;
}
