import { join } from "node:path";
import { createMCPClient } from "@ai-sdk/mcp";
import { createHttpHandler } from "tidelock/mcp";
import { expect, test, vi } from "vitest";
import { action, atEnd, checkpoint, startApp, tempFolder } from "../support/apps.js";
import { CLIENTS, connectClient, serveFetch } from "../support/processes.js";

const authenticate = (request) => ({ actor: { id: request.headers.get("authorization") ?? "ann" } });

/** One address, behind which `restart` puts a server that knows nothing of the last. */
async function restartable(actions = {}, http = {}) {
  const store = join(tempFolder(), "store.db");
  let handler;
  const restart = async () => {
    await handler?.close();
    handler = createHttpHandler(await startApp({ store, http, auth: { authenticate }, sources: { t: { actions } } }));
  };
  await restart();
  atEnd(() => handler.close());
  const url = await serveFetch((request) => handler(request));
  const send = (id, message, headers, method = "POST") =>
    fetch(url, {
      method,
      headers: {
        "content-type": "application/json",
        accept: "application/json, text/event-stream",
        "mcp-session-id": id,
        ...headers,
      },
      body: message && JSON.stringify({ jsonrpc: "2.0", ...message }),
    });
  return { url, restart, send };
}

const paying = (run = () => "paid") => ({ pay: action(run, { kind: "call", approve: true }) });
const evalOf = (id, script) => ({ id, method: "tools/call", params: { name: "eval", arguments: { script } } });
const greeting = {
  id: 0,
  method: "initialize",
  params: { protocolVersion: "2025-06-18", capabilities: { elicitation: {} }, clientInfo: { name: "t", version: "1" } },
};

test.each(CLIENTS.slice(0, 2))("%s goes on after idleness and a restart, and can still be asked", async (line) => {
  const { url, restart } = await restartable(paying(), { sessionIdleMs: 20 });
  const client = await connectClient(line, { url, onQuestion: () => ({ action: "accept" }) });
  await vi.waitFor(async () =>
    expect(await (await fetch(new URL("/metrics", url))).text()).toContain("tidelock_sessions 0"),
  );
  expect((await client.eval("1")).result).toBe(1);
  await restart();
  expect((await client.eval("t.pay()")).result).toBe("paid");
});

test("@ai-sdk/mcp goes on after a restart", async () => {
  const { url, restart } = await restartable();
  const client = await createMCPClient({ transport: { type: "http", url } });
  atEnd(() => client.close());
  const tools = await client.tools();
  await restart();
  expect((await tools.eval.execute({ script: "1 + 1" }, {})).content[0].text).toBe('{"result":2}');
});

test("only its own caller goes on with an id, until the client ends it", async () => {
  const { restart, send } = await restartable();
  const id = (await send("an id from before", greeting)).headers.get("mcp-session-id");
  const ping = async (headers) => (await send(id, { id: 1, method: "ping" }, headers)).status;
  await restart();
  expect(await ping({ authorization: "bob" })).toBe(404);
  expect(await ping()).toBe(200);
  expect(await ping({ authorization: "bob" })).toBe(404);
  expect((await send(id, undefined, {}, "DELETE")).status).toBe(200);
  expect(await ping()).toBe(404);
});

test("an answer to a question from before a restart answers no later one", async () => {
  const pay = vi.fn();
  const { restart, send } = await restartable(paying(pay));
  const id = (await send("", greeting)).headers.get("mcp-session-id");
  const ask = async (script) => {
    const { value } = await (await send(id, evalOf(1, script))).body.getReader().read();
    return JSON.parse(/^data: (.+)$/m.exec(Buffer.from(value).toString())[1]).id;
  };
  const earlier = await ask("t.pay({ n = 1 })");
  await restart();
  const later = await ask("t.pay({ n = 1000 })");
  await send(id, { id: earlier, result: { action: "accept" } });
  await send(id, { id: later, result: { action: "decline" } });
  await restart();
  expect(pay).not.toHaveBeenCalled();
});

test("a cancelled call ends its response", async () => {
  const point = checkpoint();
  const { send } = await restartable({ wait: action(point.wait) });
  const id = (await send("", greeting)).headers.get("mcp-session-id");
  const response = await send(id, evalOf(1, "t.wait()"));
  await point.reached;
  await send(id, { method: "notifications/cancelled", params: { requestId: 1 } });
  expect(await response.text()).not.toContain("data:");
  point.release();
});

test("a run whose client gave up during the question goes on when the call is sent again", async () => {
  const [pay, mail, stop] = [vi.fn(() => "paid"), vi.fn(), new AbortController()];
  const { url } = await restartable({ ...paying(pay), mail: action(mail, { kind: "call" }) });
  const onQuestion = async () => {
    if (!stop.signal.aborted) stop.abort();
    return new Promise((resolve) => setTimeout(resolve, 100, { action: "accept" }));
  };
  const client = await connectClient(CLIENTS[0], { url, onQuestion });
  const script = "t.mail() return t.pay()";
  await expect(client.call("eval", { script }, { signal: stop.signal })).rejects.toThrow();
  expect((await client.eval(script)).result).toBe("paid");
  expect(pay.mock.calls.length).toBe(1);
  expect(mail.mock.calls.length).toBe(1);
});

test("a session whose request is still arriving is not freed to make room", async () => {
  const handler = createHttpHandler(await startApp({ http: { maxSessionsPerCaller: 2 } }));
  atEnd(() => handler.close());
  const post = (message, id) => {
    const headers = {
      "content-type": "application/json",
      accept: "application/json, text/event-stream",
      ...(id && { "mcp-session-id": id }),
    };
    return handler(
      new Request("http://localhost/mcp", {
        method: "POST",
        headers,
        body: JSON.stringify({ jsonrpc: "2.0", ...message }),
      }),
    );
  };
  const ids = [];
  while (ids.length < 4) ids.push((await post(greeting)).headers.get("mcp-session-id"));
  const answers = await Promise.all(ids.map((id) => post(evalOf(1, "return 1"), id)));
  expect(answers.map(({ status }) => status).sort()).toEqual([200, 200, 503, 503]);
});
