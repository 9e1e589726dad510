import { serveStdio } from "@modelcontextprotocol/server/stdio";
import type { App } from "../app/app.js";
import type { Identify } from "../tools/register.js";
import { createMcpServer } from "./mcp-server.js";

/** Serves until the client goes away or `stopped` settles. */
export async function serveOnStdio(
  name: string,
  app: Promise<App>,
  identify: Identify,
  stopped: Promise<unknown>,
): Promise<void> {
  const gone = new Promise((resolve) => {
    process.stdin.once("end", resolve).once("close", resolve);
    process.stdout.on("error", resolve);
  });
  const serving = serveStdio(() => createMcpServer(name, app, identify));
  try {
    await Promise.race([gone, stopped, app.then(() => gone)]);
  } finally {
    await serving.close();
  }
}
