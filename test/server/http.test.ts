import { createHash } from "node:crypto";
import { request as rawRequest } from "node:http";
import { join } from "node:path";
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from "jose";
import { createHttpHandler } from "tidelock/mcp";
import { describe, expect, test, vi } from "vitest";
import { action, atEnd, checkpoint, memoryLog, startApp, tempFolder } from "../support/apps.js";
import {
  binOf,
  CLIENTS,
  connectClient,
  inProject,
  recordingServer,
  run,
  serveHttp,
  tidelock,
} from "../support/processes.js";
import { testPostgres } from "../support/suites.js";
import { createTracker, RESOURCES } from "../support/tracker.js";

const INITIALIZE = {
  method: "initialize",
  params: { protocolVersion: "2025-06-18", capabilities: {}, clientInfo: { name: "test", version: "1" } },
};
const evalOf = (script) => ({ method: "tools/call", params: { name: "eval", arguments: { script } } });
const bearer = (token) => ({ authorization: `Bearer ${token}` });
const whoami = action((_, { actor, tenant, context }) => ({ id: actor.id, tenant, context, leaked: actor.git_token }));

async function handlerFor(config) {
  const handler = createHttpHandler(await startApp({ sources: { t: { actions: { whoami } } }, ...config }));
  atEnd(() => handler.close());
  const post = (message, headers = {}) =>
    handler(
      new Request("http://localhost/mcp", {
        method: "POST",
        headers: { "content-type": "application/json", accept: "application/json, text/event-stream", ...headers },
        body: JSON.stringify({ jsonrpc: "2.0", id: 1, ...message }),
      }),
    );
  const open = async (headers) => ({
    ...headers,
    "mcp-session-id": (await post(INITIALIZE, headers)).headers.get("mcp-session-id"),
  });
  return { handler, post, open };
}

const answerIn = async (response) =>
  JSON.parse(JSON.parse(/^data: (.+)$/m.exec(await response.text())[1]).result.content[0].text);

describe("JWTs from a JWKS server", async () => {
  const newKey = async (kid) => {
    const { publicKey, privateKey } = await generateKeyPair("ES256");
    return { privateKey, jwk: { ...(await exportJWK(publicKey)), kid } };
  };
  const [first, second, forged] = await Promise.all(["1", "2", "1"].map(newKey));
  let published = [first];
  const issuer = await recordingServer(() => ({ keys: published.map((key) => key.jwk) }));
  const claimsWith = (extra) => ({
    sub: "7",
    iss: issuer.url,
    aud: "tidelock",
    exp: Date.now() / 1000 + 600,
    org: "acme",
    git_token: "s3cret",
    ...extra,
  });
  const sign = (extra, key = first) =>
    new SignJWT(claimsWith(extra)).setProtectedHeader({ alg: "ES256", kid: key.jwk.kid }).sign(key.privateKey);
  const log = memoryLog();
  const jwt = {
    jwksUrl: issuer.url,
    issuer: issuer.url,
    audience: "tidelock",
    tenantClaim: "org",
    contextClaims: ["git_token"],
  };
  const { handler, post, open } = await handlerFor({ auth: { jwt }, log });

  test("a good token's claims are the caller, and none reaches the log", async () => {
    const token = await sign();
    expect((await answerIn(await post(evalOf("t.whoami()"), await open(bearer(token))))).result).toEqual({
      id: "7",
      tenant: "acme",
      context: { git_token: "s3cret" },
    });
    expect(log.lines).toMatchObject([
      { message: "call", actor: "7", call: "t.whoami", decision: "allowed" },
      { message: "eval", outcome: "ok" },
    ]);
    expect(JSON.stringify(log.lines)).not.toMatch(new RegExp(`s3cret|${token.slice(-20)}`));
  });

  test.each([
    ["expired", () => sign({ exp: 1 })],
    ["endless", () => sign({ exp: undefined })],
    ["unsigned", () => new UnsecuredJWT(claimsWith()).encode()],
    ["for another audience", () => sign({ aud: "other" })],
    ["from another issuer", () => sign({ iss: "other" })],
    ["signed with another key", () => sign({}, forged)],
    [
      "signed with the public key as a secret",
      () =>
        new SignJWT(claimsWith())
          .setProtectedHeader({ alg: "HS256", kid: "1" })
          .sign(Buffer.from(JSON.stringify(first.jwk))),
    ],
  ])("a token that is %s is refused", async (_, make) => {
    const response = await post(INITIALIZE, bearer(await make()));
    expect(response.status).toBe(401);
    expect(response.headers.get("www-authenticate")).toEqual(expect.stringContaining('error="invalid_token"'));
  });

  test("the challenge leads to the authorization server", async () => {
    const challenge = (await post(INITIALIZE, { "x-forwarded-host": "evil.example" })).headers.get("www-authenticate");
    const metadata = await handler(new Request(/resource_metadata="(.*)"/.exec(challenge)[1]));
    expect(await metadata.json()).toMatchObject({
      resource: "http://localhost/mcp",
      authorization_servers: [issuer.url],
    });
  });

  test("a session is its caller's alone, and takes each request's own token", async () => {
    const session = await open(bearer(await sign()));
    for (const other of [{ sub: "8" }, { org: "globex" }])
      expect((await post(evalOf("1"), { ...session, ...bearer(await sign(other)) })).status).toBe(404);
    expect((await post(evalOf("1"), { "mcp-session-id": session["mcp-session-id"] })).status).toBe(401);
    expect(
      (
        await answerIn(
          await post(evalOf("t.whoami().context"), { ...session, ...bearer(await sign({ git_token: "new" })) }),
        )
      ).result,
    ).toEqual({ git_token: "new" });
  });

  test("a rotated key works at once, and the old one no longer", async () => {
    published = [second];
    expect((await post(INITIALIZE, bearer(await sign({}, second)))).status).toBe(200);
    expect((await post(INITIALIZE, bearer(await sign()))).status).toBe(401);
  });
});

