import type { CallableDoc } from "../../../catalog/callable.js";
import { luaKey, luaLiteral } from "../../../catalog/examples.js";
import { ANY } from "../../../catalog/shape.js";
import { quoteName } from "../../../database/sql.js";
import type { Dialect } from "../schema/dialect.js";
import type { Resource } from "../schema/model.js";

const NOTES: Record<Dialect["name"], string> = {
  PostgreSQL: "Functions, operators and casts are PostgreSQL's built-in ones.",
  SQLite:
    "The grammar is PostgreSQL's, but functions, operators and casts are SQLite's: strftime, date, julianday, like (there is no ilike), cast(x as real). A date field is ISO text.",
};

export function describeSelect(
  source: string,
  { dialect, zone }: { dialect: Dialect; zone?: string },
  tables: ReadonlyMap<string, Resource>,
): CallableDoc {
  const [first = ""] = tables.keys();
  const query = `select count(*) as n from ${quoteName(first)}`;
  return {
    description: `Run one SQL SELECT on this ${dialect.name} database: joins, formulas, windows. get-docs \`${source}\` shows all its tables.

They hold only the rows and fields that you may read. Give the text alone, or a table with \`params\`. ${NOTES[dialect.name]}${zone ? ` The database's time zone is ${zone}.` : ""}`,
    input: {
      type: "object",
      fields: [
        { name: "sql", required: true, shape: { type: "string" } },
        {
          name: "params",
          shape: { type: "array", items: ANY },
          description: "The values of `$1`, `$2` and so on. A list goes in `in ($1)`.",
        },
      ],
    },
    output: { type: "array", items: { type: "object", rest: ANY } },
    signature: "[[ sql ]] or { sql, params? }",
    returns: "Each is keyed by the output columns, in lower case unless quoted.",
    keywords: "sql query join",
    example: `return ${source}${luaKey("select", ".")}(${luaLiteral(query)})`,
  };
}
