import { CallError } from "../../base/errors.js";
import { truncate } from "../../base/suggest.js";
import { DatabaseError } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import type { SelectDialect } from "./dialect.js";
import { QueryError } from "./query-error.js";

/** A value that the database quotes could be from a row that a view hides, so only the query's own are repeated. */
function withoutData(message: string, statement: Sql): string {
  const own = statement.compile(() => "?").params.map(String);
  const isOwn = (text: string) => own.some((each) => each === text);
  const [, lead = "", quoted] = /^([^"':]*)(?::? ?["'](.*)["'])?/s.exec(message) ?? [];
  return quoted !== undefined && isOwn(quoted)
    ? message
    : lead.replace(/-?\d[\d.e+-]*/g, "…").trim() || "a value does not fit its type";
}

/** A database's complaint about a query, in the script's names. Other errors are left for `explain`. */
export function asQueryError(
  error: unknown,
  dialect: SelectDialect,
  statement: Sql,
  columnNames: ReadonlyMap<string, string>,
): unknown {
  if (!(error instanceof DatabaseError)) return error;
  // The query runs read-only on any server, so this means that it tried to write.
  if (error.kind === "read_only") return new DatabaseError("denied", error.message);
  const cause = dialect.causeOf(error);
  if (!cause) return error;
  if (cause === "size")
    return new CallError("too_large", "A value or the result is too large. Select less, or walk the rows with each().");
  const message = (cause === "text" ? error.message : withoutData(error.message, statement)).replace(
    /\bt\d+\.[fc]\d+/g,
    (alias) => columnNames.get(alias) ?? "…",
  );
  const { said, advice } = dialect.reword?.(message, error) ?? { said: message };
  return new QueryError(
    `The database refused the query: ${truncate(said, 300)}.${advice ? ` ${advice}` : ""}`,
    error.details.at,
  );
}
