// The SQLite engine.

import type { Engine } from "../../sql/engine.js";
import { sqliteDialect } from "./dialect.js";
import { introspectSqlite } from "./introspect.js";
import { openSqlite } from "./open.js";
import { sqliteSelectDialect } from "./select-dialect.js";
import { sqlitePath } from "./url.js";
import { sqliteWrites } from "./writes.js";

export const sqliteEngine: Engine = {
  open: (location, { mode }) => openSqlite(sqlitePath(location) ?? "", mode),

  introspect: async (database) => ({
    schema: await introspectSqlite(database),
    dialects: { dialect: sqliteDialect, selectDialect: sqliteSelectDialect, writeDialect: sqliteWrites },
  }),
};
