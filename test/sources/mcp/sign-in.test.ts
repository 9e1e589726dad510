import { spawn } from "node:child_process";
import { once } from "node:events";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { afterEach, expect, onTestFinished, test, vi } from "vitest";
import { specFile } from "../../support/apis.js";
import { callerOf, startSite } from "../../support/approval-site.js";
import { errorOf, memoryLog, resultOf, startApp, tempFolder } from "../../support/apps.js";
import { browse, startHostedServer } from "../../support/hosted-server.js";
import { CLIENT, startIssuer } from "../../support/issuer.js";
import { BIN, recordingServer, tidelock } from "../../support/processes.js";

const issuer = await startIssuer({ accounts: {} });
const hosted = await startHostedServer(issuer);
const TRACKER = {
  mcp: { url: hosted.url },
  oauth: { grant: "authorization_code" },
  allow: { read: true, write: true },
};
const WHO = "assert(tracker.whoami()).user";
const renewals = () => issuer.grants.filter((grant) => grant.grant_type === "refresh_token");

afterEach(() => {
  vi.useRealTimers();
  issuer.grants.length = 0;
});

/** The issuer's token endpoint, behind a step that may wait or answer in its place. */
const tokenProxy = (before) =>
  recordingServer(async ({ headers, body }, response) => {
    if (await before(response)) return;
    const request = { method: "POST", headers: { "content-type": headers["content-type"] }, body };
    return (await fetch(`${issuer.url}/token`, request)).json();
  });

/** An app that outlived its test could renew its token in the next one, whose clock is ahead. */
function closedAfterTest(app) {
  onTestFinished(() => app.close());
  return app;
}
const startTestApp = async (config) => closedAfterTest(await startApp(config));

/** Ann has signed in. */
async function siteWithAnn(tracker = TRACKER, log = undefined) {
  const site = await startSite({ sources: { tracker }, log });
  closedAfterTest(site.app);
  expect((await browse(`${site.origin}/connect/tracker`, { account: "ann" })).text).toContain("Connected");
  return site;
}

test("before a caller signs in, a call and the source's page say how", async () => {
  const { app, origin } = await siteWithAnn();
  const url = `${origin}/connect/tracker`;
  expect(await errorOf(app, WHO, callerOf("max"))).toMatchObject({ class: "forbidden", code: "sign_in_required", url });
  expect(await app.docs(callerOf("max")).page("tracker")).toContain(url);
  expect((await errorOf(app, WHO, { ...callerOf("ann"), tenant: "b" })).code).toBe("sign_in_required");
});

test("the code is traded with PKCE and `resource`, and no token reaches a script, the log or the store", async () => {
  const log = memoryLog();
  const { app, config } = await siteWithAnn(TRACKER, log);
  expect(issuer.grants).toMatchObject([{ code_verifier: expect.any(String), resource: hosted.url }]);
  expect(await resultOf(app, "tracker.whoami()", callerOf("ann"))).toEqual({ user: "ann", token: "[hidden]" });
  await app.close();
  const kept = JSON.stringify(log.lines) + readFileSync(config.store, "latin1");
  expect(kept).toContain("tidelock_secrets");
  expect(kept).not.toContain([...hosted.tokens].at(-1));
});

test("the provider's link, sent to someone else, connects nobody", async () => {
  const { app, origin } = await startSite({ sources: { tracker: TRACKER } });
  const link = await browse(`${origin}/connect/tracker`, { account: "eve", stop: (url) => url.origin === issuer.url });
  const jar = new Map();
  await browse(`${origin}/approvals`, { account: "ann", jar });
  expect(await browse(link.url, { account: "ann", jar })).toMatchObject({ status: 400 });
  for (const id of ["eve", "ann"]) expect((await errorOf(app, WHO, callerOf(id))).code).toBe("sign_in_required");
});

