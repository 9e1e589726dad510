// Adds the four tools to a server of your own, on @modelcontextprotocol/sdk 1.x.
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { createApp } from "tidelock";
import { registerTools } from "tidelock/mcp";
import { defaultUser, demoConfig } from "./demo/config.js";

const app = await createApp(demoConfig());
const server = new McpServer({ name: "my-server", version: "1.0.0" });
server.registerTool("hello", { description: "A tool of your own" }, () => ({
  content: [{ type: "text", text: "Hello" }],
}));

// On HTTP, make the caller from the `authInfo` that this function is given.
registerTools(server, app, () => defaultUser, { prefix: "work_" });

await server.connect(new StdioServerTransport());
process.stdin.on("end", () => app.close());
