// The four tools, apart from any MCP library.

import { z } from "zod";
import type { Core } from "../app/core.js";
import { CallError, internalError } from "../base/errors.js";
import { once } from "../base/memo.js";
import { evalTool } from "./eval.js";
import { getDocs } from "./get-docs.js";
import { listCallables } from "./list-callables.js";
import { search } from "./search.js";
import type { Tool } from "./tool.js";
import { textAnswer } from "./tool.js";

export const INSTRUCTIONS =
  "Reach this server's data by writing Lua. Start with list-callables. If it leaves out fields, use search and get-docs. " +
  "Then do the task in one eval.";

export const TOOLS = [listCallables, getDocs, search, evalTool];

export const inputSchemas = once(() =>
  TOOLS.map(({ input }) => {
    // Gemini refuses a schema that names its dialect.
    const { $schema: _dialect, ...schema } = z.toJSONSchema(input, { io: "input" });
    return schema;
  }),
);

/** Turns any exception into an answer, since an MCP library would send an exception's own text to the client. */
export async function answerOf(tool: Tool, core: Core, run: () => ReturnType<Tool["run"]>): ReturnType<Tool["run"]> {
  try {
    return await run();
  } catch (thrown) {
    const error =
      thrown instanceof CallError ? thrown : internalError(core.listeners.logger, thrown, { tool: tool.name });
    return { ...textAnswer(tool === evalTool ? JSON.stringify({ error }) : error.message), isError: true };
  }
}
