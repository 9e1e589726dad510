import { McpServer } from "@modelcontextprotocol/server";
import type { Core } from "../app/app.js";
import { VERSION } from "../base/version.js";
import type { Awaitable } from "../catalog/callable.js";
import type { OpenCalls } from "../tools/open-calls.js";
import { type Identify, INSTRUCTIONS, mountTools } from "../tools/register.js";

export function createMcpServer(name: string, core: Awaitable<Core>, identify: Identify, calls?: OpenCalls): McpServer {
  const server = new McpServer(
    { name, version: VERSION },
    { instructions: INSTRUCTIONS, capabilities: { logging: {}, tools: { listChanged: false } } },
  );
  mountTools(server, core, identify, { calls });
  return server;
}
