import type { Hono } from "hono";
import type { Core } from "../../app/core.js";
import { addApprovalRoutes } from "./approvals.js";
import { addConnectRoutes } from "./connect.js";
import { Site } from "./site.js";

/** All pages for a browser. `mcpPath` is where MCP is served. */
export function browserRoutes(core: Core, mcpPath: string): Hono {
  const site = new Site(core, mcpPath);
  addApprovalRoutes(site, core);
  addConnectRoutes(site, core);
  return site.routes;
}
