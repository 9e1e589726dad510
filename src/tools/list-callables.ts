import { argumentsOf, optional, textIn } from "./arguments.js";
import { defineTool, textAnswer } from "./tool.js";

export const listCallables = defineTool({
  name: "list-callables",
  title: "List callables",
  description: () =>
    "List what scripts can call: a small catalog with all its fields, a large one as namespaces to open with prefix.",
  input: argumentsOf({ prefix: optional("string"), cursor: optional("string") }),
  readOnly: true,
  async run(input, { app }, caller) {
    const [prefix, cursor] = [textIn(input, "prefix"), textIn(input, "cursor")];
    return textAnswer(await app.docs(caller).listing({ prefix, cursor }));
  },
});
