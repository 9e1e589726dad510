// Sorts and rewords PostgreSQL's errors about a script's query.

import type { SelectDialect } from "../../sql/select/dialect.js";
import { TOO_LARGE } from "./select-result.js";

/** Every name in the query is one that Tidelock generated, so these mean that the schema has changed. */
const STALE = /^(42703|42P01|3F000)/;
/** These are raised before any row is read, so they can quote none. */
const IN_THE_TEXT = /^(42(?!501)|0A000)/;

const ADVICE: [RegExp, string][] = [
  [/round\(double precision, /, "Write round(x::numeric, 2)."],
  [
    /does not exist|is not unique|could not determine/,
    "Cast a value to the type that is meant, as in x::numeric or '2026-03-01'::date.",
  ],
  [/division by zero/, "Write x / nullif(y, 0)."],
  [/more than one row/, "Add `limit 1`, or an aggregate."],
];

export const causeOf: SelectDialect["causeOf"] = ({ kind, message, details: { code = "" } }) => {
  if (message.includes(TOO_LARGE)) return "size";
  if (STALE.test(code)) return undefined;
  if (IN_THE_TEXT.test(code)) return "text";
  return kind === "bad_value" || kind === "other" || /^2[12]/.test(code) ? "data" : undefined;
};

export function reword(message: string): { said: string; advice?: string } {
  const said = message.replaceAll("pg_catalog.", "").replace(/parameter \$\d+/, "a text value");
  return { said, advice: ADVICE.find(([pattern]) => pattern.test(said))?.[1] };
}
