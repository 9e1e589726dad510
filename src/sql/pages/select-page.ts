import { quote } from "../../base/suggest.js";
import type { CallableDoc } from "../../catalog/callable.js";
import { luaKey, luaLiteral } from "../../catalog/examples.js";
import { ANY } from "../../catalog/shape.js";
import type { SourceModel } from "../model.js";
import type { Resource } from "../schema/model.js";

export function describeSelect(
  source: string,
  { dialect, selectDialect, zone }: SourceModel,
  tables: ReadonlyMap<string, Resource>,
): CallableDoc {
  const [first = ""] = tables.keys();
  const { userFunctions = [], nameQuote } = selectDialect;
  const own = userFunctions.length ? ` It can also call ${userFunctions.map(quote).join(", ")}.` : "";
  const query = `select count(*) as n from ${nameQuote}${first.replaceAll(nameQuote, nameQuote + nameQuote)}${nameQuote}`;
  return {
    description: `Run one SQL SELECT on this ${dialect.name} database: joins, formulas, windows. get-docs \`${source}\` shows all its tables.

They hold only the rows and fields that you may read. Give the text alone, or a table with \`params\`. ${selectDialect.notes}${own}${zone ? ` The database's time zone is ${zone}.` : ""}`,
    input: {
      type: "object",
      fields: [
        { name: "sql", required: true, shape: { type: "string" } },
        {
          name: "params",
          shape: { type: "array", items: ANY },
          description: "The values of `$1`, `$2` and so on. A list goes in `in ($1)`.",
        },
        {
          name: "tables",
          shape: { type: "object", rest: { type: "array" } },
          description: "Lists of records that the query reads as tables: `{ tickets = rows }`.",
        },
      ],
    },
    output: { type: "array", items: { type: "object", rest: ANY } },
    signature: "[[ sql ]] or { sql, params?, tables? }",
    returns: "Each is keyed by the output columns, in lower case unless quoted.",
    keywords: "sql query join",
    example: `return ${source}${luaKey("select", ".")}(${luaLiteral(query)})`,
  };
}
