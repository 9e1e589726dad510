import { stringifyJson } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import type { Field } from "../schema/model.js";
import type { Table } from "../schema/tables.js";

const nameOf = (table: Table, values: Map<Field, unknown>) =>
  stringifyJson([table.sqlName, [...values].map(([field, value]) => [field.column.name, value]).sort()]);

/** Tracks the rows that the script has written, for approval questions and the visibility guard. */
export class NewRows {
  private readonly keys = new Set<string>();
  private readonly generated = new Map<string, Set<string>>();

  /** `values` are a key of a new row, as `castValue` gives them. */
  add(table: Table, values: Map<Field, unknown>): void {
    this.keys.add(nameOf(table, values));
  }

  has(table: Table, values: Map<Field, unknown>): boolean {
    return this.keys.size > 0 && this.keys.has(nameOf(table, values));
  }

  /** The names of the columns whose values the database made in this attempt, and may make otherwise in the next. */
  generatedIn(table: Table, identity: unknown[]): Set<string> {
    return memo(this.generated, stringifyJson([table.sqlName, identity]), () => new Set());
  }
}
