// The `tidelock/mcp` entry point: serves an app over HTTP, or adds its tools to an existing MCP server.

export { createHttpHandler, type HttpHandler } from "./server/handler.js";
export { type Identify, type RegisterOptions, registerTools } from "./tools/register.js";
