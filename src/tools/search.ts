import { z } from "zod";
import { defineTool, textAnswer } from "./tool.js";

export const search = defineTool({
  name: "search",
  title: "Search",
  description: "Find callables, types and topics by keywords.",
  input: z.object({ query: z.string() }),
  readOnly: true,
  async run({ query }, { app }, caller) {
    const hits = await app.docs(caller).search(query);
    return textAnswer(hits.map((hit) => hit.line).join("\n") || "No hits. Try other words, or list-callables.");
  },
});
