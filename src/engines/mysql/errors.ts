// Sorts the errors of MySQL and MariaDB into the kinds that the SQL source knows.

import { messageOf } from "../../base/errors.js";
import { DatabaseError, type DatabaseErrorKind } from "../../database/database.js";

/** By the server's error number. */
const ERROR_KINDS: [numbers: number[], kind: DatabaseErrorKind, reason?: string][] = [
  [[1022, 1062, 1586, 1761, 1762], "unique"],
  [[1048, 1263, 1364], "not_null"],
  [[1216, 1217, 1451, 1452], "foreign_key"],
  [[1369, 3819, 4025], "check"],
  [[1643, 1644], "raised"],
  [[1242, 1265, 1267, 1366, 1367, 1411, 1416, 1525, 1526, 1918, 1977, 3854, 3988], "bad_value"],
  [[1116, 1117, 1436, 1473, 3170], "too_complex"],
  [[1020], "serialization_failure"],
  [[1205, 1213], "locked"],
  [[1142, 1143, 1227, 1370], "denied"],
  [[1054, 1146, 1305, 1356, 1412, 3105], "stale"],
  [[1296, 1298, 1442, 1449, 3008], "unsupported"],
  [[1792], "read_only", "the statement runs in a read-only transaction"],
  [[1290, 1836], "read_only", "it is a replica, or its read_only setting is on"],
  [[1969], "timed_out", "its max_statement_time passed"],
  [[3024], "timed_out", "its max_execution_time passed"],
  [[1317], "timed_out", "an administrator cancelled the statement"],
  [[1038], "resource_limit", "sorting needs more memory than its sort_buffer_size allows"],
  [[1037, 1041, 1206], "resource_limit", "it is out of memory"],
  [[1114], "resource_limit", "a table or its temporary space is full"],
  [[1104], "resource_limit", "the query would read more rows than its max_join_size allows"],
  [[1021], "unavailable", "its disk is full"],
  [[1040, 1203, 1226], "unavailable", "it has too many connections (max_connections, or an account's limit)"],
  [[1053, 1927], "unavailable", "it is shutting down, or an administrator ended the connection"],
  [[4031], "unavailable", "its wait_timeout passed"],
  [[1044, 1045, 1130, 1698, 1820, 1862, 3118, 4151], "unavailable", "it refuses the sign-in"],
  [[1049], "unavailable", "it no longer exists"],
];

/** The warnings by which the server says that it has cut an answer short. */
export const TRUNCATIONS = new Map([
  ["1260", "a list of values is longer than its group_concat_max_len or max_allowed_packet allows"],
  ["1301", "a value is larger than its max_allowed_packet allows"],
  ["1931", "the query reached its max_recursive_iterations"],
]);

interface DriverError {
  errno?: number;
  code?: string | number;
  /** Only the server's own errors have one. */
  sqlState?: string;
  fatal?: boolean;
}

export function toDatabaseError(error: unknown): DatabaseError {
  if (error instanceof DatabaseError) return error;
  const { errno = 0, code, sqlState, fatal } = Object(error) as DriverError;
  const [, listed, reason] = ERROR_KINDS.find(([numbers]) => numbers.includes(errno)) ?? [];
  const kindOf = (): DatabaseErrorKind => {
    if (sqlState === undefined || sqlState.startsWith("08") || (fatal && !listed)) return "unavailable";
    // A trigger may signal any number, with a state of the class that is kept for applications.
    if (sqlState.startsWith("45")) return "raised";
    return listed ?? (sqlState.startsWith("22") ? "bad_value" : "other");
  };
  const kind = kindOf();
  const details = { code: String(errno > 0 ? errno : code), reason: kind === listed ? reason : undefined };
  return Object.assign(new DatabaseError(kind, messageOf(error) || details.code, details), { cause: error });
}
