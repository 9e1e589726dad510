import { readFileSync } from "node:fs";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { createHttpHandler } from "tidelock/mcp";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { specFile } from "../support/apis.js";
import { action, atEnd, memoryLog, startApp } from "../support/apps.js";
import { startIssuer } from "../support/issuer.js";
import {
  CLIENTS,
  connectClient,
  inProject,
  listen,
  recordingServer,
  serveFetch,
  serveHttp,
  tidelock,
} from "../support/processes.js";

const sources = { t: { actions: { whoami: action((_, { actor, tenant }) => ({ ...actor, tenant })) } } };
const { publicKey, privateKey } = await generateKeyPair("ES256");
const keys = await recordingServer(async () => ({ keys: [await exportJWK(publicKey)] }));
const JWT = { jwksUrl: keys.url, issuer: keys.url, audience: "tidelock" };
const sign = (claims, { issuer, audience } = JWT) =>
  new SignJWT({ sub: "7", iss: issuer, aud: audience, exp: Date.now() / 1000 + 600, ...claims })
    .setProtectedHeader({ alg: "ES256" })
    .sign(privateKey);
const serve = async (auth, log = "silent") => listen(await startApp({ sources, auth, log }));
const knock = (url, token) =>
  fetch(url, { method: "POST", headers: token ? { authorization: `Bearer ${token}` } : {}, body: "{}" });
const whoami = async (url, token) =>
  (await (await connectClient(CLIENTS[0], { url, token })).eval("t.whoami()")).result;

