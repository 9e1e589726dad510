import type { CallContext } from "../../../catalog/callable.js";
import { labelsIn, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { matching } from "../rules/conditions.js";
import type { Filter } from "../rules/filter.js";
import { bare, type Mention, tableOf } from "../rules/rule-lens.js";
import { sways } from "../rules/sway.js";
import type { Field, Resource } from "../schema/model.js";
import type { Session } from "./session.js";

/** Keeps a write that nobody has approved from giving its caller sight of anything. It holds the run first. */
export class Guard {
  constructor(
    private readonly access: Access,
    private readonly session: Session,
    private readonly context: CallContext,
    private readonly dress: (statement: Sql) => Sql,
  ) {}

  private isSwayed({ table }: Resource, filter: Filter): boolean {
    const { identity } = this.session.database;
    return this.context.unapproved().some((trace) => trace.place === identity && sways(trace, table, filter));
  }

  /** Before a statement that reads the caller's rows. */
  statement(statement: Sql): void {
    if (this.context.unapproved().length === 0) return;
    for (const { resource, shows } of labelsIn<Mention>(statement)) if (shows) this.rows(resource, shows);
  }

  /** Before giving back rows that pass a rule. */
  rows(resource: Resource, rule: Filter): void {
    if (this.isSwayed(resource, rule)) this.context.hold();
    this.fields(resource);
  }

  /** Before giving back the fields of a row that was there before the run. */
  fields(resource: Resource): void {
    if (this.context.unapproved().length === 0) return;
    if (this.access.masks(resource).some((mask) => this.isSwayed(resource, mask))) this.context.hold();
  }

  /**
   * Before finding rows by their keys. No hold is needed for rows that the script made, or that pass the rule in the
   * database as others see it, without the script's writes. A key that is not wholly known is given as undefined.
   */
  async keys(resource: Resource, rule: Filter, keys: (Map<Field, unknown> | undefined)[]): Promise<void> {
    if (!this.isSwayed(resource, rule)) return;
    const { access, session, context } = this;
    const old = keys.map((key) => key ?? context.hold()).filter((key) => !session.newRows.has(resource.table, key));
    if (old.length === 0) return;
    if (!session.database.readsBesideWriters) context.hold();
    for (const key of old) {
      const where = sql`${matching(access.dialect, bare, [key])} AND ${access.holds(resource, rule)}`;
      const statement = this.dress(sql`SELECT 1 AS c0 FROM ${tableOf(resource)} WHERE ${where} LIMIT 1`);
      if ((await session.database.query(statement, context.signal)).length === 0) context.hold();
    }
  }
}