test("a token is renewed once, however many calls and replicas wait", async () => {
  const { app, config } = await siteWithAnn();
  const replicas = [app, await startTestApp(config), await startTestApp(config)];
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 570_000, shouldAdvanceTime: true });
  const calls = [...replicas, ...replicas].map((each) => resultOf(each, WHO, callerOf("ann")));
  expect(await Promise.all(calls)).toEqual(Array(6).fill("ann"));
  expect(renewals()).toMatchObject([{ resource: hosted.url }]);
});

test("a refused token is renewed, and a revoked grant asks for sign-in again", async () => {
  const { app, origin } = await siteWithAnn();
  const refuseTokens = () => hosted.tokens.forEach((token) => void hosted.revoked.add(token));
  await resultOf(app, WHO, callerOf("ann"));
  refuseTokens();
  expect(await resultOf(app, WHO, callerOf("ann"))).toBe("ann");
  const { grantId } = await issuer.provider.RefreshToken.find(renewals()[0].refresh_token);
  await issuer.provider.RefreshToken.revokeByGrantId(grantId);
  refuseTokens();
  expect(await app.eval("tracker.pay()", callerOf("ann"))).toMatchObject({
    error: { code: "sign_in_required" },
    writes: [{ status: "failed" }],
  });
  await browse(`${origin}/connect/tracker`, { account: "ann" });
  expect(await resultOf(app, WHO, callerOf("ann"))).toBe("ann");
});

const specWith = (authorizationCode) =>
  specFile({
    openapi: "3.0.3",
    paths: { "/me": { get: { operationId: "get" } } },
    security: [{ login: ["openid", "offline_access"] }],
    components: { securitySchemes: { login: { type: "oauth2", flows: { authorizationCode } } } },
  });

/** Max has signed in to an API, where his account is Ann's. */
async function siteWithApi() {
  const api = await recordingServer(async ({ headers }) => ({
    user: await own.holderOf(headers.authorization.slice(7)),
  }));
  let own;
  const site = await startSite({
    async sources(origin) {
      own = await startIssuer({ redirectUris: [`${origin}/connect/api/callback`] });
      const openapi = specWith({ authorizationUrl: `${own.url}/auth`, tokenUrl: `${own.url}/token` });
      const oauth = { grant: "authorization_code", clientId: "browser", clientSecret: CLIENT.clientSecret };
      return { api: { openapi, baseUrl: api.url, oauth, allow: { read: true } } };
    },
  });
  await browse((await errorOf(site.app, "api.me.get()", callerOf("max"))).url, { account: "max" });
  return { ...site, own };
}

test("an API's endpoints come from its spec", async () => {
  const { app } = await siteWithApi();
  expect(await resultOf(app, "api.me.get()", callerOf("max"))).toEqual({ user: "ann" });
});

test("a new client secret is used for a renewal, but never sent to a token endpoint that has been replaced", async () => {
  const { config, own } = await siteWithApi();
  const { api } = config.sources;
  const refused = [];
  own.provider.on("grant.error", (_, error) => refused.push(error.error));
  const renewWith = async (openapi, clientSecret) => {
    const changed = { ...api, openapi, oauth: { ...api.oauth, clientSecret } };
    const app = await startTestApp({ ...config, sources: { api: changed } });
    return (await errorOf(app, "api.me.get()", callerOf("max"))).code;
  };
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 610_000, shouldAdvanceTime: true });
  // The issuer still has the old secret, so it refuses the new one.
  expect(await renewWith(api.openapi, "new")).toBe("unavailable");
  expect(refused.splice(0)).toContain("invalid_client");
  const moved = await recordingServer(() => ({}));
  expect(await renewWith(specWith({ authorizationUrl: `${own.url}/auth`, tokenUrl: moved.url }), "newer")).toBe(
    "sign_in_required",
  );
  expect(refused).toEqual([]);
});

