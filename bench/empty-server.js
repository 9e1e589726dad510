// The peer for start-up and round trips: the SDK with one tool that does nothing. With an argument, on HTTP.
import { createMcpHandler, McpServer } from "@modelcontextprotocol/server";

function createServer() {
  const server = new McpServer({ name: "empty", version: "1" });
  server.registerTool("eval", {}, () => ({ content: [{ type: "text", text: '{"result":2}' }] }));
  return server;
}

if (process.argv[2]) {
  const { serve } = await import("@hono/node-server");
  const handler = createMcpHandler(createServer);
  serve({ fetch: (request) => handler.fetch(request), hostname: "127.0.0.1", port: 0 }, ({ port }) =>
    console.error(JSON.stringify({ url: `http://127.0.0.1:${port}/mcp` })),
  );
} else (await import("@modelcontextprotocol/server/stdio")).serveStdio(createServer);
