// The types of a configured schema: `Resource`, `Field` and `Relation`.

import type { Rule } from "../../catalog/rules.js";
import type { Sql } from "../../database/sql.js";
import type { CrudAction } from "../config.js";
import type { FieldMap } from "./naming.js";
import type { Column, ForeignKey, Table, ValueType } from "./tables.js";

export interface Field {
  name: string;
  /**
   * Its column name in the authorized relation. Real names are not used, since SQLite renames a column called `true`.
   */
  alias: string;
  /** The name that earlier releases gave it, if that differs. It is still accepted as input. */
  formerName?: string;
  column: Column;
  /** It is left out of the default fields. */
  isLazy?: boolean;
  read: Rule;
  write: Rule;
  /** The value that Tidelock generates when a write leaves the field out. */
  onCreate?: "uuid" | "now";
  onUpdate?: "now";
  /** For a computed field: its SQL on the unfiltered row, and the fields that it reads. */
  formula?: { sql: Sql; uses: Field[]; mayFail: boolean; hasDerivedCollation?: boolean };
}

export interface Relation {
  name: string;
  formerName?: string;
  target: Resource;
  many: boolean;
  /** The linked fields, here and in the target. */
  local: Field[];
  remote: Field[];
  foreignKey: ForeignKey;
}

export interface Resource {
  name: string;
  formerName?: string;
  /** The source's name, a dot, and `name`. */
  path: string;
  /** A resource that is not exposed has no callables, but rules may still read it. */
  exposed: boolean;
  description?: string;
  table: Table;
  fields: FieldMap<Field>;
  /** Computed fields are kept apart, since rules, keys and writes cannot use them. */
  computed: Map<string, Field>;
  key: Field[];
  relations: Map<string, Relation>;
  tenant?: Field;
  presets: Map<Field, unknown>;
  rules: Partial<Record<CrudAction, Rule>>;
  /** The rows and callers for which each write needs approval. */
  approve: Map<CrudAction, Rule>;
  /** Its settings no longer match the schema. What it should hide is unknown, so not even rules may read it. */
  hasInvalidSettings?: boolean;
  warnings: string[];
}

/** Without a key there is no get, update or delete. A table of only key columns has no update. */
export function isPossible({ table, key, fields }: Resource, action: CrudAction): boolean {
  if (action === "read") return true;
  if ((table.isView || table.readOnlyBecause) && action !== "get") return false;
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

/** Whether the database guarantees that the key is unique and never null. */
export const hasReliableKey = ({ table, key }: Resource): boolean =>
  table.key.length > 0 &&
  !table.keyMayBeNull &&
  !table.keyMayRepeat &&
  table.key.every((name) => key.some(({ column }) => column.name === name));

/** Whether evaluating the field could raise an error on some row. */
export const couldFail = ({ formula, column }: Field): boolean => !!(formula?.mayFail || column.mayFail);

/** Whether a read returns the field only if `fields` names it. */
export const isLazy = (field: Field): boolean => field.isLazy ?? field.column.type === "blob";

/** Its path, and the one under its former name. */
export const pathsOf = ({ path, name, formerName }: Resource): string[] =>
  formerName ? [path, path.slice(0, -name.length) + formerName] : [path];

/** A field that no table has. By default it holds any value, and is compared as a date with a date. */
export const looseField = (name: string, type: ValueType = { type: "any", mayBeDate: true }): Field => ({
  name,
  alias: name,
  column: { ...type, name, nullable: true, hasDefault: false, generated: false },
  read: true,
  write: false,
});
