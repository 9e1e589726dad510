import type { CallContext } from "../../../catalog/callable.js";
import type { Row } from "../../../database/database.js";
import type { Guise, Sql } from "../../../database/sql.js";
import { Guised } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { Guard } from "./guard.js";
import type { Session } from "./session.js";
import type { Walk } from "./walk.js";

/** One call's way to the database, as its caller. */
export class Channel {
  readonly guard: Guard;
  readonly mostRows: number;

  constructor(
    readonly access: Access,
    readonly session: Session,
    readonly context: CallContext,
    readonly guise: Guise | undefined,
    readonly send = (statement: Sql): Promise<Row[]> => session.read(statement, context),
  ) {
    this.guard = new Guard(access, session, context, this.dress);
    this.mostRows = context.limits.rows;
  }

  /** The same, with its statements sent another way. */
  through(send: Channel["send"]): Channel {
    return new Channel(this.access, this.session, this.context, this.guise, send);
  }

  /** Puts a statement under the role and settings of the source's `session`. */
  dress = (statement: Sql): Sql => (this.guise ? new Guised(statement, this.guise) : statement);

  /** For a statement whose rows the code has cleared with the guard itself. */
  execute = (statement: Sql): Promise<Row[]> => this.send(this.dress(statement));

  async query(statement: Sql): Promise<Row[]> {
    this.guard.statement(statement);
    const rows = await this.execute(statement);
    // A write that was made beside it may have come first.
    this.guard.statement(statement);
    return rows;
  }

  async walk(statement: Sql, pageSize: number): Promise<Walk> {
    this.guard.statement(statement);
    const walk = await this.session.walk(this.dress(statement), pageSize, this.context);
    this.guard.statement(statement);
    return walk;
  }
}
