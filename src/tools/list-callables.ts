import { z } from "zod";
import { defineTool, inputOf, optionalInput, textAnswer } from "./tool.js";

export const listCallables = defineTool({
  name: "list-callables",
  title: "List callables",
  description:
    "List what scripts can call, then the types and topics. A large catalog comes as namespaces to open with prefix.",
  input: z.object({ prefix: optionalInput("string"), cursor: optionalInput("string") }),
  readOnly: true,
  async run(input, { app }, caller) {
    const [prefix, cursor] = [inputOf(input, "prefix", "string"), inputOf(input, "cursor", "string")];
    return textAnswer(await app.docs(caller).listing({ prefix, cursor }));
  },
});
