// The settings of Tidelock's sessions. Each is pinned, so that no server's configuration changes an answer.

import { ConfigError } from "../../base/errors.js";
import type { OpenOptions, Row } from "../../database/database.js";

/** What is known of the server, from the first statement on a connection. */
export interface Server {
  isMariadb: boolean;
  /** It has `innodb_snapshot_isolation`, and so can refuse to write a row that has changed since the snapshot. */
  detectsWriteConflicts: boolean;
  checksGroups: boolean;
  maxPacketBytes: number;
  roundTripMs: number;
}

/** Values as SQL, by the variable's name. */
export type Settings = Record<string, string>;

export const IDLE_CONNECTION_MS = 10_000;
const NO_LIMIT = "18446744073709551615";
const SQL_MODE = "STRICT_ALL_TABLES,ANSI_QUOTES,NO_AUTO_VALUE_ON_ZERO,ERROR_FOR_DIVISION_BY_ZERO";

/** How much of a value a sort looks at. MariaDB pads each key of a sort with a limit to this, so more would be slow. */
export const sortedBytes = (isMariadb: boolean): number => (isMariadb ? 8192 : 65_536);

/** Sent first, since these also change the answer to `DESCRIBE_SERVER`. */
export const START_SESSION = `SET NAMES utf8mb4, SESSION sql_select_limit = ${NO_LIMIT}`;

export const DESCRIBE_SERVER = `SHOW SESSION VARIABLES WHERE Variable_name IN
  ('version', 'sql_mode', 'max_allowed_packet', 'innodb_snapshot_isolation')`;

export function serverOf(rows: Row[], roundTripMs: number): Server {
  const variables = new Map(rows.map(([name, value]) => [String(name), String(value)]));
  const version = variables.get("version") ?? "";
  const isMariadb = version.includes("MariaDB");
  const [major = 0, minor = 0, patch = 0] = version.split(/\D+/).map(Number);
  // Lists of values are sent through JSON_TABLE, and JSON is compared through JSON_NORMALIZE.
  if (major * 1e4 + minor * 100 + patch < (isMariadb ? 100_700 : 80_022))
    throw new ConfigError(`The server has version ${version}. Tidelock needs MySQL 8.0.22 or MariaDB 10.7, or later.`);
  return {
    isMariadb,
    detectsWriteConflicts: variables.has("innodb_snapshot_isolation"),
    checksGroups: !!variables.get("sql_mode")?.includes("ONLY_FULL_GROUP_BY"),
    maxPacketBytes: Number(variables.get("max_allowed_packet")),
    roundTripMs,
  };
}

/** The settings that a statement may change. An action's own SQL has the server's, as it has in the application. */
export const statementSettings = ({ checksGroups }: Server, isOwn: boolean, offset = "+00:00"): Settings =>
  isOwn
    ? { sql_mode: "DEFAULT", time_zone: "DEFAULT", div_precision_increment: "DEFAULT" }
    : {
        sql_mode: `'${SQL_MODE}${checksGroups ? ",ONLY_FULL_GROUP_BY" : ""}'`,
        time_zone: `'${offset}'`,
        div_precision_increment: "30",
      };

export function sessionSettings(server: Server, { timeoutMs }: OpenOptions): Settings {
  // The server then ends a transaction whose client has vanished.
  const idleSeconds = String(Math.min(2 ** 21, Math.ceil(Math.max(timeoutMs, IDLE_CONNECTION_MS) / 1000) + 2));
  return {
    ...statementSettings(server, false),
    autocommit: "1",
    completion_type: "0",
    foreign_key_checks: "1",
    unique_checks: "1",
    sql_auto_is_null: "0",
    sql_safe_updates: "0",
    sql_quote_show_create: "1",
    // The names of violated constraints are only in the messages.
    lc_messages: "'en_US'",
    wait_timeout: idleSeconds,
    net_write_timeout: idleSeconds,
    // Not a power of two: MySQL multiplies it in 32 bits to size a column, and silently cuts values to what is left.
    group_concat_max_len: "50000000",
    max_sort_length: String(sortedBytes(server.isMariadb)),
    sort_buffer_size: `CAST(GREATEST(@@sort_buffer_size, ${2 ** 24}) AS UNSIGNED)`,
    [server.isMariadb ? "max_recursive_iterations" : "cte_max_recursion_depth"]: "4294967295",
    // A cut is known only by its warning, and MariaDB keeps the first 64. This is MySQL's default, which takes a privilege to set.
    ...(server.isMariadb && { max_error_count: "1024" }),
  };
}
