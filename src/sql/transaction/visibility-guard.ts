import type { CallContext } from "../../catalog/callable.js";
import { labelsIn, readsAnyTable, type Sql, sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import { matching } from "../rules/conditions.js";
import type { Filter } from "../rules/filter.js";
import { rowColumn, type TableRead, tableOf } from "../rules/rule-view.js";
import { mayWidenVisibility } from "../rules/visibility.js";
import type { Field, Resource } from "../schema/model.js";
import type { UnitOfWork } from "./unit-of-work.js";

/** Suspends the run for approval before a statement could show what only an unapproved write makes visible. */
export class VisibilityGuard {
  constructor(
    private readonly access: CallerAccess,
    private readonly unitOfWork: UnitOfWork,
    private readonly context: CallContext,
    private readonly withSettings: (statement: Sql) => Sql,
  ) {}

  private mayBeWidened({ table }: Resource, filter: Filter): boolean {
    const { id } = this.unitOfWork.database;
    return this.context
      .unapproved()
      .some((change) => change.databaseId === id && mayWidenVisibility(change, table, filter));
  }

  /** Before a statement that reads the caller's rows. */
  statement(statement: Sql): void {
    if (this.context.unapproved().length === 0) return;
    if (readsAnyTable(statement)) this.context.suspendForApproval();
    for (const { resource, shows } of labelsIn<TableRead>(statement)) if (shows) this.rows(resource, shows);
  }

  /** Before giving back rows that pass a rule. */
  rows(resource: Resource, rule: Filter): void {
    if (this.mayBeWidened(resource, rule)) this.context.suspendForApproval();
    this.fields(resource);
  }

  /** Before giving back the fields of a row that was there before the run. */
  fields(resource: Resource): void {
    if (this.context.unapproved().length === 0) return;
    if (this.access.masks(resource).some((mask) => this.mayBeWidened(resource, mask)))
      this.context.suspendForApproval();
  }

  /**
   * Before finding rows by their keys. No approval is needed for rows that the script created, or that pass the rule in the
   * database as others see it, without the script's writes. A key that is not wholly known is given as undefined.
   */
  async keys(resource: Resource, rule: Filter, keys: (Map<Field, unknown> | undefined)[]): Promise<void> {
    if (!this.mayBeWidened(resource, rule)) return;
    const { access, unitOfWork, context } = this;
    const old = keys
      .map((key) => key ?? context.suspendForApproval())
      .filter((key) => !unitOfWork.newRows.has(resource.table, key));
    if (old.length === 0) return;
    if (!unitOfWork.database.canReadDuringWrites) context.suspendForApproval();
    for (const key of old) {
      const where = sql`${matching(access.dialect, rowColumn, [key])} AND ${access.conditionFor(resource, rule)}`;
      const statement = this.withSettings(sql`SELECT 1 AS c0 FROM ${tableOf(resource)} WHERE ${where} LIMIT 1`);
      if ((await unitOfWork.database.query(statement, context.signal)).length === 0) context.suspendForApproval();
    }
  }
}
