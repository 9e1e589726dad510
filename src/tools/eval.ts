import { hasFiles } from "../app/features.js";
import { CallError } from "../base/errors.js";
import type { Fields } from "../base/json.js";
import { renderAnswer } from "./answer.js";
import { AS_JSON, argumentsOf, flagIn, optional, tableIn, textIn } from "./arguments.js";
import type { EvalRequest } from "./conversation.js";
import { Conversation } from "./conversation.js";
import { defineTool } from "./tool.js";

const DESCRIPTION = `Run a Lua 5.4 script as the current user and get what it returns, as JSON. Do the whole task in one script, and return only what you need.
A callable takes one table and gives \`result, err\`; \`assert(call(...))\` stops on failure. Tables have read, get, create, update, delete, and create_many etc. for lists. With example names:
local rows = assert(shop.invoice.read({
  filter = { total = { gte = 10 }, issued_on = { lt = today() }, customer = { country = { ["in"] = { "PE", "CL" } } } },
  fields = { "total", { customer = { "name" } } }, sort = "-total", limit = 5 }))
local n = assert(shop.invoice.read({ operation = "count" })) -- or { "sum", "total" }, avg, min, max, list
local top = assert(shop.select([[select c.country, sum(i.total) as sales from invoice i join customer c on c.id = i.customer_id group by 1]]))
return { rows = rows, n = n, top = top }
Use select (SQL) for joins, groups, formulas and windows.
Operators: eq ne lt lte gt gte ["in"] not_in is_nil contains icontains starts_with ends_with; ["or"] = { f1, f2 }, ["not"] = f.
Dates are ISO text: today(), now(), ago(7, "days"), date.diff(a, b, "days"). Also: args, null, json.encode/decode, print, each(callable, input), parallel(items, fn), transaction(fn).
A missing value is nil; an undefined global is an error. Database writes commit together, or not at all if the script fails.`;

const input = argumentsOf({
  script: optional("string"),
  args: optional("object", { properties: { [AS_JSON]: { type: ["string", "null"] } } }).describe(
    `The script's \`args\`: any keys, or their JSON in ${AS_JSON}`,
  ),
  dry_run: optional("boolean").describe("Roll back all writes"),
  resume: optional("string").describe("In place of script: error.run, once approved"),
});

const PROGRESS_MS = 1000;

function requestIn(given: Fields): EvalRequest {
  const [script, resume, dryRun] = [textIn(given, "script", "\n"), textIn(given, "resume"), flagIn(given, "dry_run")];
  if (resume && (script || dryRun))
    throw new CallError("invalid_input", "Give `resume` alone: the run goes on with the script that it had.");
  if (resume) return { resume };
  if (script === undefined) throw new CallError("required", "Give the Lua to run in `script`.");
  return { script, args: tableIn(given, "args"), dryRun };
}

export const evalTool = defineTool({
  name: "eval",
  title: "Run a Lua script",
  description: DESCRIPTION,
  input,
  readOnly: false,
  async run(given, core, caller, exchange) {
    let seconds = 0;
    const ticker = exchange.progress && setInterval(() => exchange.progress?.(++seconds), PROGRESS_MS);
    try {
      const answer = await new Conversation(core, caller, requestIn(given), exchange).run();
      if ("retry" in answer) return answer;
      const rendered = renderAnswer(
        core.files.located(answer, exchange.fileAccess),
        core.settings.limits.resultBytes,
        true,
        hasFiles(core.settings),
      );
      for (const { uri, name, type, bytes } of exchange.lacksResourceLinks ? [] : (answer.files ?? []))
        rendered.content.push({ type: "resource_link", uri, name, mimeType: type, size: bytes });
      return rendered;
    } finally {
      clearInterval(ticker);
    }
  },
});
