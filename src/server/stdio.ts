import { serveStdio } from "@modelcontextprotocol/server/stdio";
import type { Core } from "../app/core.js";
import type { Identify } from "../tools/register.js";
import { createMcpServer } from "./mcp-server.js";

/** Serves until the client goes away or `stopped` settles. */
export async function serveOnStdio(
  name: string,
  core: Promise<Core>,
  identify: Identify,
  stopped: Promise<unknown>,
): Promise<void> {
  const gone = new Promise((resolve) => {
    process.stdin.once("end", resolve).once("close", resolve);
    process.stdout.on("error", resolve);
  });
  const serving = serveStdio(() => createMcpServer(name, core, identify, { fileAccess: () => "path" }));
  try {
    await Promise.race([gone, stopped, core.then(() => gone)]);
  } finally {
    await serving.close();
  }
}
