import { decodeJwt } from "jose";
import { expect, test } from "vitest";
import { ALL_IDS, pageAt, specFile, walking } from "../../support/apis.js";
import { checkpoint, errorOf, resultOf, startApp } from "../../support/apps.js";
import { CLIENT, startIssuer } from "../../support/issuer.js";
import { recordingServer, tidelock } from "../../support/processes.js";

const text = (value) => ({ content: [{ type: "text", text: value }] });
const RESULTS = {
  version: () => text("1.10"),
  chart: () => ({
    structuredContent: { n: 1 },
    content: [
      { type: "text", text: "A notice" },
      { type: "image", mimeType: "image/png", data: "AA==" },
    ],
  }),
  rows: ({ cursor }) => text(JSON.stringify({ rows: pageAt(cursor).items, nextCursor: pageAt(cursor).next })),
  odd: ({ from }) => ({ content: [], structuredContent: { rows: pageAt(from).items } }),
  broken: () => ({ content: "no list" }),
};
const TOOLS = [
  ...["version", "chart", "broken", "pay"].map((name) => ({ name, inputSchema: {} })),
  { name: "rows", inputSchema: { type: "object", properties: { cursor: { type: "string" } } } },
  {
    name: "odd",
    inputSchema: { type: "object", properties: { from: { type: "integer" } } },
    annotations: null,
    description: null,
  },
  { description: "It has no name" },
];

/** A server that is written by hand, as no SDK would let it be. */
async function oddServer({ startMs = 0, onPay, onCall, more = [] } = {}) {
  const state = { session: "one", calls: [] };
  const server = await recordingServer(async ({ method, body, headers }, response) => {
    const { id, method: asked, params } = method === "POST" ? JSON.parse(body) : {};
    const reply = (status, rest) =>
      response
        .writeHead(status, { "content-type": "application/json", "mcp-session-id": state.session })
        .end(JSON.stringify({ jsonrpc: "2.0", id, ...rest }));
    if (id === undefined) return response.writeHead(method === "POST" ? 202 : 405).end();
    if (asked === "initialize") {
      await new Promise((resolve) => setTimeout(resolve, startMs));
      return reply(200, {
        result: {
          protocolVersion: "2025-06-18",
          capabilities: { tools: {} },
          serverInfo: { name: "odd", version: "1" },
          instructions: "Amounts are in cents.",
        },
      });
    }
    if (headers["mcp-session-id"] !== state.session)
      return reply(400, { error: { code: -32000, message: "No valid session" } });
    if (asked === "tools/list") return reply(200, { result: { tools: [...TOOLS, ...more], nextCursor: null } });
    state.calls.push([params.name, headers.authorization]);
    const result = await onCall?.(params.name, response);
    if (onCall) return result && reply(200, { result });
    if (params.name === "pay" && onPay) return reply(onPay, { error: { code: -32602, message: "Over the limit" } });
    return reply(200, { result: (RESULTS[params.name] ?? (() => text("paid")))(params.arguments) });
  });
  return {
    state,
    source: {
      mcp: { url: server.url },
      allow: { read: true, write: true },
      reads: ["rows", "odd"],
      paging: { odd: { offset: { input: "from" } } },
    },
  };
}

test("odd entries cost only themselves, and nothing of a result is lost", async () => {
  const app = await startApp({ sources: { s: (await oddServer()).source } });
  expect(await resultOf(app, "return s.version(), s.chart(), raw(s.chart)")).toEqual([
    "1.10",
    { n: 1 },
    { structured: { n: 1 }, content: RESULTS.chart().content },
  ]);
  expect((await errorOf(app, "s.broken()")).code).toBe("upstream_error");
  expect(await app.docs().page("s")).toContain("Amounts are in cents.");
  for (const tool of ["s.rows", "s.odd"]) expect(await resultOf(app, walking(tool))).toEqual(ALL_IDS);
});

test.each([400, 401, 404])(
  "a write that is answered with %i is sent once, and its message reaches the script",
  async (status) => {
    const { state, source } = await oddServer({ onPay: status });
    const error = await errorOf(await startApp({ sources: { s: source } }), "s.pay()");
    expect(error).toMatchObject({ code: "upstream_error", status, message: expect.stringContaining("Over the limit") });
    expect(state.calls.length).toBe(1);
  },
);