/** Follows redirects with cookies, as a browser does, up to the client's own address. */
async function browse(start, destination) {
  const cookies = new Map();
  let url = new URL(start);
  while (!url.href.startsWith(destination)) {
    const response = await fetch(url, { redirect: "manual", headers: { cookie: [...cookies.values()].join("; ") } });
    for (const cookie of response.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    expect(response.status, await response.text()).toBe(303);
    url = new URL(response.headers.get("location"), url);
  }
  return url.searchParams;
}

test("a client that knows only the URL signs in at a real authorization server", async () => {
  const issuer = await startIssuer();
  let handler;
  const url = await serveFetch((request) => handler(request));
  const jwt = { jwksUrl: `${issuer.url}/jwks`, issuer: issuer.url, audience: url };
  handler = createHttpHandler(await startApp({ sources, auth: { scopes: ["tidelock"], jwt } }));
  const kept = {};
  const redirectUrl = "http://127.0.0.1:1/callback";
  const authProvider = {
    redirectUrl,
    clientMetadata: {
      redirect_uris: [redirectUrl],
      token_endpoint_auth_method: "none",
      grant_types: ["authorization_code"],
      application_type: "native",
    },
    redirectToAuthorization: async (target) => Object.assign(kept, { callback: await browse(target, redirectUrl) }),
  };
  for (const name of ["ClientInformation", "Tokens", "CodeVerifier", "DiscoveryState"]) {
    authProvider[name[0].toLowerCase() + name.slice(1)] = () => kept[name];
    authProvider[`save${name}`] = (value) => Object.assign(kept, { [name]: value });
  }
  const transport = () => new StreamableHTTPClientTransport(new URL(url), { authProvider });
  const [client, first] = [new Client({ name: "test", version: "1" }), transport()];
  await expect(client.connect(first)).rejects.toThrow();
  await first.finishAuth(kept.callback);
  await client.connect(transport());
  atEnd(() => client.close());
  const { content } = await client.callTool({ name: "eval", arguments: { script: "t.whoami()" } });
  expect(JSON.parse(content[0].text).result).toMatchObject({ id: "ann", scopes: ["tidelock"] });
});

test("a token without the scopes gets 403, and `tidelock token` gives them", async () => {
  const response = await knock(await serve({ scopes: ["a", "b"], jwt: JWT }), await sign({ scope: "a b.own" }));
  expect(response.status).toBe(403);
  expect(response.headers.get("www-authenticate")).toEqual(
    expect.stringContaining('error="insufficient_scope", scope="a b"'),
  );
  const auth = {
    scopes: ["a"],
    jwt: { secret: "s".repeat(32), claims: { role: ["app", "role"] }, tenantClaim: ["org", 0] },
  };
  const { stdout } = await tidelock([
    "token",
    "--config",
    specFile({ auth }),
    "--actor",
    '{"id":1,"role":"admin"}',
    "--tenant",
    "acme",
  ]);
  expect(await whoami(await serve(auth), stdout.trim())).toMatchObject({ id: 1, role: "admin", tenant: "acme" });
});

const TOKENS = {
  Keycloak: { scope: "profile tidelock", realm_access: { roles: ["admin"] }, organization: ["acme"] },
  Auth0: { scope: "openid tidelock", "https://example.com/roles": ["admin"], org_id: "acme" },
  Entra: { sub: "pairwise", oid: "7", scp: "docs.read tidelock", roles: ["admin"], tid: "acme" },
  Supabase: {
    role: "authenticated",
    app_metadata: { roles: ["admin"], org: "acme" },
    user_metadata: { roles: ["owner"] },
  },
};

test.each(Object.keys(TOKENS))("the manual's settings read a token shaped like %s's", async (name) => {
  const [, block] = new RegExp(`## ${name}\\n[^]*?\`\`\`yaml\\n([^]*?)\`\`\``).exec(
    readFileSync(inProject("docs/deployment.md"), "utf8"),
  );
  const auth = parse(block);
  const caller = await whoami(
    await serve({ ...auth, jwt: { ...auth.jwt, jwksUrl: keys.url } }),
    await sign(TOKENS[name], auth.jwt),
  );
  expect(caller).toMatchObject({ id: "7", roles: ["admin"], tenant: "acme" });
  if (name === "Entra") expect(caller.scopes).toEqual(["docs.read", "tidelock"]);
});

test("a claim with an attribute's name does not stand in for the path that is set", async () => {
  expect(
    await whoami(await serve({ jwt: { ...JWT, claims: { role: ["app", "role"] } } }), await sign({ role: "admin" })),
  ).not.toHaveProperty("role");
});

test("a clock that is a little ahead, and a long token, are accepted, and an expiry is not stretched", async () => {
  const { url } = await serveHttp(["--config", specFile({ auth: { jwt: JWT } })]);
  const now = Date.now() / 1000;
  const statuses = [];
  for (const claims of [
    { nbf: now + 3, iat: now + 3 },
    { groups: "g".repeat(17_000) },
    { nbf: now + 60 },
    { exp: now - 1 },
  ])
    statuses.push((await knock(url, await sign(claims))).status);
  // 415 is for the body, which is read only after signing in.
  expect(statuses).toEqual([415, 415, 401, 401]);
});

test("refusals and unreachable keys are logged with the reason, at a bounded rate, and without the token", async () => {
  const [log, token] = [memoryLog(), await sign({ iss: "other" })];
  for (const jwksUrl of [keys.url, "http://127.0.0.1:1/keys"]) {
    const url = await serve({ jwt: { ...JWT, jwksUrl } }, log);
    for (let count = 0; count < 5; count++) await knock(url, token);
  }
  expect(log.lines).toMatchObject([
    { reason: expect.stringContaining("iss") },
    { message: "the issuer's keys cannot be fetched" },
  ]);
  expect(JSON.stringify(log.lines)).not.toContain(token.slice(-20));
});

test("check asks the issuer, and says what is wrong", async () => {
  const { url } = await startIssuer();
  const check = (jwt) =>
    tidelock([
      "check",
      "--config",
      specFile({ auth: { jwt: { issuer: url, jwksUrl: `${url}/jwks`, audience: "a", ...jwt } } }),
    ]);
  expect(await check({})).toMatchObject({ code: 0, stdout: expect.stringContaining("auth: ok") });
  expect(await check({ jwksUrl: keys.url })).toMatchObject({
    code: 2,
    stdout: expect.stringContaining(`which is ${url}/jwks`),
  });
  expect(await check({ issuer: `${url}/`, jwksUrl: `${url}/none` })).toMatchObject({
    code: 2,
    stdout: expect.stringMatching(/answered 404[\s\S]*calls itself/),
  });
});

test("with only API keys, the challenge points nowhere", async () => {
  expect((await knock(await serve({ apiKeys: [{ sha256: "0".repeat(64) }] }))).headers.get("www-authenticate")).toBe(
    "Bearer",
  );
});
