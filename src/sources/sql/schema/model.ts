import type { Rule } from "../../../catalog/rules.js";
import type { Sql } from "../../../database/sql.js";
import type { Action } from "../config.js";
import type { Column, ForeignKey, Table } from "./tables.js";

export interface Field {
  name: string;
  /** Its column's name in the authorized relation. SQLite would rename one that is called `true`. */
  alias: string;
  column: Column;
  read: Rule;
  write: Rule;
  /** What Tidelock makes for a write that leaves the field out. */
  onCreate?: "uuid" | "now";
  onUpdate?: "now";
  /** Of a computed field: its value on the bare row, and the fields that it is made from. */
  formula?: { sql: Sql; uses: Field[]; mayFail: boolean };
}

export interface Relation {
  name: string;
  target: Resource;
  many: boolean;
  /** The linked fields, here and in the target. */
  local: Field[];
  remote: Field[];
  foreignKey: ForeignKey;
}

export interface Resource {
  name: string;
  /** With the source's name in front. */
  path: string;
  /** One that is not exposed has no callables, but rules may still read it. */
  exposed: boolean;
  description?: string;
  table: Table;
  fields: Map<string, Field>;
  /** They are no columns, so rules, keys and writes know nothing of them. */
  computed: Map<string, Field>;
  key: Field[];
  relations: Map<string, Relation>;
  tenant?: Field;
  stamps: Map<Field, unknown>;
  rules: Partial<Record<Action, Rule>>;
  approve: Set<Action>;
  /** Its settings no longer fit the schema. What it should hide is not known, so not even rules may read it. */
  isUnfit?: boolean;
  warnings: string[];
}

/** A view is only read, a table with no key has no way to name one row, and one of only its key has nothing to update. */
export function isPossible({ table, key, fields }: Resource, action: Action): boolean {
  if (action === "read" || (table.isView && action !== "get")) return action === "read";
  if (action === "create") return true;
  return (
    key.length > 0 &&
    (action !== "update" || [...fields.values()].some((each) => !each.column.generated && !key.includes(each)))
  );
}

/** Whether an index, or the resource's key, says that no two records share these fields' values. */
export function isUniqueIn({ table, key }: Resource, fields: Field[]): boolean {
  const names = fields.map(({ column }) => column.name);
  return [key.map(({ column }) => column.name), ...table.uniques].some(
    (unique) => unique.length && unique.every((name) => names.includes(name)),
  );
}

/** Whether the database vouches that the key tells every two rows apart. */
export const isKeySure = ({ table, key }: Resource): boolean =>
  table.key.length > 0 &&
  !table.keyMayBeNull &&
  (table.sources !== undefined || !table.identity.some(({ name }) => name === "tableoid")) &&
  table.key.every((name) => key.some(({ column }) => column.name === name));

/** Whether working it out could fail on some row, by its own formula or by a view's. */
export const couldFail = ({ formula, column }: Field): boolean => !!(formula?.mayFail || column.mayFail);
