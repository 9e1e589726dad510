// Words the servers' errors about a script's query. Their own texts quote rows, rules and the names of hidden columns,
// so none is passed on.

import { quote } from "../../base/suggest.js";
import type { DatabaseError } from "../../database/database.js";
import type { SelectDialect } from "../../sql/select/dialect.js";
import { TOO_LARGE } from "./select-calls.js";

/** By the server's error number. */
const MEANINGS: [numbers: number[], said: string, advice?: string][] = [
  [
    [1054, 1109, 1146, 1247, 1463],
    "a name cannot be used in this place",
    "In `having`, name the select list's aliases or an aggregate. MariaDB lets no subquery in `from` or `with` use an outer query's columns.",
  ],
  [[1055, 1140, 3029, 3088], "a column is neither grouped by nor aggregated", "Add it to `group by`, or write min(x)."],
  [
    [1056, 1111, 3593, 3594, 3595, 4015, 4016],
    "an aggregate or a window function stands where it cannot",
    "Compute it in a subquery, or test it in `having`.",
  ],
  [
    [1064, 1327],
    "this is not MySQL's syntax",
    "Check each function's arguments. `limit` and `offset` take whole numbers.",
  ],
  [[1210, 1582, 1583], "a function has the wrong arguments"],
  [[1221], "`with rollup` cannot stand beside this `order by`", "Sort in an outer query."],
  [[1235], "it does not support this", "A subquery of `in` takes no `limit`: put that in a subquery of its own."],
  [[1241], "a row or a subquery has the wrong number of columns"],
  [[1242], "a subquery gives more than one row", "Add `limit 1`, or an aggregate."],
  [
    [1253, 1267, 1270, 1271, 1273, 3854, 3988, 3995],
    "two texts have collations that do not go together",
    "Write convert(x using utf8mb4) collate utf8mb4_general_ci on one side.",
  ],
  [[1292, 1411, 1441, 1525], "a value is no valid date or number"],
  [[1264, 1690], "a number is out of range", "Cast it to decimal(65) or double first."],
  [
    [1406],
    "a value is too long for its column in a recursive query",
    "Widen it in the first part, as in cast(x as char(1000)).",
  ],
  [[1139, 3685, 3688, 3691, 3692, 3696, 3697, 3699], "a regular expression is invalid, or too slow"],
  [[3065], "with `distinct`, `order by` takes only what the select list has"],
  [[3140, 3141, 3143, 3144, 3146, 3149, 3158], "a JSON text or a JSON path is invalid"],
  [[3573, 3574, 3575, 3576, 3577, 4005, 4008], "it does not allow this form of a recursive query"],
];

/** A table's own columns are read only under the alias `r`, so any other name is the query's fault. */
const isQuerysOwnName = (message: string) => /'(t\d+(\.\w+)?|c\d+|.*\.tidelock_with\d+)'/.test(message);

export const causeOf: SelectDialect["causeOf"] = ({ kind, message }) => {
  if (kind === "bad_value" && message.includes(TOO_LARGE)) return "size";
  return kind === "bad_value" || kind === "other" || (kind === "stale" && isQuerysOwnName(message))
    ? "data"
    : undefined;
};

export function reword(
  _withoutData: string,
  { message, details: { code } }: DatabaseError,
): { said: string; advice?: string } {
  const [, said, advice] = MEANINGS.find(([numbers]) => numbers.includes(Number(code))) ?? [];
  const name = /^Incorrect parameter.* function '(\w+)'$/.exec(message)?.[1];
  return {
    said: `${name ? `${quote(name)} has the wrong arguments` : (said ?? "it cannot be run")} (error ${code})`,
    advice,
  };
}
