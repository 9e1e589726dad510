import { type ListToolsResult, McpServer } from "@modelcontextprotocol/server";
import type { Core } from "../app/core.js";
import { VERSION } from "../base/version.js";
import type { Awaitable } from "../catalog/callable.js";
import type { FileAccess } from "../files/service.js";
import type { SdkContext } from "../tools/exchange.js";
import type { OpenCalls } from "../tools/open-calls.js";
import { callerFor, type Identify, mountTools, toolList } from "../tools/register.js";
import { INSTRUCTIONS } from "../tools/tools.js";

export interface ServerOptions {
  calls?: OpenCalls;
  fileAccess?(context: SdkContext): FileAccess;
  /** Whether its caller can write, where that is known before the app has opened. */
  mayWrite?: boolean;
}

export function createMcpServer(
  name: string,
  opening: Awaitable<Core>,
  identify: Identify,
  { calls, mayWrite, fileAccess }: ServerOptions = {},
): McpServer {
  const server = new McpServer(
    { name, version: VERSION },
    {
      instructions: INSTRUCTIONS,
      capabilities: { logging: {}, tools: { listChanged: false }, resources: { listChanged: false } },
    },
  );
  mountTools(server, opening, identify, { calls, isOwnServer: true, fileAccess });
  const askCatalog = async (context: SdkContext) => {
    const core = await opening;
    return core.catalog.mayWrite(core.evaluator.callerOf(await callerFor(identify, context, core)));
  };
  server.server.setRequestHandler("tools/list", async (_request, context) => ({
    tools: toolList(
      mayWrite ?? (await askCatalog(context as SdkContext).catch(() => true)),
    ) as ListToolsResult["tools"],
  }));
  return server;
}
