import { EMPTY, raw, sql } from "../../database/sql.js";
import type { WriteDialect } from "../../sql/write/dialect.js";
import { insertWithoutReturning, writesWithReturning } from "../../sql/write/dialect.js";

const CLAUSES = { onConflict: () => EMPTY, overrideGenerated: raw("OVERRIDING SYSTEM VALUE") };

export const postgresWrites: WriteDialect = {
  ...writesWithReturning(CLAUSES),
  // Under REPEATABLE READ, skipping a row that the snapshot cannot see is a serialization failure.
  assertDuplicateIsInSnapshot: (statement, _error, execute) =>
    execute(sql`${insertWithoutReturning(statement, CLAUSES)} ON CONFLICT DO NOTHING`),
  violatedColumns: ({ details: { column, constraint = "" } }, { constraints }) =>
    column ? [column] : (constraints.get(constraint) ?? []),
};
