// The description of `eval`. It mentions only what this caller has, and is all that a model knows before its first call.

import { dialectsIn, type Feature, type Features } from "../catalog/features.js";

export function describeEval(features: Features): string {
  const only = (feature: Feature, text: string) => (features.has(feature) ? text : "");
  const hasInput = features.has("tables") || features.has("query");
  const helpers = [
    "args, null, print, json.encode/decode",
    only("csv", "csv.encode(records, { columns = names }), csv.decode (values are text)"),
    only("base64", "base64.encode/decode"),
    "parallel(items, fn)",
    only("transactions", "transaction(fn)"),
  ];
  const lines = [
    "Run a Lua 5.4 script as the user and get what it returns, as JSON. Do the whole task in one script, and return only what you need.",
    "A call gives `result, err`; assert(SOURCE.NAME({ id = 7 })) stops on failure. Names here are placeholders.",
    only(
      "tables",
      `SOURCE.TABLE.read(INPUT) reads a table${only("table-writes", "; get, create, update and delete take its fields, and create_many etc. a list")}.`,
    ),
    only("query", "query(records, INPUT) filters, sorts or groups any list or map."),
    hasInput &&
      `INPUT: { filter = { total = { gte = 10 }, customer = { country = { ["in"] = { "PE" } } } }, fields = { "total", { customer = { "name" } } }, sort = "-total", limit = 5 }, or with operation = "count" or { "sum", "total" } (avg min max list), or group_by = "status", aggregate = { n = "count", s = { "sum", "total" } }.
Operators: eq ne lt lte gt gte ["in"] not_in is_nil contains icontains starts_with ends_with; ["or"] = { f1, f2 }, ["not"] = f.`,
    only(
      "select",
      `For joins and formulas: SOURCE.select({ sql = [[select … from t join …]], tables = { t = records } }), where \`tables\` adds your own lists. ${dialectsIn(features).join(" ")}`,
    ),
    only("paging", "`for item in each(callable, input) do` walks all pages."),
    only(
      "files",
      `file("a.csv", records) gives the user a file (.csv .json .jsonl, or any text)${only("paging", '; file("a.csv", callable, input) streams any number of rows')}.`,
    ),
    `Dates are ISO text: today(), now(), ago(7, "days"), date.diff(a, b, "days"). Also: ${helpers.filter(Boolean).join(", ")}.`,
    `A missing value is nil; an undefined global is an error.${only("transactions", " Database writes commit together, or not at all if the script fails.")}`,
  ];
  return lines.filter(Boolean).join("\n");
}
