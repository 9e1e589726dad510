// A planner may test a query's own conditions on a row before the rule that hides it, and an error would then tell of
// that row. So where any step that works on single rows could fail, every table that hides rows is read behind a fence.
// It is all tables or none, since a hidden row of one can decide which rows of another are looked at.

import { allOf, join, raw, Sql, sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import { ALWAYS } from "../rules/filter.js";
import { type Field, isUniqueIn, type Resource } from "../schema/model.js";

/** One place where a query reads a table. Its SQL is settled last, when the whole query is known. */
export class TableUse {
  readonly sql: Sql;
  readonly hidesRows: boolean;
  readonly used = new Set<Field>();
  private readonly slot: Sql[] = [];
  private readonly copies: Sql[] = [];
  private readonly equalled: Field[] = [];
  private isCorrelated = false;

  constructor(
    private readonly access: CallerAccess,
    readonly resource: Resource,
    readonly alias: string,
  ) {
    this.sql = new Sql(["", ` AS ${alias}`], this.slot);
    this.hidesRows = resource.table.isView || !resource.table.sources || access.permitted(resource, "read") !== ALWAYS;
  }

  get isFoundByKey(): boolean {
    return !this.isCorrelated && isUniqueIn(this.resource, this.equalled);
  }

  /** Notes a test that may be repeated inside the fence, where an index can serve it. */
  narrow(test: Sql, equalled: Field | undefined, isCorrelated: boolean): void {
    this.copies.push(test);
    if (equalled) this.equalled.push(equalled);
    this.isCorrelated ||= isCorrelated;
  }

  finish(mayFail: boolean, isSearch: boolean): void {
    const { access, alias, resource } = this;
    const rows = access.rows(resource, { isSearch: isSearch && !this.isCorrelated });
    if (!mayFail || !this.hidesRows) {
      this.slot.push(rows);
      return;
    }
    const columns = this.used.size ? join([...this.used].map((field) => raw(field.alias))) : sql`1`;
    this.slot.push(
      sql`(SELECT ${columns} FROM ${rows} AS ${raw(alias)} WHERE ${allOf(this.copies)} ${access.dialect.optimizationBarrier})`,
    );
  }
}
