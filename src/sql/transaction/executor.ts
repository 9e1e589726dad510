import type { MemoryBudget } from "../../base/memory.js";
import type { CallContext } from "../../catalog/callable.js";
import type { Row } from "../../database/database.js";
import type { SessionSettings, Sql } from "../../database/sql.js";
import { WithSettings } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import type { BufferedCursor } from "./buffered-cursor.js";
import type { UnitOfWork } from "./unit-of-work.js";
import { VisibilityGuard } from "./visibility-guard.js";

/** Runs the statements of one call, as its caller. */
export class StatementExecutor {
  readonly guard: VisibilityGuard;
  readonly maxRows: number;

  constructor(
    readonly access: CallerAccess,
    readonly unitOfWork: UnitOfWork,
    readonly context: CallContext,
    readonly sessionSettings: SessionSettings | undefined,
    readonly budget: MemoryBudget,
    readonly send = (statement: Sql): Promise<Row[]> => unitOfWork.read(statement, context, budget),
  ) {
    this.guard = new VisibilityGuard(access, unitOfWork, context, this.withSettings);
    this.maxRows = context.limits.rows;
  }

  /** A copy that sends its statements another way. */
  through(send: StatementExecutor["send"]): StatementExecutor {
    return new StatementExecutor(this.access, this.unitOfWork, this.context, this.sessionSettings, this.budget, send);
  }

  /** Puts a statement under the role and settings of the source's `session`. */
  withSettings = (statement: Sql): Sql =>
    this.sessionSettings ? new WithSettings(statement, this.sessionSettings) : statement;

  /** Skips the visibility guard. The calling code must consult it itself. */
  execute = (statement: Sql): Promise<Row[]> => this.send(this.withSettings(statement));

  async query(statement: Sql): Promise<Row[]> {
    this.guard.statement(statement);
    const rows = await this.execute(statement);
    // Check again, since a parallel write may have run first.
    this.guard.statement(statement);
    return rows;
  }

  async walk(statement: Sql, pageSize: number): Promise<BufferedCursor> {
    this.guard.statement(statement);
    const walk = await this.unitOfWork.walk(this.withSettings(statement), pageSize, this.context);
    this.guard.statement(statement);
    return walk;
  }
}
