import { EMPTY, raw } from "../../database/sql.js";
import type { WriteDialect } from "../../sql/write/dialect.js";
import { writesWithReturning } from "../../sql/write/dialect.js";

export const sqliteWrites: WriteDialect = {
  ...writesWithReturning({
    onConflict: (table) => (table.replacesOnConflict ? raw("OR ABORT") : EMPTY),
    overrideGenerated: EMPTY,
  }),

  // They are only in the message: "UNIQUE constraint failed: t.a, t.b", or the text or name of a check.
  violatedColumns({ message }, { name, constraints }) {
    const detail = /constraint failed: (.*)|column (.*)/s.exec(message)?.slice(1).find(Boolean) ?? "";
    const listed = detail.split(", ").map((each) => each.replace(`${name}.`, ""));
    return (
      constraints.get(detail) ?? (detail.startsWith(`${name}.`) ? listed : [...listed, ...(detail.match(/\w+/g) ?? [])])
    );
  },
};
