import { hasFiles } from "../app/features.js";
import { CallError } from "../base/errors.js";
import type { Fields } from "../base/json.js";
import { renderAnswer } from "./answer.js";
import { AS_JSON, argumentsOf, flagIn, optional, tableIn, textIn } from "./arguments.js";
import type { EvalRequest } from "./conversation.js";
import { Conversation } from "./conversation.js";
import { describeEval } from "./eval-description.js";
import { defineTool } from "./tool.js";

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
  description: describeEval,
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
