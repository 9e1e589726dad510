// The PostgreSQL engine.

import type { Engine } from "../../sql/engine.js";
import { readCatalog } from "./catalog.js";
import { postgresDialect } from "./dialect.js";
import { schemaOf } from "./introspect.js";
import { openPostgres } from "./open.js";
import { proposeSession } from "./propose-session.js";
import { Roles, rolesOf } from "./roles.js";
import { postgresSelectDialect } from "./select-dialect.js";
import { postgresWrites } from "./writes.js";

export const postgresEngine: Engine = {
  open: openPostgres,

  async introspect(database, { session }) {
    const catalog = await readCatalog(database, rolesOf(session));
    return {
      schema: schemaOf(catalog, session),
      dialects: {
        dialect: postgresDialect(catalog),
        selectDialect: postgresSelectDialect,
        writeDialect: postgresWrites,
      },
    };
  },

  rowSecurity: {
    resolver: (session, database, served) => new Roles(session, database, served),
    propose: proposeSession,
  },
};
