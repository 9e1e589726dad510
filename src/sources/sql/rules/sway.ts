// Decides whether a write could make visible what a rule hid before it.

import type { Trace } from "../../../catalog/effects.js";
import type { Field } from "../schema/model.js";
import type { Table } from "../schema/tables.js";
import type { Filter } from "./filter.js";

/** For a view or a table with policies the database decides what is visible, so any write to its sources counts. */
const isOpaque = (table: Table) => table.isView || !table.sources || !!table.hasPolicies;

const reaches = ({ sources, hasPolicies }: Table, trace: Trace) =>
  !trace.table || hasPolicies || !sources || sources.includes(trace.table);

function changesFields(trace: Trace, table: Table, fields: (Field | undefined)[]): boolean {
  if (!reaches(table, trace)) return false;
  if (!trace.table || isOpaque(table)) return true;
  const isSet = ({ name, generated }: Field["column"]) =>
    trace.columns?.includes(name) || (generated && !table.key.includes(name));
  return trace.action === "update" && fields.some((field) => field && isSet(field.column));
}

function swaysFilter(trace: Trace, table: Table, filter: Filter, isNegated: boolean): boolean {
  switch (filter.is) {
    case "all":
    case "any":
      return filter.of.some((each) => swaysFilter(trace, table, each, isNegated));
    case "not":
      return swaysFilter(trace, table, filter.of, !isNegated);
    case "related": {
      const { local, remote, target } = filter.relation;
      return (
        (trace.action === (isNegated ? "delete" : "create") && reaches(target.table, trace)) ||
        changesFields(trace, table, local) ||
        changesFields(trace, target.table, [...remote, target.tenant]) ||
        swaysFilter(trace, target.table, filter.where, isNegated)
      );
    }
    default:
      return changesFields(trace, table, [filter.field]);
  }
}

/** Whether the write could make an existing row pass the filter, or appear in the table at all. */
export const sways = (trace: Trace, table: Table, filter: Filter): boolean =>
  (isOpaque(table) && reaches(table, trace)) || swaysFilter(trace, table, filter, false);
