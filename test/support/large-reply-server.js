// An MCP server with one tool, which streams a reply of any size without holding it. It runs on stdio if started alone.

import { once } from "node:events";
import { createServer } from "node:http";
import { createInterface } from "node:readline";
import { json } from "node:stream/consumers";

const RESULTS = {
  initialize: {
    protocolVersion: "2025-06-18",
    capabilities: { tools: {} },
    serverInfo: { name: "large", version: "1" },
  },
  "tools/list": { tools: [{ name: "fill", inputSchema: { type: "object" }, annotations: { readOnlyHint: true } }] },
};
const MEGABYTE = "x".repeat(1e6);

async function answer({ id, method, params }, stream) {
  const write = (text) => new Promise((resolve) => stream.write(text, resolve));
  if (method !== "tools/call") {
    const outcome = RESULTS[method]
      ? { result: RESULTS[method] }
      : { error: { code: -32601, message: "Method not found" } };
    return write(JSON.stringify({ jsonrpc: "2.0", id, ...outcome }));
  }
  await write('{"result":{"content":[{"type":"text","text":"');
  for (let sent = 0; sent < params.arguments.mb && !stream.destroyed; sent++) await write(MEGABYTE);
  if (params.arguments.breaks) return stream.destroy();
  await write(`"}]},"jsonrpc":"2.0","id":${id}}`);
}

/** `kind` is "json" or "events". */
export async function serveLargeReplies(kind) {
  const server = createServer(async (request, response) => {
    const message = request.method === "POST" && (await json(request));
    if (message.id === undefined) return response.writeHead(message ? 202 : 405).end();
    response.writeHead(200, { "content-type": kind === "json" ? "application/json" : "text/event-stream" });
    if (kind === "events") response.write("data: ");
    await answer(message, response);
    response.end("\n\n");
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${server.address().port}/mcp`;
}

if (process.argv[2] === "stdio") {
  for await (const line of createInterface({ input: process.stdin })) {
    const message = JSON.parse(line);
    if (message.id !== undefined) await answer(message, process.stdout).then(() => process.stdout.write("\n"));
  }
}
