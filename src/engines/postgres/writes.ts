import { EMPTY, raw } from "../../database/sql.js";
import type { WriteDialect } from "../../sql/write/dialect.js";
import { writesWithReturning } from "../../sql/write/dialect.js";

export const postgresWrites: WriteDialect = {
  ...writesWithReturning({ onConflict: () => EMPTY, overrideGenerated: raw("OVERRIDING SYSTEM VALUE") }),

  // Cast to the column's type, or the values that other items give would be converted to the default's.
  defaultOf: ({ defaultSql = "NULL", native = "text" }) => raw(`(${defaultSql})::${native}`),

  violatedColumns: ({ details: { column, constraint = "" } }, { constraints }) =>
    column ? [column] : (constraints.get(constraint) ?? []),
};