describe("guards", () => {
  const byHeader = {
    authenticate: (request) => request.headers.has("x-user") && { actor: { id: request.headers.get("x-user") } },
  };
  const [ann, bo] = [{ "x-user": "ann" }, { "x-user": "bo" }];

  test("API keys authenticate each request without a session", async () => {
    const apiKeys = [{ sha256: createHash("sha256").update("key").digest("hex"), actor: { id: 3 } }];
    const { post } = await handlerFor({ auth: { apiKeys }, http: { sessions: false } });
    expect((await answerIn(await post(evalOf("t.whoami()"), bearer("key")))).result).toEqual({ id: 3 });
    expect((await post(evalOf("1"), bearer(apiKeys[0].sha256))).status).toBe(401);
  });

  test("Host, Origin, CORS and the body limit", async () => {
    const { post } = await handlerFor({
      http: { allowedHosts: ["mcp.example"], allowedOrigins: ["https://app.example"], bodyBytes: 500 },
    });
    const statusWith = async (headers) => (await post(INITIALIZE, headers)).status;
    expect(await statusWith({ host: "mcp.example:8443" })).toBe(200);
    expect(await statusWith({ host: "evil.example", "x-forwarded-host": "localhost" })).toBe(403);
    for (const origin of ["https://evil.example", "null", "http://localhost:9"])
      expect(await statusWith({ origin })).toBe(403);
    expect((await post(INITIALIZE, { origin: "https://app.example" })).headers.get("access-control-allow-origin")).toBe(
      "https://app.example",
    );
    expect((await post(evalOf("x".repeat(500)))).status).toBe(413);
  });

  test("a caller over their rate is told when to retry, and others go on", async () => {
    const { post } = await handlerFor({ auth: byHeader, limits: { requestsPerMinute: 2 } });
    await Promise.all([post(INITIALIZE, ann), post(INITIALIZE, ann)]);
    const refused = await post(INITIALIZE, ann);
    expect(refused.status).toBe(429);
    expect(Number(refused.headers.get("retry-after")) > 0).toBe(true);
    expect((await post(INITIALIZE, bo)).status).toBe(200);
  });

  test("sessions in memory are capped, and one that was freed goes on", async () => {
    const { handler, post, open } = await handlerFor({ auth: byHeader, http: { maxSessions: 2 } });
    const [oldest, newer] = [await open(ann), await open(ann)];
    expect((await post(INITIALIZE, bo)).status).toBe(503);
    await open(ann);
    for (const session of [oldest, newer]) expect((await post({ method: "ping" }, session)).status).toBe(200);
    expect(await (await handler(new Request("http://localhost/metrics"))).text()).toContain("tidelock_sessions 2");
  });

  test("closing waits for running scripts, and hooks and metrics hear of them", async () => {
    const gate = checkpoint();
    const onCall = vi.fn().mockRejectedValue(new Error("a broken hook"));
    const { handler, post, open } = await handlerFor({
      auth: byHeader,
      onCall,
      sources: { t: { actions: { wait: action(gate.wait) } } },
    });
    const running = post(evalOf("t.wait() return 'done'"), await open(ann)).then(answerIn);
    await gate.reached;
    const closing = handler.close();
    expect((await post(INITIALIZE, bo)).status).toBe(503);
    expect((await handler(new Request("http://10.0.0.1/healthz"))).status).toBe(503);
    gate.release();
    await closing;
    expect(await running).toEqual({ result: "done" });
    expect(onCall.mock.calls).toMatchObject([[{ call: "t.wait", actor: "ann", decision: "allowed" }]]);
    const metrics = await (await handler(new Request("http://localhost/metrics"))).text();
    expect(metrics).toContain('tidelock_evals_total{outcome="ok"} 1');
    expect(metrics).not.toMatch(/\bann\b/);
  });
});

