// The library's `createApp`: an app, with the four tools for an agent in the same process.

import { openCore } from "../app/app.js";
import type { Config } from "../app/config.js";
import type { App, Core } from "../app/core.js";
import { cores } from "../app/core.js";
import { featuresOf } from "../app/features.js";
import { logWarnings } from "../app/warnings.js";
import type { Fields } from "../base/json.js";
import type { Caller } from "../catalog/caller.js";
import { refuseUnknownKeys } from "./arguments.js";
import { answerOf, INSTRUCTIONS, inputSchemas, TOOLS } from "./tools.js";

function agentTools(core: Core, caller: Caller): ReturnType<App["tools"]> {
  const features = featuresOf(core, caller);
  const tools = TOOLS.map((tool, index) => ({
    name: tool.name,
    description: tool.description(features),
    inputSchema: structuredClone(inputSchemas()[index] ?? {}),
    async call(input: Fields) {
      const exchange = { signal: new AbortController().signal };
      const answer = await answerOf(tool, core, async () => {
        refuseUnknownKeys(tool.name, input ?? {}, Object.keys(tool.input.shape));
        return tool.run(input ?? {}, core, caller, exchange);
      });
      // Only a client that can be asked gets an answer without content.
      return "content" in answer
        ? answer.content.flatMap((part) => (part.type === "text" ? part.text : [])).join("\n")
        : "";
    },
  }));
  return { instructions: INSTRUCTIONS, tools };
}

/**
 * Creates an app. Rejects with a `ConfigError` that names the setting and the cause if the configuration cannot work.
 */
export async function createApp(config: Config): Promise<App> {
  const core = await openCore(config);
  const app = Object.assign(core.app, { tools: (caller: Caller = {}) => agentTools(core, caller) });
  cores.set(app, core);
  logWarnings(core);
  return app;
}
