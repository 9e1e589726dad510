// What a database engine must implement. Each folder in src/engines exports one `Engine`.

import type { Caller } from "../catalog/caller.js";
import type { SplitStatements } from "../catalog/own-sql.js";
import type { Database, OpenOptions } from "../database/database.js";
import type { SessionSettings } from "../database/sql.js";
import type { SessionConfig, SqlSourceConfig } from "./config.js";
import type { Dialect } from "./schema/dialect.js";
import type { Schema, Table } from "./schema/tables.js";
import type { SelectDialect } from "./select/dialect.js";
import type { WriteDialect } from "./write/dialect.js";

/** The three kinds of SQL that Tidelock writes. They may depend on the server's version and extensions. */
export interface Dialects {
  /** For `read`, filters and rules. */
  dialect: Dialect;
  /** For the SQL that scripts write, and for computed fields. */
  selectDialect: SelectDialect;
  writeDialect: WriteDialect;
}

/** The role and settings that a source's `session` gives each caller's statements. */
export interface RoleSettingsResolver {
  /** Rejects with `forbidden` if the caller lacks a value, or the role could bypass row security. */
  settingsFor(caller: Caller): Promise<SessionSettings>;
  /** Rejects with a `ConfigError` if the setting cannot work. `configPath` is where it stands in the configuration. */
  validate(configPath: string): Promise<void>;
}

/** Support for a database's own row policies. */
export interface RowSecurity {
  resolver(session: SessionConfig, database: Database, served: Table[]): RoleSettingsResolver;
  /** For `init`: a `session` that suits the database's policies, if it has any. */
  propose(database: Database, served: Table[]): Promise<{ session: SessionConfig; isUsable: boolean } | undefined>;
}

export interface Engine {
  /** Connects, or rejects with a `ConfigError` that says what to do. `location` is the source's `sql`. */
  open(location: unknown, options: OpenOptions): Promise<Database>;
  /** Reads the schema. It is called again on each reload. A `ConfigError`'s message starts with the setting's key. */
  introspect(database: Database, config: SqlSourceConfig): Promise<{ schema: Schema; dialects: Dialects }>;
  /** For the SQL of actions that have `transaction`. It must find every statement that could end the transaction. */
  readonly splitStatements: SplitStatements;
  /** Absent if the engine has no row policies. `session` is then refused. */
  readonly rowSecurity?: RowSecurity;
}
