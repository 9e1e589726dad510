import { z } from "zod";
import { defineTool, textAnswer } from "./tool.js";

export const listCallables = defineTool({
  name: "list-callables",
  title: "List callables",
  description:
    "List what scripts can call, then the types and topics. A large catalog comes as namespaces to open with prefix.",
  input: z.object({ prefix: z.string().optional(), cursor: z.string().optional() }),
  readOnly: true,
  run: async (input, app, caller) => textAnswer(await app.docs(caller).listing(input)),
});
