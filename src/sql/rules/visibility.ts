// Decides whether a write could make visible what a rule hid before it.

import type { WriteSetEntry } from "../../catalog/effects.js";
import type { Field } from "../schema/model.js";
import type { Table } from "../schema/tables.js";
import type { Filter } from "./filter.js";

/** For a view or a table with policies the database decides what is visible, so any write to its sources counts. */
const isOpaque = (table: Table) => table.isView || !table.sources || !!table.hasPolicies;

const affects = ({ sources, hasPolicies }: Table, write: WriteSetEntry) =>
  !write.table || hasPolicies || !sources || sources.includes(write.table);

function changesFields(write: WriteSetEntry, table: Table, fields: (Field | undefined)[]): boolean {
  if (!affects(table, write)) return false;
  if (!write.table || isOpaque(table)) return true;
  const isSet = ({ name, generated }: Field["column"]) =>
    write.columns?.includes(name) || (generated && !table.key.includes(name));
  return write.action === "update" && fields.some((field) => field && isSet(field.column));
}

function mayWidenFilter(write: WriteSetEntry, table: Table, filter: Filter, isNegated: boolean): boolean {
  switch (filter.is) {
    case "all":
    case "any":
      return filter.of.some((each) => mayWidenFilter(write, table, each, isNegated));
    case "not":
      return mayWidenFilter(write, table, filter.of, !isNegated);
    case "related": {
      const { local, remote, target } = filter.relation;
      return (
        (write.action === (isNegated ? "delete" : "create") && affects(target.table, write)) ||
        changesFields(write, table, local) ||
        changesFields(write, target.table, [...remote, target.tenant]) ||
        mayWidenFilter(write, target.table, filter.where, isNegated)
      );
    }
    default:
      return changesFields(write, table, [filter.field]);
  }
}

/** Whether the write could make an existing row pass the filter, or appear in the table at all. */
export const mayWidenVisibility = (write: WriteSetEntry, table: Table, filter: Filter): boolean =>
  (isOpaque(table) && affects(table, write)) || mayWidenFilter(write, table, filter, false);
