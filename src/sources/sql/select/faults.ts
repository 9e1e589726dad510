import { CallError } from "../../../base/errors.js";
import { truncate } from "../../../base/suggest.js";
import { DatabaseError } from "../../../database/database.js";
import type { Sql } from "../../../database/sql.js";
import { TOO_LARGE } from "./postgres-flavor.js";
import { QueryError } from "./refusal.js";

/** Every name in the query is one that Tidelock made, so these say that the schema has changed. */
const STALE = /^(42703|42P01|3F000)|^no such (column|table)/;
const OF_THE_QUERY = /^(42(?!501)|0A000|2[12])/;
/** These are raised before any row is read, so they can quote none. */
const OF_ITS_FORM = /^(42|0A000|misuse of|wrong number of arguments|near "|\w+\(\) may not)/;

const ADVICE: [RegExp, string][] = [
  [/round\(double precision, /, "Write round(x::numeric, 2)."],
  [
    /does not exist|is not unique|could not determine/,
    "Cast a value to the type that is meant, as in x::numeric or '2026-03-01'::date.",
  ],
  [/division by zero/, "Write x / nullif(y, 0)."],
  [/more than one row/, "Add `limit 1`, or an aggregate."],
];

/** A value that the database quotes could be from a row that a view hides, so only the query's own are repeated. */
function withoutData(message: string, statement: Sql): string {
  const own = statement.compile(() => "?").params.map(String);
  const isOwn = (text: string) => own.some((each) => each === text);
  const [, lead = "", quoted] = /^([^"':]*)(?::? ?["'](.*)["'])?/s.exec(message) ?? [];
  return quoted !== undefined && isOwn(quoted) ? message : lead.replace(/-?\d[\d.e+-]*/g, "…").trim();
}

/** A database's complaint about a query, in the script's names. Other errors are left for `explain`. */
export function asQueryError(error: unknown, statement: Sql, columnNames: ReadonlyMap<string, string>): unknown {
  if (!(error instanceof DatabaseError)) return error;
  const { kind, message, details } = error;
  const { code = "", at } = details;
  if (message.includes(TOO_LARGE) || /^string or blob too big/.test(message))
    return new CallError("too_large", "A value or the result is too large. Select less, or walk the rows with each().");
  if (STALE.test(code || message)) return error;
  if (kind !== "bad_value" && kind !== "other" && !OF_THE_QUERY.test(code)) return error;
  const said = (OF_ITS_FORM.test(code || message) ? message : withoutData(message, statement))
    .replace(/\bt\d+\.[fc]\d+/g, (alias) => columnNames.get(alias) ?? "…")
    .replaceAll("pg_catalog.", "")
    .replace(/parameter \$\d+/, "a text value");
  const advice = ADVICE.find(([sign]) => sign.test(said))?.[1];
  return new QueryError(`The database refused the query: ${truncate(said, 300)}.${advice ? ` ${advice}` : ""}`, at);
}
