import type { CallContext } from "../../../catalog/callable.js";
import type { Row } from "../../../database/database.js";
import type { Sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { Guard } from "./guard.js";
import type { Session } from "./session.js";

/** One call's way to the database, as its caller. */
export class Channel {
  readonly guard: Guard;
  readonly mostRows: number;

  /** `execute` is for statements whose rows the code has cleared with the guard itself. */
  constructor(
    readonly access: Access,
    readonly session: Session,
    readonly context: CallContext,
    readonly execute = (statement: Sql): Promise<Row[]> => session.read(statement, context),
  ) {
    this.guard = new Guard(access, session, context);
    this.mostRows = context.limits.rows;
  }

  async query(statement: Sql): Promise<Row[]> {
    this.guard.statement(statement);
    const rows = await this.execute(statement);
    // A write that was made beside it may have come first.
    this.guard.statement(statement);
    return rows;
  }
}