test("a write goes through once after the server has forgotten its session", async () => {
  const { state, source } = await oddServer();
  const app = await startApp({ sources: { s: source } });
  await resultOf(app, "s.version()");
  state.session = "two";
  expect(await resultOf(app, "return parallel({ 1, 2, 3 }, function() return s.pay() end)")).toEqual([
    "paid",
    "paid",
    "paid",
  ]);
  expect(state.calls.length).toBe(4);
});

test("`oauth` signs in to a server", async () => {
  const [issuer, { state, source }] = await Promise.all([startIssuer(), oddServer()]);
  await resultOf(
    await startApp({ sources: { s: { ...source, oauth: { tokenUrl: `${issuer.url}/token`, ...CLIENT } } } }),
    "s.pay()",
  );
  expect(decodeJwt(state.calls[0][1].slice("Bearer ".length))).toMatchObject({
    sub: "tidelock",
    aud: expect.stringContaining(source.mcp.url),
  });
  expect(issuer.grants.length).toBe(1);
});

test("check waits for a server that starts slowly, and warns of a tool that it leaves out", async () => {
  const { source } = await oddServer({ startMs: 7000 });
  expect(await tidelock(["check", "--config", specFile({ sources: { s: source } })])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("warning: s: 1 of its tools"),
  });
});

test("a secret is redacted from descriptions and errors, though it is in the URL or spelled with escapes", async () => {
  const echo = '{"error":"bad sk\\/abc\\u003d and in-the-url"}';
  const { source } = await oddServer({
    more: [{ name: "echo", description: "Signed in with sk/abc=", inputSchema: {} }],
    onCall: () => ({ ...text(echo), isError: true }),
  });
  const mcp = { url: `${source.mcp.url}/mcp?api_key=in-the-url`, headers: { "X-Api-Key": "sk/abc=" } };
  const app = await startApp({ sources: { m: { mcp, allow: { write: true } } } });
  expect((await errorOf(app, "m.echo()")).body).toEqual({ error: "bad [hidden] and [hidden]" });
  expect(await app.docs().page("m.echo")).toContain("Signed in with [hidden]");
});

test("an input is checked against the tool's own schema, whose secrets no page or error shows", async () => {
  const inputSchema = { properties: { project: { enum: ["BILLING", "OPS"] } } };
  const { source } = await oddServer({ more: [{ name: "find", inputSchema }], onCall: () => text("found") });
  const mcp = { ...source.mcp, headers: { "X-Project-Key": "BILLING" } };
  const app = await startApp({ sources: { m: { mcp, allow: { write: true } } } });
  expect(await resultOf(app, 'm.find({ project = "BILLING" })')).toBe("found");
  const shown = [await app.docs().page("m.find"), JSON.stringify(await errorOf(app, 'm.find({ project = "X" })'))];
  for (const each of shown) {
    expect(each.includes("OPS")).toBe(true);
    expect(each.includes("BILLING")).toBe(false);
  }
});

test("a reply that is no MCP does not break another call on the same connection", async () => {
  const paying = checkpoint();
  const onCall = (name, response) =>
    name === "pay"
      ? paying.wait().then(() => text("paid"))
      : void response.writeHead(200, { "content-type": "text/html" }).end("<p>");
  const { source } = await oddServer({ onCall });
  const app = await startApp({ sources: { m: source } });
  const paid = resultOf(app, "m.pay()");
  await paying.reached;
  expect((await errorOf(app, "m.version()")).code).toBe("unavailable");
  paying.release();
  expect(await paid).toBe("paid");
});

test("a tool that needs tasks is refused with the cause, and nothing is sent", async () => {
  const { source, state } = await oddServer({
    more: [{ name: "slow", inputSchema: {}, execution: { taskSupport: "required" } }],
  });
  expect((await errorOf(await startApp({ sources: { odd: source } }), "odd.slow()")).message).toContain("task");
  expect(state.calls).toEqual([]);
});
