import { argumentsOf, requiredText, textIn } from "./arguments.js";
import { defineTool, textAnswer } from "./tool.js";

export const search = defineTool({
  name: "search",
  title: "Search",
  description: () => "Find callables, types and topics by keywords.",
  input: argumentsOf({ query: requiredText() }),
  readOnly: true,
  async run(given, { app }, caller) {
    const hits = await app.docs(caller).search(textIn(given, "query", " ") ?? "");
    return textAnswer(hits.map((hit) => hit.line).join("\n") || "No hits. Try other words, or list-callables.");
  },
});
