// The `tidelock/mcp` entry point: serves an app over HTTP, or adds its tools to an existing MCP server.

import "./base/version.js";

export { createHttpHandler, type HttpHandler, type HttpHandlerOptions } from "./server/handler.js";
export { type Identify, type RegisterOptions, registerTools } from "./tools/register.js";
