// An MCP server with state, resources, and the habits of servers that are written in Python.
import { randomUUID } from "node:crypto";
import { McpServer, ResourceTemplate } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { z } from "zod";

const blocks = (...values) => ({ content: values.map((value) => ({ type: "text", text: JSON.stringify(value) })) });
const notes = (count) => Array.from({ length: count }, (_, index) => ({ id: index + 1, tags: ["a", "b"] }));
const PAGING = { limit: z.number().int().default(20), offset: z.number().int().default(0) };

export function createToolServer() {
  const server = new McpServer({ name: "notes", version: "1" });
  const tool = (name, inputSchema, run) =>
    server.registerTool(name, { inputSchema, annotations: { readOnlyHint: name !== "pay" } }, run);
  let cookie = null;
  tool("visit", { cookie: z.string().optional() }, (input) => {
    cookie = input.cookie ?? cookie;
    return blocks({ cookie, pid: process.pid });
  });
  tool("whoami", {}, (_, { authInfo }) => blocks(authInfo));
  tool("pay", {}, () => blocks("paid"));
  tool("nested", { params: z.object(PAGING) }, ({ params: { offset, limit } }) =>
    blocks(notes(73).slice(offset, offset + limit)),
  );
  tool("blocks", { of: z.number().int(), ...PAGING }, ({ of, offset, limit }) =>
    blocks(...notes(of).slice(offset, offset + limit)),
  );
  tool("wrapped", {}, () => ({ content: [], structuredContent: { result: JSON.stringify(notes(3)) } }));
  tool("large", {}, () => blocks("x".repeat(11 * 2 ** 20)));
  tool("link", {}, () => ({ content: [{ type: "resource_link", uri: "note://7", name: "A note" }] }));
  tool("ask", {}, () =>
    server.server.elicitInput({ message: "Sure?", requestedSchema: { type: "object", properties: {} } }),
  );
  const read = ({ href }) => ({ contents: [{ uri: href, text: `This is ${href}` }] });
  server.registerResource("index", "notes://index", {}, read);
  server.registerResource("note", new ResourceTemplate("note://{id}", { list: undefined }), {}, read);
  return server;
}

/** A request listener with a server for each session. */
export function toolSessions(sessions = new Map()) {
  return async (request, response) => {
    const id = request.headers["mcp-session-id"];
    if (id) return sessions.get(id)?.handleRequest(request, response) ?? response.writeHead(404).end();
    const transport = new StreamableHTTPServerTransport({
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (made) => sessions.set(made, transport),
    });
    await createToolServer().connect(transport);
    await transport.handleRequest(request, response);
  };
}

if (process.argv[2] === "stdio") await createToolServer().connect(new StdioServerTransport());
