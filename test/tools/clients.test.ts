import { createMCPClient } from "@ai-sdk/mcp";
import { MultiServerMCPClient } from "@langchain/mcp-adapters";
import { getAllMcpTools, MCPServerStreamableHttp, RunContext, setTracingDisabled } from "@openai/agents";
import { toStrictJsonSchema } from "openai/lib/transform";
import { expect, test } from "vitest";
import { action, atEnd, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient, listen } from "../support/processes.js";

setTracingDisabled(true);
process.env.LANGSMITH_TRACING = "false";

const actions = {
  one: action(() => 1),
  pay: action(() => 1, { kind: "call", allow: [{ when: { id: "Bearer admin" } }] }),
};
const authenticate = (request) => ({ actor: { id: request.headers.get("authorization") ?? "guest" } });
const url = await listen(await startApp({ sources: { t: { actions } }, auth: { authenticate } }));
const admin = await connectClient(CLIENTS[0], { url, token: "admin" });
const NAMES = ["list-callables", "get-docs", "search", "eval"];
const INPUT = { script: "t.one() + args.n", args: { n: 1 } };

test("@ai-sdk/mcp lists the tools and runs a script", async () => {
  const client = await createMCPClient({ transport: { type: "http", url } });
  atEnd(() => client.close());
  const tools = await client.tools();
  expect(Object.keys(tools)).toEqual(NAMES);
  expect((await tools.eval.execute(INPUT, {})).content[0].text).toBe('{"result":2}');
});

test("@langchain/mcp-adapters lists the tools and runs a script", async () => {
  const client = new MultiServerMCPClient({ mcpServers: { t: { url } } });
  atEnd(() => client.close());
  const tools = await client.getTools();
  expect(tools.length).toBe(4);
  expect(JSON.stringify(await tools.at(-1).invoke(INPUT))).toEqual(expect.stringContaining('\\"result\\":2'));
});

test("@openai/agents takes every tool in strict mode, and runs a script", async () => {
  const server = new MCPServerStreamableHttp({ url });
  await server.connect();
  atEnd(() => server.close());
  const tools = await getAllMcpTools({ mcpServers: [server], convertSchemasToStrict: true });
  expect(tools.map(({ strict }) => strict)).toEqual([true, true, true, true]);
  const input = { ...INPUT, args: { _json: '{"n":1}' }, dry_run: null, resume: null };
  expect(JSON.stringify(await tools.at(-1).invoke(new RunContext(), JSON.stringify(input)))).toContain(
    '\\"result\\":2',
  );
});

test("the schemas pass OpenAI's own conversion, and keep to what Gemini's takes", async () => {
  const fitsGemini = ({ type, description: _, properties = {}, required = [], ...others }) => {
    const types = [type].flat().filter((each) => each !== "null");
    expect(others).toEqual({});
    expect(types.length).toBe(1);
    expect(required.filter((name) => !properties[name])).toEqual([]);
    if (types[0] === "object") expect(Object.keys(properties).length).toBeGreaterThan(0);
    Object.values(properties).forEach(fitsGemini);
  };
  for (const { inputSchema } of (await admin.client.listTools()).tools) {
    expect(toStrictJsonSchema(inputSchema).additionalProperties).toBe(false);
    fitsGemini(inputSchema);
  }
});

test("eval is read-only for a caller who cannot write", async () => {
  const { url: file } = await createDatabase("sqlite", "CREATE TABLE t (id AUTO)");
  const others = [
    ...CLIENTS.map((line) => connectClient(line, { url })),
    connectClient(CLIENTS[0], { args: ["--db", file] }),
  ];
  const hints = [];
  for (const { client } of [admin, ...(await Promise.all(others))])
    hints.push((await client.listTools()).tools[3].annotations);
  expect(hints.map(({ readOnlyHint, destructiveHint }) => [readOnlyHint, destructiveHint])).toEqual([
    [false, true],
    ...others.map(() => [true, false]),
  ]);
});

test("arguments are taken where their meaning is plain, and refused where it could be lost", async () => {
  expect((await admin.eval("t.pay()", { dry_run: "true", description: "Pays" })).error.code).toBe("read_only");
  expect(await admin.text("get-docs", { name: ["t.one", "t.pay"] })).toMatch(/# t\.one[\s\S]*# t\.pay/);
  for (const stray of [{ params: { n: 1 } }, { params: '{"n":1}' }, { is_dry: true }, { arg: 1 }])
    expect((await admin.eval("t.pay()", stray)).error.code).toBe("unknown_field");
  expect(await admin.text("list-callables", { prefx: "t" })).toContain("Did you mean `prefix`?");
});

test("only images that clients accept go out as images", async () => {
  const png = (width, size = 24) =>
    Buffer.concat(
      [Buffer.from(`89504e470d0a1a0a0000000d49484452${width.toString(16).padStart(8, "0")}00000001`, "hex")],
      size,
    ).toString("base64");
  const images = [
    ["image/png", png(1)],
    ["image/svg+xml", btoa("<svg/>")],
    ["image/jpeg", png(1)],
    ["image/png", png(9000)],
    ["image/png", png(1, 10_000_000)],
  ];
  const app = await startApp({
    sources: {
      t: { actions: { all: action(() => images.map(([mimeType, data]) => ({ type: "image", mimeType, data }))) } },
    },
  });
  const { content } = await (await connectClient(CLIENTS[0], { url: await listen(app) })).call("eval", {
    script: "t.all()",
  });
  expect(content.slice(1)).toEqual([{ type: "image", mimeType: "image/png", data: png(1) }]);
  expect(content[0].text.match(/not shown as an image/g)).toHaveLength(4);
});
