import { readFileSync } from "node:fs";
import { join } from "node:path";
import { SignJWT } from "jose";
import { afterEach, expect, test, vi } from "vitest";
import { specFile } from "../support/apis.js";
import { errorOf, memoryLog, resultOf, startApp, tempFolder } from "../support/apps.js";
import { CLIENT, startIssuer } from "../support/issuer.js";
import { CLIENTS, connectClient, listen, recordingServer } from "../support/processes.js";

const issuer = await startIssuer();
const server = await recordingServer(async ({ headers: { authorization } }, response) => {
  const holder = await issuer.holderOf(authorization.slice("Bearer ".length));
  return holder ? { holder, echo: authorization } : response.writeHead(401).end();
});
const openapi = specFile({
  openapi: "3.0.3",
  paths: { "/me": { get: { operationId: "get" }, post: { operationId: "post" } } },
});
const sourceWith = (oauth) => ({
  openapi,
  baseUrl: server.url,
  allow: { read: true, write: true },
  oauth: { tokenUrl: `${issuer.url}/token`, ...CLIENT, ...oauth },
});
const lastToken = () => server.requests.at(-1).headers.authorization.slice("Bearer ".length);

afterEach(() => {
  vi.useRealTimers();
  issuer.grants.length = 0;
});

test("one token serves all who wait, is renewed before it expires, and is redacted from replies", async () => {
  const app = await startApp({ sources: { api: sourceWith({ scope: "crm" }) } });
  const replies = await Promise.all([1, 2, 3].map((id) => resultOf(app, "api.me.get()", { actor: { id } })));
  expect(replies[2]).toEqual({ holder: "tidelock", echo: "Bearer [hidden]" });
  expect(issuer.grants.length).toBe(1);
  expect(issuer.grants[0].scope).toBe("crm");
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 570_000 });
  await resultOf(app, "api.me.get()");
  expect(issuer.grants).toHaveLength(2);
});

test("after a 401 a read is tried with a new token, and a write is not sent again", async () => {
  const app = await startApp({ sources: { api: sourceWith() } });
  const revoke = async () => (await issuer.provider.ClientCredentials.find(lastToken())).destroy();
  await resultOf(app, "api.me.get()");
  await revoke();
  expect((await resultOf(app, "api.me.get()")).holder).toBe("tidelock");
  await revoke();
  const before = server.requests.length;
  expect((await errorOf(app, "api.me.post()")).status).toBe(401);
  expect(server.requests.length - before).toBe(1);
  await resultOf(app, "api.me.post()");
});

test("with token exchange the API sees each caller, and no token reaches it, the log or the store", async () => {
  const [secret, log, store] = ["a secret that is long enough for a test", memoryLog(), join(tempFolder(), "store.db")];
  const app = await startApp({
    log,
    store,
    auth: { jwt: { secret } },
    sources: { api: sourceWith({ grant: "token_exchange", audience: "crm" }) },
  });
  const url = await listen(app);
  const tokens = [];
  for (const sub of ["ann", "bob"]) {
    const token = await new SignJWT({ sub })
      .setProtectedHeader({ alg: "HS256" })
      .setExpirationTime("1h")
      .sign(Buffer.from(secret));
    const client = await connectClient(CLIENTS[0], { url, token });
    expect((await client.eval("return api.me.get().holder, api.me.post().holder")).result).toEqual([sub, sub]);
    expect(JSON.stringify(server.requests)).not.toContain(token);
    tokens.push(token, lastToken());
  }
  expect(issuer.grants.map(({ audience }) => audience)).toEqual(["crm", "crm"]);
  expect((await errorOf(app, "api.me.get()", { actor: { id: "cy" } })).code).toBe("forbidden");
  await app.close();
  for (const token of tokens) expect(JSON.stringify(log.lines) + readFileSync(store, "latin1")).not.toContain(token);
});

test("a refused sign-in is logged with its reason", async () => {
  const log = memoryLog();
  const app = await startApp({ log, sources: { api: sourceWith({ clientSecret: "wrong" }) } });
  expect((await app.eval("api.me.post()")).writes).toMatchObject([{ status: "failed", code: "unavailable" }]);
  expect(JSON.stringify(log.lines)).toContain("invalid_client");
});

test("a token is neither kept with a walk's next link, nor left in a reply that is no UTF-8", async () => {
  const echoing = await recordingServer(({ url, headers }, response) => {
    const token = headers.authorization.slice("Bearer ".length);
    if (url === "/bytes")
      return response.writeHead(200, { "content-type": "text/plain" }).end(Buffer.from(`é ${token}`, "latin1"));
    return { rows: [1], next: url === "/me" ? `/me?at=1&access_token=${token}` : null };
  });
  const paths = { "/me": { get: { operationId: "get" } }, "/bytes": { get: { operationId: "get" } } };
  const app = await startApp({
    sources: { api: { ...sourceWith(), openapi: specFile({ openapi: "3.0.3", paths }), baseUrl: echoing.url } },
  });
  expect(await resultOf(app, "for _ in each(api.me.get) do end return api.bytes.get():sub(3)")).toBe("[hidden]");
  expect(echoing.requests[1].url).toBe("/me?at=1");
});

test("a token that is not Bearer is not sent", async () => {
  const endpoint = await recordingServer(() => ({ access_token: "abc", token_type: "DPoP" }));
  const [log, before] = [memoryLog(), server.requests.length];
  const app = await startApp({ log, sources: { api: sourceWith({ tokenUrl: endpoint.url }) } });
  expect((await errorOf(app, "api.me.get()")).code).toBe("unavailable");
  expect(JSON.stringify(log.lines)).toContain("only Bearer tokens");
  expect(server.requests.length).toBe(before);
});

test("a write whose time runs out while its token is fetched has failed", async () => {
  const endpoint = await recordingServer(() => new Promise(() => {}));
  const app = await startApp({ limits: { timeoutMs: 1000 }, sources: { api: sourceWith({ tokenUrl: endpoint.url }) } });
  expect(await app.eval("api.me.post()")).toMatchObject({ error: { code: "timeout" }, writes: [{ status: "failed" }] });
});
