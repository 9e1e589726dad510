import { McpServer } from "@modelcontextprotocol/server";
import type { App } from "../app/app.js";
import type { Awaitable } from "../catalog/callable.js";
import { VERSION } from "../catalog/version.js";
import { type Identify, INSTRUCTIONS, mountTools } from "../tools/register.js";

export function createMcpServer(name: string, app: Awaitable<App>, identify: Identify): McpServer {
  const server = new McpServer(
    { name, version: VERSION },
    { instructions: INSTRUCTIONS, capabilities: { logging: {}, tools: { listChanged: false } } },
  );
  mountTools(server, app, identify);
  return server;
}
