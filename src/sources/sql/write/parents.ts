import { fieldError } from "../../../base/errors.js";
import { quote } from "../../../base/suggest.js";
import { allOf, anyOf, FALSE, raw, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { columnOf, matching } from "../rules/conditions.js";
import { ROW, tableOf } from "../rules/rule-lens.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import { byForeignKey } from "../schema/relations.js";
import type { Execute } from "../session.js";
import type { RecordInput } from "./input.js";

/**
 * A key that the script sets must point at a row that the caller can read. A hidden row looks like a missing one.
 * `values` are all that the write stores, and `row` is the row that an update changes.
 */
export async function checkParents(
  access: Access,
  execute: Execute,
  resource: Resource,
  input: RecordInput,
  values: Map<Field, unknown>,
  row?: Sql,
): Promise<void> {
  const asItIs = (field: Field) => sql`(SELECT ${columnOf(ROW, field)} FROM ${tableOf(resource)} WHERE ${row})`;

  function isReadable({ local, remote, target }: Relation): Sql {
    const pairs = local.map((field, index) => ({ field, other: remote[index] ?? field }));
    const pointsAtItself =
      target === resource && !row && pairs.every(({ field, other }) => values.get(field) === values.get(other));
    if (pointsAtItself) return TRUE;
    const links = pairs.map(({ field, other }) => {
      if (target.exposed && !access.fields(target).has(other.name)) return FALSE;
      if (values.has(field)) return matching(access.dialect, "parent", [[other, values.get(field)]]);
      // The rest of a composite key comes from the row as it is. In a new row it would be a default, which is not known.
      return row ? sql`${columnOf("parent", other)} = ${asItIs(field)}` : FALSE;
    });
    const parents = target.exposed ? access.rows(target) : raw(target.table.sqlName);
    return sql`EXISTS (SELECT 1 FROM ${parents} AS parent WHERE ${allOf(links)})`;
  }

  for (const relations of byForeignKey(resource, "one")) {
    const [{ local }] = relations;
    const names = local.filter((field) => input.values.has(field)).map((field) => field.name);
    if (names.length === 0 || local.some((field) => values.get(field) === null)) continue;
    const isUnset = local
      .filter((field) => !values.has(field))
      .map((field) => (row ? sql`${asItIs(field)} IS NULL` : field.column.hasDefault ? FALSE : TRUE));
    const found = await execute(sql`SELECT 1 AS c0 WHERE ${anyOf([...relations.map(isReadable), ...isUnset])}`);
    if (found.length) continue;
    const what = relations.find(({ target }) => access.may(target, "read"))?.target.path ?? "record";
    throw fieldError(
      "invalid_input",
      `${names.map(quote).join(" and ")} must point at a ${what} that exists and that you can read.`,
      ...names,
    );
  }
}
