// The SQLite engine.

import { ConfigError } from "../../base/errors.js";
import type { Engine } from "../../sql/engine.js";
import { sqliteDialect } from "./dialect.js";
import { introspectSqlite } from "./introspect.js";
import { openSqlite } from "./open.js";
import { sqliteSelectDialect } from "./select-dialect.js";
import { sqlitePath } from "./url.js";
import { sqliteWrites } from "./writes.js";

export const sqliteEngine: Engine = {
  open: (location, { mode }) => openSqlite(sqlitePath(location) ?? "", mode),

  async introspect(database, { functions }) {
    if (functions?.length) throw new ConfigError("functions: SQLite stores no functions. Remove this setting.");
    const dialects = { dialect: sqliteDialect, selectDialect: sqliteSelectDialect, writeDialect: sqliteWrites };
    return { schema: await introspectSqlite(database), dialects };
  },
};
