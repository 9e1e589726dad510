// The engine for MySQL and MariaDB.

import { ConfigError } from "../../base/errors.js";
import type { Engine } from "../../sql/engine.js";
import { classifyStatement } from "../../sql/own-statements.js";
import { readCatalog } from "./catalog.js";
import { mysqlDialect } from "./dialect.js";
import type { MysqlDatabase } from "./driver.js";
import { usualCollation } from "./given-rows.js";
import { schemaOf } from "./introspect.js";
import { openMysql } from "./open.js";
import { mysqlSelectDialect } from "./select-dialect.js";
import { allTokens, isComment } from "./tokens.js";
import { mysqlWrites } from "./writes.js";

/** A procedure may commit, and any change to the schema does. */
const OWN_STATEMENTS = ["select", "with", "insert", "replace", "update", "delete"];

export const mysqlEngine: Engine = {
  open: openMysql,

  splitStatements(query) {
    const tokens = allTokens(query.text).filter((token) => !isComment(token));
    return [classifyStatement(query, tokens, OWN_STATEMENTS)];
  },

  async introspect(opened, { schemas, functions, timezone }) {
    if (functions?.length)
      throw new ConfigError(
        "functions: select cannot call MySQL's stored functions. Call them in a view, and remove this setting.",
      );
    const database = opened as MysqlDatabase;
    const { server, name } = database;
    const schema = schemaOf(await readCatalog(database, schemas ?? [name]), name, schemas);
    return {
      schema,
      dialects: {
        dialect: mysqlDialect(server),
        selectDialect: mysqlSelectDialect(server, name, usualCollation(schema.tables)),
        writeDialect: mysqlWrites(server, timezone),
      },
    };
  },
};
