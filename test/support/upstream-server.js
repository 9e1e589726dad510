// An MCP server with awkward habits, for the MCP source to stand in front of.
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { StdioServerTransport } from "@modelcontextprotocol/sdk/server/stdio.js";
import { CallToolRequestSchema, ListToolsRequestSchema } from "@modelcontextprotocol/sdk/types.js";

const text = (value) => ({ content: [{ type: "text", text: value }] });

export function createUpstream(whoami) {
  const server = new Server({ name: "upstream", version: "1" }, { capabilities: { tools: { listChanged: true } } });
  const tools = {
    ...Object.fromEntries(
      ["get-stock", "get_stock", "2fa", "end", "a.b"].map((name) => [name, () => text(`I am ${name}`)]),
    ),
    json: () => text('{"a":[1]}'),
    structured: (input) => ({ ...text("ignored"), structuredContent: input }),
    large: () => ({ ...text('{"id":9007199254740993}'), structuredContent: { id: 2 ** 53 } }),
    fail: () => ({ ...text("out of stock"), isError: true }),
    picture: () => ({ content: [{ type: "image", mimeType: "image/png", data: "iVBORw0KGgo=" }] }),
    whoami: () => text(whoami),
    crash: () => process.exit(1),
    async grow() {
      tools.grown = () => text("new");
      await server.sendToolListChanged();
      return { content: [] };
    },
  };
  server.setRequestHandler(ListToolsRequestSchema, ({ params }) => {
    const inputSchema = { type: "object", properties: { options: { type: "object" }, n: { type: "integer" } } };
    const all = Object.keys(tools).map((name) => ({
      name,
      inputSchema,
      annotations: { readOnlyHint: name !== "crash" },
    }));
    return { tools: params?.cursor ? all.slice(4) : all.slice(0, 4), nextCursor: "always the same" };
  });
  server.setRequestHandler(CallToolRequestSchema, ({ params }) => tools[params.name](params.arguments));
  return server;
}

if (process.argv[2] === "stdio") await createUpstream(String(process.env.WHO)).connect(new StdioServerTransport());
