// Reads one record by its key.

import { CallError, fieldError } from "../../base/errors.js";
import { type Fields, stringifyJson } from "../../base/json.js";
import { KeyLookup, sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import { matching } from "../rules/conditions.js";
import { ALWAYS } from "../rules/filter.js";
import { ROW } from "../rules/rule-view.js";
import type { Field, Resource } from "../schema/model.js";
import { hasReliableKey } from "../schema/model.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { Projection } from "./projection.js";
import type { RecordLayout } from "./query.js";
import { Selection } from "./selection.js";

export function notFound({ dialect }: CallerAccess, resource: Resource, key: Map<Field, unknown>): CallError {
  const given = [...key].filter(([field]) => field !== resource.tenant);
  const shown = given.map(
    ([{ name, column }, value]) => `${name} = ${stringifyJson(dialect.encode(value, column, "store"))}`,
  );
  const names = given.map(([field]) => field.name);
  return fieldError("not_found", `There is no ${resource.path} with ${shown.join(", ")}.`, ...names);
}

export const ambiguous = ({ path }: Resource): CallError =>
  new CallError("conflict", `More than one ${path} has this key, so it does not say which is meant.`);

export async function getRecord(
  executor: StatementExecutor,
  resource: Resource,
  key: Map<Field, unknown>,
  layout: RecordLayout,
): Promise<Fields> {
  const { access, guard } = executor;
  const rule = access.findable(resource, "get");
  // A key field that a view computes could fail, so it is tested last, on rows that are known to be visible.
  const part = (isLate: boolean) => [new Map([...key].filter(([{ column }]) => !!column.mayFail === isLate))];
  const narrowing = matching(access.dialect, (field) => access.rules.column(ROW, field), part(false));
  const selection = new Selection(access, resource, ALWAYS, access.rows(resource, { rule, narrowing }));
  const late = matching(access.dialect, (field) => selection.toTest(field).value, part(true));
  const projection = new Projection(access, layout, selection.own);
  const statement = sql`SELECT ${projection.selectList} ${selection.from} WHERE ${late} LIMIT 2`;
  const found = await executor.execute(hasReliableKey(resource) ? new KeyLookup(statement) : statement);
  await guard.keys(resource, rule, [key]);
  if (!executor.unitOfWork.newRows.has(resource.table, key)) guard.fields(resource);
  if (found.length > 1) throw ambiguous(resource);
  const [record] = await projection.records(found, executor);
  if (!record) throw notFound(access, resource, key);
  return record;
}