describe("tidelock serve --http", async () => {
  const { url: sql } = await createTracker("sqlite");
  const resources = { ...RESOURCES, task: { ...RESOURCES.task, approve: ["create"] } };
  const config = {
    sources: { db: { sql, resources } },
    auth: { jwt: { secret: "${SECRET}", issuer: "test", audience: "tidelock" } },
    limits: { cpuMs: 1500 },
  };
  const flags = ["--config", join(tempFolder({ "c.json": JSON.stringify(config) }), "c.json")];
  const env = { SECRET: "0123456789abcdef0123456789abcdef" };
  const tokenFor = async (id) =>
    (await tidelock(["token", ...flags, "--actor", `{"id":${id}}`, "--tenant", "a"], { env })).stdout.trim();
  const [server, ann, bo] = await Promise.all([serveHttp(flags, env), tokenFor(1), tokenFor(2)]);
  const owners = "db.task.read({ group_by = 'owner_id' })";

  test.each(CLIENTS)("%s: each caller gets their own answer, and can be asked", async (line) => {
    const onQuestion = vi.fn(() => ({ action: "accept", content: {} }));
    const clients = await Promise.all(
      [ann, bo].map((token) => connectClient(line, { url: server.url, token, onQuestion })),
    );
    expect(await Promise.all(clients.map((client) => client.eval(owners)))).toEqual([
      { result: [{ owner_id: 1 }] },
      { result: [{ owner_id: 2 }] },
    ]);
    expect((await clients[0].eval("db.task.create({ title = 'x' })")).writes).toMatchObject([{ status: "committed" }]);
    expect(onQuestion).toHaveBeenCalledOnce();
  });

  test.each(CLIENTS)("%s: cancelling stops the script", async (line) => {
    const { call } = await connectClient(line, { url: server.url, token: ann });
    const cancelled = () => server.log().split('"outcome":"cancelled"').length;
    const before = cancelled();
    await expect(call("eval", { script: "while true do end" }, { signal: AbortSignal.timeout(300) })).rejects.toThrow();
    await vi.waitFor(() => expect(cancelled()).toBe(before + 1), 5000);
  });

  test("TIDELOCK_TOKEN names the caller on stdio", async () => {
    const client = await connectClient(CLIENTS[0], { args: flags, env: { ...env, TIDELOCK_TOKEN: bo } });
    expect(await client.eval(owners)).toEqual({ result: [{ owner_id: 2 }] });
    expect(await tidelock(["serve", ...flags], { env: { ...env, TIDELOCK_TOKEN: `${bo}x` } })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("not valid"),
    });
  });

  test("a foreign Host is refused on the wire", async () => {
    const status = await new Promise((resolve) =>
      rawRequest(server.url, { headers: { host: "evil.example" } }, (response) =>
        resolve(response.resume().statusCode),
      ).end(),
    );
    expect(status).toBe(403);
  });

  test("SIGTERM lets a running script answer", async () => {
    const client = await connectClient(CLIENTS[2], { url: server.url, token: ann });
    const running = client.eval("local began = os.clock() while os.clock() - began < 1 do end return 'done'");
    await vi.waitFor(
      async () =>
        expect(await (await fetch(new URL("/metrics", server.url))).text()).toContain("tidelock_evals_running 1"),
      5000,
    );
    server.child.kill("SIGTERM");
    expect(await running).toEqual({ result: "done" });
    expect(await server.exited).toEqual([0, null]);
  });

  test("the server does not listen beyond loopback without auth", async () => {
    expect(await tidelock(["serve", "--demo", "--http", "0", "--host", "0.0.0.0"])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("needs `auth`"),
    });
  });
});

describe("the official conformance suite", async () => {
  const { url } = await serveHttp(["--demo"]);
  test.each([
    "server-initialize",
    "ping",
    "tools-list",
    "logging-set-level",
    "server-sse-multiple-streams",
    "dns-rebinding-protection",
  ])("the conformance scenario %s passes", async (scenario) => {
    const { code, stdout } = await run(
      process.execPath,
      [binOf("@modelcontextprotocol/conformance"), "server", "--url", url, "--scenario", scenario],
      { cwd: tempFolder() },
    );
    expect({ code, stdout }).toEqual({ code: 0, stdout: expect.stringMatching(/Passed: [1-9]\d*\/\d+, 0 failed/) });
  });
});

testPostgres("two replicas keep callers apart, and losing one leaves no write half done", async () => {
  const { code, stdout, stderr } = await run(process.execPath, [
    inProject("bench/replicas.js"),
    "--evals",
    "400",
    "--callers",
    "20",
  ]);
  expect(code, stdout + stderr).toBe(0);
  expect(stdout).toMatch(/crossed between callers: 0\n[\s\S]*half done: 0\n/);
});
