import { SSEServerTransport } from "@modelcontextprotocol/sdk/server/sse.js";
import { expect, test } from "vitest";
import { walking } from "../../support/apis.js";
import { errorOf, memoryLog, resultOf, startApp } from "../../support/apps.js";
import { inProject, serveNode } from "../../support/processes.js";
import { createToolServer, toolSessions } from "../../support/tool-server.js";

const STDIO = { command: process.execPath, args: [inProject("test/support/tool-server.js"), "stdio"] };
const appWith = (mcp, settings, rest) =>
  startApp({ sources: { up: { mcp, allow: { read: true, write: true }, ...settings } }, ...rest });
const app = await appWith(STDIO);
const upTo = (count) => Array.from({ length: count }, (_, index) => index + 1);
const as = (id, tenant) => ({ actor: { id }, tenant });

function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

test.each([
  ["inputs inside `params`", "up.nested", "{ params = {} }", 73],
  ["one block for each item, and no item", "up.blocks", "{ of = 0 }", 0],
  ["one block for each item, and one item", "up.blocks", "{ of = 1 }", 1],
  ["one block for each item, and a last page of one", "up.blocks", "{ of = 21 }", 21],
  ["JSON inside `result`", "up.wrapped", "{}", 3],
])("each walks a tool with %s", async (_, call, input, count) => {
  expect(await app.eval(walking(call, input))).toEqual({ result: upTo(count) });
});

test("a reply of 11 MB comes over stdio", async () => {
  expect(await resultOf(app, "#up.large()")).toBe(11 * 2 ** 20);
});

test("resources are listed and read, and follow the source's rules", async () => {
  expect(await resultOf(app, "up.resources.list()")).toMatchObject([
    { uri: "notes://index" },
    { uriTemplate: "note://{id}" },
  ]);
  expect(await resultOf(app, "up.resources.read(up.link())[1].text")).toBe("This is note://7");
  const closed = await appWith(STDIO, { exclude: ["resources.*"] });
  expect((await errorOf(closed, "up.resources.list()")).code).toBe("unknown_callable");
});

test("a tool that asks a question is refused with the cause", async () => {
  expect((await errorOf(app, "up.ask()")).message).toContain("does not pass a tool's questions on");
});

test("a server on the old SSE transport works, and a call fails at once when its stream breaks", async () => {
  let [transport, stream, isBreaking] = [];
  const origin = await serveNode(async (request, response) => {
    if (request.url === "/sse" && request.method !== "GET") return response.writeHead(405).end();
    if (request.url === "/sse") {
      [transport, stream] = [new SSEServerTransport("/messages", response), response];
      return createToolServer().connect(transport);
    }
    if (!isBreaking) return transport.handlePostMessage(request, response);
    response.writeHead(202).end();
    stream.destroy();
  });
  const old = await appWith({ url: `${origin}/sse` });
  expect(await resultOf(old, "up.pay()")).toBe("paid");
  isBreaking = true;
  expect(await old.eval("up.pay()")).toMatchObject({ error: { code: "unavailable" }, writes: [{ status: "unknown" }] });
});

test("a call fails at once when the stream of its reply breaks", async () => {
  const serve = toolSessions();
  let isBreaking = false;
  const url = await serveNode((request, response) =>
    isBreaking && request.method === "POST"
      ? response.writeHead(200, { "content-type": "text/event-stream" }).write(": wait\n\n", () => response.destroy())
      : serve(request, response),
  );
  const remote = await appWith({ url });
  await resultOf(remote, "up.pay()");
  isBreaking = true;
  expect(await remote.eval("up.pay()")).toMatchObject({
    error: { code: "unavailable" },
    writes: [{ status: "unknown" }],
  });
});

test("a server on stdio that speaks only 2026-07-28 works", async () => {
  const script = `
    import { McpServer } from "@modelcontextprotocol/server";
    import { serveStdio } from "@modelcontextprotocol/server/stdio";
    serveStdio(() => {
      const server = new McpServer({ name: "new", version: "1" });
      server.registerTool("hello", {}, () => ({ content: [{ type: "text", text: "hi" }] }));
      return server;
    }, { legacy: "reject" });`;
  const modern = await appWith({
    command: process.execPath,
    args: ["--input-type=module", "-e", script],
    cwd: inProject(""),
  });
  expect(await resultOf(modern, "up.hello()")).toBe("hi");
});

test("with `perCaller` no caller sees another's state, and the oldest process makes room", async () => {
  const own = await appWith(STDIO, { perCaller: { max: 2 } });
  const first = await resultOf(own, 'up.visit({ cookie = "ann" })', as("ann", "a"));
  expect(await resultOf(own, "up.visit()", as("ann", "a"))).toEqual(first);
  for (const other of [as("bo", "a"), as("ann", "b")])
    expect((await resultOf(own, "up.visit()", other)).cookie ?? null).toBe(null);
  expect(isRunning(first.pid)).toBe(false);
});

test("a caller's idle process is stopped, and started again on the next call", async () => {
  const own = await appWith(STDIO, { perCaller: { idleMinutes: 0.01 } });
  const { pid } = await resultOf(own, "up.visit()", as("ann"));
  await expect.poll(() => isRunning(pid), { timeout: 20_000 }).toBe(false);
  expect((await resultOf(own, "up.visit()", as("ann"))).pid).not.toBe(pid);
});

test.each([
  [undefined, true],
  [false, false],
  [true, false],
])("under `auth`, `perCaller: %s` gives a warning: %s", async (perCaller, isWarned) => {
  const log = memoryLog();
  await appWith(STDIO, { perCaller }, { log, auth: { jwt: { secret: "a secret that is long enough for a test" } } });
  expect(JSON.stringify(log.lines).includes("Set `perCaller`")).toBe(isWarned);
});
