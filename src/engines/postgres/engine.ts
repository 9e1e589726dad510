// The PostgreSQL engine.

import type { Engine } from "../../sql/engine.js";
import { readCatalog } from "./catalog.js";
import { postgresDialect } from "./dialect.js";
import { schemaOf, typeReader } from "./introspect.js";
import { openPostgres } from "./open.js";
import { splitPostgresStatements } from "./own-statements.js";
import { proposeSession } from "./propose-session.js";
import { Roles, rolesOf } from "./roles.js";
import { Routines } from "./routines.js";
import { postgresSelectDialect } from "./select-dialect.js";
import { postgresWrites } from "./writes.js";

export const postgresEngine: Engine = {
  open: openPostgres,
  splitStatements: splitPostgresStatements,

  async introspect(database, { session, functions = [] }) {
    const catalog = await readCatalog(database, rolesOf(session));
    const typeOf = typeReader(catalog.types);
    const polymorphic = new Set(catalog.types.flatMap(({ id, category }) => (category === "P" ? id : [])));
    const routines = new Routines(catalog.routines, (id) => (polymorphic.has(id) ? undefined : typeOf(id)), functions);
    return {
      schema: schemaOf(catalog, session),
      dialects: {
        dialect: postgresDialect(catalog),
        selectDialect: postgresSelectDialect(routines),
        writeDialect: postgresWrites,
      },
    };
  },

  rowSecurity: {
    resolver: (session, database, served) => new Roles(session, database, served),
    propose: proposeSession,
  },
};
