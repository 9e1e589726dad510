// Runs the SQL of an action that has `transaction`. No rule applies to it, and it may read or change any table.

import type { WriteSetEntry } from "../../catalog/effects.js";
import type { OwnQuery, OwnResult } from "../../catalog/own-sql.js";
import { RetryableConflict } from "../../catalog/participant.js";
import type { DatabaseErrorKind } from "../../database/database.js";
import { DatabaseError } from "../../database/database.js";
import { OwnStatement, ScriptQuery } from "../../database/sql.js";
import { toCallError } from "../errors.js";
import type { StatementExecutor } from "./executor.js";
import type { UnitOfWork } from "./unit-of-work.js";

/** The errors that the run must handle. The application gets any other as its driver raised it. */
const RUN_ERRORS: DatabaseErrorKind[] = ["serialization_failure", "locked", "unavailable", "timed_out"];

const anyChangeIn = ({ database }: UnitOfWork): WriteSetEntry => ({ databaseId: database.id, action: "update" });

export async function beginOwnWrites({ context, unitOfWork }: StatementExecutor): Promise<void> {
  await context.scope.enter(unitOfWork);
  context.recordWrite([anyChangeIn(unitOfWork)]);
}

export async function runOwnStatement(
  executor: StatementExecutor,
  query: OwnQuery,
  isWrite: boolean,
): Promise<OwnResult> {
  const { context, unitOfWork, budget } = executor;
  // A gated write that the action itself has made could decide what this statement sees.
  if (context.unapproved().length) context.suspendForApproval();
  const statement = new OwnStatement(query);
  try {
    const [[result] = []] = await (isWrite
      ? unitOfWork.write(context, (transaction) => {
          context.assertCurrent(unitOfWork.outdatedReads, anyChangeIn(unitOfWork), "the data");
          return transaction.execute(executor.withSettings(statement), budget);
        })
      : executor.execute(new ScriptQuery(statement)));
    return result as OwnResult;
  } catch (thrown) {
    if (thrown instanceof DatabaseError && !RUN_ERRORS.includes(thrown.kind))
      throw thrown.cause ?? new Error(thrown.message);
    unitOfWork.monitor.failed(thrown, isWrite ? "write" : "read");
    const error = toCallError(thrown, unitOfWork.database);
    throw error instanceof RetryableConflict ? context.retry(error) : error;
  }
}
