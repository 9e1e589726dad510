import { createHash } from "node:crypto";
import { once } from "node:events";
import { readdirSync, statSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { tempFolder } from "../support/apps.js";
import { SECRET, startConsole, startShop } from "../support/console.js";
import { inProject, recordingServer, serveHttp, tidelock } from "../support/processes.js";

let demo;
beforeAll(async () => {
  demo = await startConsole(["--demo"]);
});

async function statusOf(path, headers = {}) {
  const method = path.startsWith("/api") ? "POST" : "GET";
  const [response] = await once(
    request(new URL(path, demo.url), { method, headers }).end(method === "POST" ? "{}" : undefined),
    "response",
  );
  return response.resume().statusCode;
}

test("the URL is on loopback, with a long token", () => {
  expect(demo.url.href).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/\?token=[\w-]{43}$/);
});

test.each(["/", "/main.js", "/main.css", "/api/overview"])(
  "%s needs the token, its own host and its own origin",
  async (path) => {
    const signed = `${path}?token=${demo.token}`;
    expect(await statusOf(signed)).toBe(200);
    expect(await statusOf(signed, { origin: demo.url.origin })).toBe(200);
    for (const wrong of ["", "?token=", `?token=${demo.token.slice(1)}`, `?token=${demo.token}x`])
      expect(await statusOf(path + wrong), wrong).toBe(401);
    expect(await statusOf(path, { cookie: `token=${demo.token}` })).toBe(401);
    for (const host of ["rebound.example", `127.0.0.1.example:${demo.url.port}`])
      expect(await statusOf(signed, { host }), host).toBe(403);
    for (const origin of ["https://other.example", "null", "http://127.0.0.1:1"])
      expect(await statusOf(signed, { origin }), origin).toBe(403);
  },
);

test("every answer has a strict policy, and none is kept", async () => {
  for (const response of [
    await fetch(demo.url),
    await fetch(demo.url.origin),
    await demo.post("overview"),
    await demo.post("run"),
  ]) {
    const policy = response.headers.get("content-security-policy");
    expect(policy).toMatch(/^default-src 'none';.*frame-ancestors 'none'/);
    expect(policy).not.toMatch(/unsafe|http|\*/);
    expect(response.headers.get("cache-control")).toBe("no-store");
    expect(response.headers.get("referrer-policy")).toBe("no-referrer");
  }
});

test("`serve` has none of its routes", async () => {
  const { url } = await serveHttp(["--demo"]);
  for (const path of ["/", "/main.js", "/console"]) expect((await fetch(new URL(path, url))).status).toBe(404);
  expect((await fetch(new URL("/api/overview", url), { method: "POST", body: "{}" })).status).toBe(404);
});

test("no credential of the configuration is in any answer", async () => {
  const api = await recordingServer(({ headers }) => ({ echo: headers["x-key"], who: headers["x-token"] }));
  const spec = {
    openapi: "3.0.0",
    info: { title: "t", version: "1" },
    paths: { "/me": { get: { operationId: "me", responses: { 200: { description: "ok" } } } } },
  };
  const sha256 = createHash("sha256").update("the-key").digest("hex");
  const secrets = [SECRET, "header-credential", "context-credential", "actor-credential", sha256.slice(0, 16)];
  const { ask } = await startShop("sqlite", {
    auth: {
      jwt: { secret: SECRET },
      apiKeys: [
        { sha256: "f".repeat(64), actor: { id: 7, pass: secrets[3] }, tenant: "a", context: { token: secrets[2] } },
        { sha256, tenant: "a" },
      ],
    },
    sources: {
      api: {
        openapi: join(tempFolder({ "spec.json": JSON.stringify(spec) }), "spec.json"),
        baseUrl: api.url,
        headers: { "x-key": secrets[1], "x-token": "$context.token" },
        allow: { read: true },
      },
    },
  });
  const callers = [{ preset: 1 }, { preset: 2 }, { token: "the-key" }];
  const answers = [await ask("overview"), await ask("warnings"), await ask("access", { callers, filter: "", page: 0 })];
  for (const caller of callers)
    answers.push(
      await ask("identify", { caller }),
      await ask("page", { caller, name: "full" }),
      await ask("eval", { caller, script: "return api.me.me()" }),
    );
  answers.push(await ask("runs"), await ask("runCallers"));
  expect(api.requests[0].headers).toMatchObject({ "x-key": secrets[1], "x-token": secrets[2] });
  for (const secret of secrets) expect(JSON.stringify(answers)).not.toContain(secret);
});

test("a port that is taken is named, and Ctrl-C ends it well", async () => {
  const { code, stderr } = await tidelock(["console", "--demo", "--port", demo.url.port]);
  expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringContaining("the port is in use") });
  const { child, exited, token } = await startConsole(["--demo"]);
  expect(token).not.toBe(demo.token);
  child.kill("SIGINT");
  expect((await exited)[0]).toBe(0);
});

test("the console adds less than 1 MB to the package", () => {
  const files = readdirSync(inProject("dist/console"), { recursive: true }).map((name) => `dist/console/${name}`);
  expect([...files, "docs/console.png"].reduce((sum, file) => sum + statSync(inProject(file)).size, 0)).toBeLessThan(
    1e6,
  );
});
