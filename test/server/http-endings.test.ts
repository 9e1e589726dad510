// However a call over HTTP ends, its client hears what became of it.
import { once } from "node:events";
import { serve } from "@hono/node-server";
import { createHttpHandler } from "tidelock/mcp";
import { expect, test, vi } from "vitest";
import { action, atEnd, checkpoint, memoryLog, startApp } from "../support/apps.js";
import { CLIENTS, connectClient } from "../support/processes.js";

async function start(config) {
  const [gate, log] = [checkpoint(), memoryLog()];
  const actions = {
    pause: action(gate.wait),
    post: action(() => true, { kind: "call" }),
    pay: action(() => true, { kind: "call", approve: true }),
  };
  const handler = createHttpHandler(await startApp({ sources: { t: { actions } }, log, ...config }));
  const server = serve({ fetch: handler.fetch, hostname: "127.0.0.1", port: 0, overrideGlobalObjects: false });
  await once(server, "listening");
  atEnd(() => handler.close().then(() => server.close().closeAllConnections()));
  return { handler, gate, log, url: `http://127.0.0.1:${server.address().port}/mcp` };
}

test.each(CLIENTS)("a script that outlasts the drain tells %s of its writes", async (line) => {
  const { handler, gate, url } = await start({ http: { drainMs: 100 } });
  const running = (await connectClient(line, { url })).eval("t.post() t.pause()");
  await gate.reached;
  await handler.close();
  expect(await running).toMatchObject({
    error: { code: "cancelled" },
    writes: [{ call: "t.post", status: "committed" }],
  });
});

test("a question that is open at a shutdown leaves a run to resume", async () => {
  const { handler, gate, url } = await start();
  const running = (await connectClient(CLIENTS[0], { url, onQuestion: gate.wait })).eval("t.pay()");
  await gate.reached;
  await handler.close();
  expect((await running).error).toMatchObject({ code: "approval_required", run: expect.any(String) });
});

test("a caller at the rate limit can still cancel", async () => {
  const { gate, log, url } = await start({ limits: { requestsPerMinute: 6 } });
  const [client, stop] = [await connectClient(CLIENTS[0], { url }), new AbortController()];
  client.call("eval", { script: "t.pause()" }, { signal: stop.signal }).catch(() => {});
  await gate.reached;
  await vi.waitFor(() => expect(client.client.ping()).rejects.toThrow("Too many"), 5000);
  stop.abort();
  await vi.waitFor(() => expect(log.lines).toContainEqual(expect.objectContaining({ outcome: "cancelled" })), 5000);
});

test("more questions than a 2026 client takes in one call go on in the next", async () => {
  const { url } = await start();
  const client = await connectClient(CLIENTS[2], { url, onQuestion: () => ({ action: "accept", content: {} }) });
  const { error, writes } = await client.eval("for i = 1, 12 do assert(t.pay({ i = i })) end");
  expect({ code: error.code, count: writes[0].count }).toEqual({ code: "approval_required", count: 8 });
  expect(await client.eval(undefined, { resume: error.run })).toEqual({
    writes: [{ call: "t.pay", count: 12, status: "committed" }],
  });
});

test("null stands for an input that is left out, and a wrong type is answered in JSON", async () => {
  const client = await connectClient(CLIENTS[0], { url: (await start()).url });
  expect(await client.eval("1", { args: null, dry_run: null, resume: null })).toEqual({ result: 1 });
  expect((await client.eval("t.post()", { dry_run: "yes" })).error.message).toContain("`dry_run` must be a boolean");
  expect(await client.text("list-callables", { prefix: null, cursor: null })).toContain("t.post");
});
