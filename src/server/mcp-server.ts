import { type ListToolsResult, McpServer } from "@modelcontextprotocol/server";
import type { Core } from "../app/core.js";
import { featuresOf } from "../app/features.js";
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
}

export function createMcpServer(
  name: string,
  opening: Awaitable<Core>,
  identify: Identify,
  { calls, fileAccess }: ServerOptions = {},
): McpServer {
  const server = new McpServer(
    { name, version: VERSION },
    {
      instructions: INSTRUCTIONS,
      capabilities: { logging: {}, tools: { listChanged: false }, resources: { listChanged: false } },
    },
  );
  mountTools(server, opening, identify, { calls, isOwnServer: true, fileAccess });
  server.server.setRequestHandler("tools/list", async (_request, context) => {
    const core = await opening;
    const caller = await callerFor(identify, context as SdkContext, core).catch(() => undefined);
    return { tools: toolList(featuresOf(core, caller)) as ListToolsResult["tools"] };
  });
  return server;
}
