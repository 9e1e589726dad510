import type { Rule } from "../../../catalog/rules.js";
import type { Action } from "../config.js";
import type { Column, ForeignKey, Table } from "./tables.js";

export interface Field {
  name: string;
  column: Column;
  read: Rule;
  write: Rule;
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
  key: Field[];
  relations: Map<string, Relation>;
  tenant?: Field;
  stamps: Map<Field, unknown>;
  rules: Partial<Record<Action, Rule>>;
  approve: Set<Action>;
}

/** A view is only read, a table with no key has no way to name one row, and one of only its key has nothing to update. */
export function isPossible({ isView, key, columns }: Table, action: Action): boolean {
  if (action === "read" || action === "create") return action === "read" || !isView;
  return key.length > 0 && (action !== "update" || columns.some((each) => !each.generated && !key.includes(each.name)));
}
