import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { join } from "node:path";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { expect, test, vi } from "vitest";
import { action, atEnd, errorOf, resultOf, startApp, tempFolder } from "../../support/apps.js";
import {
  CLIENTS,
  connectClient,
  inProject,
  luaBlocks,
  recordingServer,
  serveHttp,
  tidelock,
} from "../../support/processes.js";
import { createUpstream } from "../../support/upstream-server.js";

const mcp = { command: process.execPath, args: [inProject("test/support/upstream-server.js"), "stdio"] };
const app = await startApp({ sources: { up: { mcp, allow: { read: true, crash: true } } } });
const configFlags = (sources) => ["--config", join(tempFolder({ "c.json": JSON.stringify({ sources }) }), "c.json")];

test("every awkward name is callable as discovery prints it, and as it was spelled", async () => {
  const docs = app.docs();
  const answers = [];
  for (const name of ["up.get_stock", "up.get_stock_2", "up._2fa", "up.end_", "up.a_b"]) {
    expect(await docs.listing()).toContain(`- \`${name}\``);
    answers.push(await resultOf(app, luaBlocks(await docs.page(name))[0]));
  }
  expect(answers).toEqual(["I am get_stock", "I am get-stock", "I am 2fa", "I am end", "I am a.b"]);
  expect(await resultOf(app, 'up["get-stock"]() .. up["a.b"]()')).toBe("I am get-stockI am a.b");
});

test("results arrive as data", async () => {
  expect(await resultOf(app, "up.json().a[1], up.structured({ options = {} })")).toEqual([1, { options: {} }]);
  expect(await resultOf(app, "up.large().id")).toBe(9007199254740993n);
  expect(await errorOf(app, "up.fail()")).toMatchObject({ code: "upstream_error", body: "out of stock" });
  expect((await errorOf(app, "up.json({ n = 'x' })")).code).toBe("invalid_input");
});

test("a changed list is picked up", async () => {
  await resultOf(app, "up.grow()");
  await vi.waitFor(async () => expect(await resultOf(app, "up.grown()")).toBe("new"), 5000);
});

test("a crash leaves its write unknown, and the next call reconnects", async () => {
  expect(await app.eval("up.crash()")).toMatchObject({
    error: { code: "unavailable" },
    writes: [{ status: "unknown" }],
  });
  expect(await resultOf(app, "up.json()")).toEqual({ a: [1] });
});

test("without allow only read-only tools show, and an image reaches the client as one", async () => {
  const client = await connectClient(CLIENTS[0], { args: configFlags({ up: { mcp } }) });
  expect((await client.eval("up.crash()")).error.code).toBe("unknown_callable");
  const { content } = await client.call("eval", { script: "return { chart = up.picture() }" });
  expect(content[1]).toEqual({ type: "image", mimeType: "image/png", data: "iVBORw0KGgo=" });
  expect(content[0].text).not.toContain("iVBORw0KGgo=");
});

test("on HTTP, different credentials never share a connection, and a forgotten session is made again", async () => {
  const sessions = new Map();
  const server = createServer(async (request, response) => {
    const id = request.headers["mcp-session-id"];
    if (id) return sessions.get(id)?.handleRequest(request, response) ?? response.writeHead(404).end();
    const transport = new StreamableHTTPServerTransport({
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (made) => sessions.set(made, transport),
    });
    await createUpstream(request.headers["x-user"]).connect(transport);
    await transport.handleRequest(request, response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(() => server.close().closeAllConnections());
  const remote = await startApp({
    sources: {
      up: { mcp: { url: `http://127.0.0.1:${server.address().port}/mcp`, headers: { "x-user": "$actor.id" } } },
    },
  });
  const names = ["ann", "bo", "ann", "bo"];
  expect(await Promise.all(names.map((id) => resultOf(remote, "up.whoami()", { actor: { id } })))).toEqual(names);
  expect((await errorOf(remote, "up.whoami()")).code).toBe("forbidden");
  expect(sessions.size).toBe(2);
  sessions.clear();
  expect(await resultOf(remote, "up.whoami()", { actor: { id: "ann" } })).toBe("ann");
});

test("a server of protocol 2026-07-28 can be a source", async () => {
  const outer = await startApp({
    sources: { inner: { mcp: { url: (await serveHttp(["--demo"])).url }, allow: { eval: true } } },
  });
  expect(await resultOf(outer, "inner.eval({ script = 'my_id' })")).toEqual({ result: 1 });
});

test("a source that is down or slow holds up nothing else, and check says so", async () => {
  const silent = await recordingServer(() => new Promise(() => {}));
  const sources = {
    gone: { mcp: { command: "no-such-command" } },
    slow: { mcp: { url: silent.url } },
    late: { openapi: silent.url },
  };
  const mixed = await startApp({ sources: { ...sources, t: { actions: { one: action(() => 1) } } } });
  const waiting = Promise.all([
    errorOf(mixed, "slow.anything()"),
    mixed.docs().listing(),
    tidelock(["check", ...configFlags(sources)]),
  ]);
  const first = await Promise.race([
    waiting,
    Promise.all([resultOf(mixed, "t.one()"), mixed.docs().page("t.one"), errorOf(mixed, "gone.x()")]),
  ]);
  expect(first).toMatchObject([1, expect.stringContaining("# t.one"), { code: "unavailable" }]);
  const [error, listing, check] = await waiting;
  expect(error.message).toContain("still connecting");
  expect(listing).toMatch(/`t\.one`[\s\S]*`gone` cannot be reached[\s\S]*`late` is still connecting/);
  expect(check).toMatchObject({
    code: 2,
    stdout: expect.stringMatching(/gone: unavailable: there is no command[\s\S]*slow: unavailable/),
  });
});

test("a source that is closed while it connects is not reported as down", async () => {
  const silent = await recordingServer(() => new Promise(() => {}));
  const flags = configFlags({ slow: { mcp: { url: silent.url } }, late: { openapi: silent.url } });
  expect(await tidelock(["eval", "1", ...flags])).toEqual({ code: 0, stdout: '{"result":1}\n', stderr: "" });
});
