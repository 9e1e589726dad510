// The SQLite engine.

import { ConfigError } from "../../base/errors.js";
import type { Engine } from "../../sql/engine.js";
import { classifyStatement } from "../../sql/own-statements.js";
import { sqliteDialect } from "./dialect.js";
import { introspectSqlite } from "./introspect.js";
import { openSqlite } from "./open.js";
import { sqliteTokens } from "./respell.js";
import { sqliteSelectDialect } from "./select-dialect.js";
import { sqlitePath } from "./url.js";
import { sqliteWrites } from "./writes.js";

const OWN_STATEMENTS = ["select", "with", "values", "insert", "replace", "update", "delete", "create", "alter", "drop"];

export const sqliteEngine: Engine = {
  open: (location, { mode }) => openSqlite(sqlitePath(location) ?? "", mode),

  splitStatements: (query) => [classifyStatement(query, sqliteTokens(query.text), OWN_STATEMENTS)],
  async introspect(database, { functions }) {
    if (functions?.length) throw new ConfigError("functions: SQLite stores no functions. Remove this setting.");
    const dialects = { dialect: sqliteDialect, selectDialect: sqliteSelectDialect, writeDialect: sqliteWrites };
    return { schema: await introspectSqlite(database), dialects };
  },
};
