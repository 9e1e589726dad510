// Sorts PostgreSQL's errors into the kinds that the SQL source knows.

import { messageOf } from "../../base/errors.js";
import { DatabaseError, type DatabaseErrorKind } from "../../database/database.js";

/** By SQLSTATE. The first match wins. */
const ERROR_KINDS: [RegExp, DatabaseErrorKind, reason?: string][] = [
  [/^(23505|23P01)/, "unique"],
  [/^23502/, "not_null"],
  [/^(23503|23001)/, "foreign_key"],
  [/^P0/, "raised"],
  [/^(23|44)/, "check"],
  [/^(22|21000|2F|38|39)/, "bad_value"],
  [/^54/, "too_complex"],
  [/^40001/, "serialization_failure"],
  [/^(40|55P03)/, "locked"],
  [/^42501/, "denied"],
  [/^(55000|0A000|42P17|42P22|HV)/, "unsupported"],
  [/^(42703|42P01|42883|42804|42846|42704|428C9|42809|3F000)/, "stale"],
  [/^25006/, "read_only", "it is a read-only standby, or its default_transaction_read_only is on"],
  [/^57014/, "timed_out", "its statement_timeout passed, or an administrator cancelled the statement"],
  [/^25P04/, "timed_out", "its transaction_timeout passed"],
  [/^25P03/, "timed_out", "its idle_in_transaction_session_timeout passed"],
  [/^53400/, "resource_limit", "the query needs more temporary space than its temp_file_limit allows"],
  [/^53200/, "resource_limit", "it is out of memory"],
  [/^53100/, "unavailable", "its disk is full"],
  [/^53300/, "unavailable", "it has too many connections (max_connections, or a connection limit)"],
  [/^57P0[12]/, "unavailable", "it is shutting down, or an administrator ended the connection"],
  [/^57P03/, "unavailable", "it is starting up or shutting down"],
  [/^28/, "unavailable", "it refuses the sign-in"],
  [/^(3D|57P04)/, "unavailable", "it no longer exists"],
  [/^(08|53|57|58)/, "unavailable"],
];

/** Whether the server ends the session after this error. Only the server's own errors have a severity. */
export function endsSession(error: unknown): boolean {
  const { severity, code = "" } = error as Record<string, string | undefined>;
  // The severity is translated on a server whose messages are not in English, so the code counts too.
  return !severity || /^(FATAL|PANIC)/.test(severity) || /^(08|57P|25P0[34])/.test(code);
}

export function toDatabaseError(error: unknown): DatabaseError {
  if (error instanceof DatabaseError) return error;
  const { code = "", severity, constraint, column, routine, where } = error as Record<string, string | undefined>;
  const [, listed, reason] = (severity && ERROR_KINDS.find(([pattern]) => pattern.test(code))) || [];
  const kindOf = (): DatabaseErrorKind => {
    if (!severity) return "unavailable";
    if (routine === "exec_stmt_raise")
      return listed && ["unique", "serialization_failure", "locked", "denied"].includes(listed) ? listed : "raised";
    // Some types report text that they cannot parse as a syntax error, or as an internal error.
    const isInValue =
      /^(42|XX000)/.test(code) && code !== "42501" && /\$\d+/.test(where ?? "") && !where?.includes("\n");
    return isInValue ? "bad_value" : (listed ?? "other");
  };
  const kind = kindOf();
  const details = { constraint, column, code, reason: kind === listed ? reason : undefined };
  return Object.assign(new DatabaseError(kind, messageOf(error) || code, details), { cause: error });
}
