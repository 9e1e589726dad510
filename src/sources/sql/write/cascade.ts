import { CallError } from "../../../base/errors.js";
import { stringifyJson } from "../../../base/json.js";
import { allOf, anyOf, FALSE, identifier, join, type Sql, sql } from "../../../database/sql.js";
import { named } from "../read/selection.js";
import type { Access } from "../rules/access.js";
import { columnOf, linkOf } from "../rules/conditions.js";
import { ROW, tableOf } from "../rules/rule-lens.js";
import { identifyingColumns, type Relation, type Resource } from "../schema/model.js";
import { byForeignKey } from "../schema/relations.js";
import type { Execute } from "../session.js";

export interface Cascade {
  resource: Resource;
  action: "update" | "delete";
  rows: number;
  /** The rows that it reaches, and those that the caller may change, as conditions on `ROW`. */
  where: Sql;
  permitted: Sql;
}

const recordsOf = (access: Access, target: Resource) => `${access.may(target, "read") ? target.path : "other"} records`;

/** Several resources may serve the children's table. The rule of any will do, and the approval of any is needed. */
function rightsOver(access: Access, relations: [Relation, ...Relation[]], action: Cascade["action"]) {
  const open = relations.filter(({ target }) => target.rules[action] && access.reaches(target, action));
  const permits = ({ target, remote }: Relation) =>
    allOf([
      access.permitted(target, action),
      ...(action === "update" ? remote : []).map((field) => access.condition(target, field.write) ?? FALSE),
    ]);
  const { target } = open.find((each) => each.target.approve.has(action)) ?? open[0] ?? relations[0];
  return { target, permitted: anyOf(open.map(permits)) };
}

/**
 * Follows the foreign keys that a delete, or a change to the columns `changed`, would set off, and checks the rule
 * of every row that they reach. The database would change those rows without asking.
 */
export async function findCascades(
  access: Access,
  execute: Execute,
  origin: Resource,
  row: Sql,
  changed?: string[],
): Promise<Cascade[]> {
  const { dialect } = access;
  const cascades: Cascade[] = [];
  const seen = new Set<string>();
  const queue = [{ resource: origin, where: row, changed }];
  for (const step of queue) {
    for (const relations of byForeignKey(step.resource, "many")) {
      const [relation] = relations;
      const { foreignKey } = relation;
      const effect = step.changed ? foreignKey.onUpdate : foreignKey.onDelete;
      const isSetOff = !step.changed || foreignKey.references.some((name) => step.changed?.includes(name));
      if (effect === "refuse" || !isSetOff) continue;
      const action = effect === "cascade" && !step.changed ? "delete" : "update";
      const { target, permitted } = rightsOver(access, relations, action);
      const locator = identifyingColumns(target, dialect);
      const verdictAndKey = [
        sql`CASE WHEN ${permitted} THEN 'y' END`,
        ...locator.map((column) => dialect.output(identifier(ROW, column.name), column)),
      ];
      const parentKeys = join(relation.local.map((field) => columnOf(ROW, field)));
      // Joined in the database, so that values match just as the foreign key has them.
      const link = linkOf(relation, "parent", ROW);
      const isDeleted = !changed && target.table === origin.table ? row : FALSE;
      const children = await execute(sql`SELECT ${named(verdictAndKey)}
        FROM (SELECT ${parentKeys} FROM ${tableOf(step.resource)} WHERE ${step.where}) AS parent
        JOIN ${tableOf(target)} ON ${link} WHERE CASE WHEN ${isDeleted} THEN 0 ELSE 1 END = 1`);
      if (children.some(([verdict]) => verdict !== "y"))
        throw new CallError(
          "forbidden",
          `This would also ${action} ${recordsOf(access, target)} that you may not ${action}.`,
        );
      const isNew = (key: unknown[]) => seen.size < seen.add(stringifyJson([target.table.sqlName, action, key])).size;
      const fresh = children.map(([, ...key]) => key).filter(isNew);
      if (fresh.length === 0) continue;
      const keys = locator.map((column) => identifier(ROW, column.name));
      const where = dialect.among(keys, locator, fresh);
      cascades.push({ resource: target, action, rows: fresh.length, where, permitted });
      queue.push({ resource: target, where, changed: action === "update" ? foreignKey.columns : undefined });
    }
  }
  return cascades;
}

/** A row that a cascade has changed must satisfy its rule afterwards too. */
export async function recheckCascades(access: Access, execute: Execute, cascades: Cascade[]): Promise<void> {
  for (const { resource, where, permitted } of cascades.filter((each) => each.action === "update")) {
    const escaped = await execute(
      sql`SELECT 1 AS c0 FROM ${tableOf(resource)} WHERE ${where} AND CASE WHEN ${permitted} THEN 0 ELSE 1 END = 1 LIMIT 1`,
    );
    if (escaped.length === 0) continue;
    const message = `This would leave ${recordsOf(access, resource)} where you may not put them. Move or delete them first.`;
    throw new CallError("forbidden", message);
  }
}