test("init proposes the sign-in, `login` keeps the tokens for the local user alone, and `logout` forgets them", async () => {
  const cwd = tempFolder({ "mcp.json": JSON.stringify({ mcpServers: { tracker: { url: hosted.url } } }) });
  const options = { cwd, env: { ...process.env, XDG_CONFIG_HOME: cwd, BROWSER: "" } };
  const who = async () => (await tidelock(["eval", WHO], options)).stdout;
  await tidelock(["init", "--mcp", "mcp.json"], options);
  expect(await who()).toContain("tidelock login tracker");

  const child = spawn(process.execPath, [BIN, "login", "tracker"], options);
  const exited = once(child, "exit");
  for await (const line of createInterface(child.stdout))
    if (line.startsWith("http")) await browse(line, { account: "bo" });
  expect(await exited).toEqual([0, null]);
  expect(await who()).toContain('"result":"bo"');
  const folder = join(cwd, "tidelock", "accounts");
  expect(new Set(readdirSync(folder).map((name) => statSync(join(folder, name)).mode & 0o777))).toEqual(
    new Set([0o600]),
  );

  expect((await tidelock(["logout", "tracker"], options)).stdout).toContain("Signed out");
  expect(await who()).toContain("sign_in_required");
});

test("`client_credentials` names the MCP server as its `resource`", async () => {
  const app = await startTestApp({
    sources: { tracker: { ...TRACKER, oauth: { tokenUrl: `${issuer.url}/token`, ...CLIENT } } },
  });
  expect(await resultOf(app, WHO)).toBe("tidelock");
});

test.each([WHO, "tracker.pay()"])(
  "an account that the server refuses asks for sign-in, though its token is renewed: %s",
  async (script) => {
    const { app } = await siteWithAnn();
    await resultOf(app, WHO, callerOf("ann"));
    hosted.revoked.add("ann");
    onTestFinished(() => void hosted.revoked.delete("ann"));
    expect((await errorOf(app, script, callerOf("ann"))).code).toBe("sign_in_required");
  },
);

test.each([
  [400, { error: "temporarily_unavailable" }, "unavailable"],
  [503, {}, "unavailable"],
  [401, { message: "Bad Request" }, "sign_in_required"],
])("a renewal that is answered with %i %j gives %s, and keeps the account", async (status, body, code) => {
  let isFailing = false;
  const endpoint = await tokenProxy((response) => isFailing && response.writeHead(status).end(JSON.stringify(body)));
  const { app, config } = await siteWithAnn({ ...TRACKER, oauth: { ...TRACKER.oauth, tokenUrl: endpoint.url } });
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 610_000, shouldAdvanceTime: true });
  isFailing = true;
  expect((await errorOf(app, WHO, callerOf("ann"))).code).toBe(code);
  isFailing = false;
  expect(await resultOf(await startTestApp(config), WHO, callerOf("ann"))).toBe("ann");
  const moved = await startTestApp({ ...config, sources: { tracker: TRACKER } });
  expect((await errorOf(moved, WHO, callerOf("ann"))).code).toBe("sign_in_required");
});

test.each([
  ["an account", TRACKER],
  ["a connection", { ...TRACKER, oauth: undefined, perCaller: true }],
])("under `auth`, callers with no id do not share %s", async (_, tracker) => {
  const { app } = await startSite({ sources: { tracker } });
  expect(await errorOf(app, WHO, {})).toMatchObject({
    code: "forbidden",
    message: expect.stringContaining("actor.id"),
  });
  expect(await app.docs({}).page("db")).toContain("orders");
});

test("a token that is renewed while the app closes is stored", async () => {
  const endpoint = await tokenProxy(() => sleep(1500));
  const { app, config } = await siteWithAnn({ ...TRACKER, oauth: { ...TRACKER.oauth, tokenUrl: endpoint.url } });
  await resultOf(app, WHO, callerOf("ann"));
  vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 570_000, shouldAdvanceTime: true });
  await app.close();
  expect(renewals()).toHaveLength(1);
  expect(await resultOf(await startTestApp(config), WHO, callerOf("ann"))).toBe("ann");
  expect(renewals()).toHaveLength(1);
});
