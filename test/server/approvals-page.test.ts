// The guards of the approvals page, through plain HTTP requests.

import { createHttpHandler } from "tidelock/mcp";
import { beforeAll, describe, expect, test, vi } from "vitest";
import { callerOf, startSite } from "../support/approval-site.js";
import { action, atEnd, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";

const REFUND = `return assert(db.orders.update({ id = 1, status = "refunded" })).status`;

/** Keeps cookies as a browser does, and follows no redirect by itself. */
function newVisitor(origin, send = fetch) {
  const cookies = new Map();
  async function request(url, { headers, ...init } = {}) {
    const cookie = [...cookies].map((pair) => pair.join("=")).join("; ");
    const response = await send(
      new Request(new URL(url, origin), { redirect: "manual", ...init, headers: { cookie, ...headers } }),
    );
    for (const [, name, value] of response.headers.getSetCookie().map((line) => /^([^=]+)=([^;]*)/.exec(line)))
      cookies.set(name, value);
    return response;
  }
  /** Goes through the provider, and gives the callback's URL without opening it. */
  async function callbackFor(account, path, changeRequest = () => {}) {
    let next = new URL((await request(path)).headers.get("location"));
    changeRequest(next.searchParams);
    while (next.origin !== origin) {
      if (next.pathname.startsWith("/interaction/")) next.searchParams.set("account", account);
      next = new URL((await request(next)).headers.get("location"), next);
    }
    return next;
  }
  async function submit(path, { headers, ...changes } = {}) {
    const html = await (await request(path)).text();
    const hidden = [...html.matchAll(/name="(csrf|question)" value="([^"]*)"/g)].map(([, name, value]) => [
      name,
      value,
    ]);
    const body = new URLSearchParams({ ...Object.fromEntries(hidden), decision: "approved", ...changes });
    return request(path, { method: "POST", body, headers: headers ?? { origin } });
  }
  return { cookies, request, callbackFor, submit };
}

describe("with OpenID Connect", () => {
  let site;
  beforeAll(async () => {
    site = await startSite();
  });
  const ask = async () => (await site.app.eval(REFUND, callerOf("ann"))).error;
  const statusOf = async ({ run }) => (await site.app.runs.show(run)).status;
  async function signedIn(account) {
    const visitor = newVisitor(site.origin);
    await visitor.request(await visitor.callbackFor(account, "/approvals"));
    return visitor;
  }

  test("a sign-in uses PKCE, state and nonce, and its cookies are HttpOnly, Secure, SameSite and expire", async () => {
    const visitor = newVisitor(site.origin);
    const asked = new URL((await visitor.request("/approvals")).headers.get("location")).searchParams;
    expect([...asked.keys()]).toEqual(expect.arrayContaining(["state", "nonce", "code_challenge"]));
    expect(asked.get("code_challenge_method")).toBe("S256");
    const responses = [
      await visitor.request(await visitor.callbackFor("max", "/approvals")),
      await visitor.request("/approvals"),
    ];
    const lines = responses.flatMap(({ headers }) => headers.getSetCookie());
    expect(lines.map((line) => line.split("=")[0]).sort()).toEqual([
      "__Host-tidelock-csrf",
      "__Host-tidelock-session",
      "__Host-tidelock-sign-in",
    ]);
    for (const line of lines) expect(line).toMatch(/Max-Age=\d+; Path=\/; HttpOnly; Secure; SameSite=Lax/);
  });

  test.each(["state", "nonce", "code_challenge"])("a sign-in whose %s was changed fails", async (name) => {
    const visitor = newVisitor(site.origin);
    const callback = await visitor.callbackFor("max", "/approvals", (asked) => asked.set(name, "x".repeat(43)));
    expect((await visitor.request(callback)).status).toBe(400);
    expect(visitor.cookies.has("__Host-tidelock-session")).toBe(false);
  });

  test("a callback that was begun in another browser signs nobody in", async () => {
    const callback = await newVisitor(site.origin).callbackFor("max", "/approvals");
    expect((await newVisitor(site.origin).request(callback)).status).toBe(400);
  });

  test("a sign-in returns only to a page of this site", async () => {
    const visitor = newVisitor(site.origin);
    const callback = await visitor.callbackFor(
      "max",
      "/approvals/abc?next=//elsewhere.example&returnTo=//elsewhere.example",
    );
    expect((await visitor.request(callback)).headers.get("location")).toBe("/approvals/abc");
  });

  test("a session expires, and a changed or foreign cookie is none", async () => {
    const visitor = await signedIn("max");
    const session = visitor.cookies.get("__Host-tidelock-session");
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 3_601_000 });
    expect((await visitor.request("/approvals").finally(vi.useRealTimers)).status).toBe(302);
    expect((await visitor.request("/approvals")).status).toBe(200);
    for (const value of [`${session.slice(0, -8)}AAAAAAAA`, visitor.cookies.get("__Host-tidelock-sign-in")]) {
      visitor.cookies.set("__Host-tidelock-session", value);
      expect((await visitor.request("/approvals")).status).toBe(302);
    }
  });

  test("a page may not be framed or cached, and runs no script", async () => {
    const { headers } = await (await signedIn("max")).request((await ask()).url);
    expect(headers.get("content-security-policy")).toMatch(
      /^default-src 'none'; style-src 'sha256-[^']+'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'$/,
    );
    expect(headers.get("cache-control")).toBe("no-store");
  });

  test.each([
    ["no CSRF token", () => ({ csrf: "" }), 403],
    ["another CSRF token", () => ({ csrf: "x".repeat(43) }), 403],
    ["no Origin", () => ({ headers: {} }), 403],
    ["another Origin", () => ({ headers: { origin: "https://elsewhere.example" } }), 403],
    ["another scheme's Origin", () => ({ headers: { origin: site.origin.replace("http", "https") } }), 403],
    ["no question", () => ({ question: "" }), 409],
    ["a reason that is too long", () => ({ reason: "x".repeat(1001) }), 400],
    ["a body that is too large", () => ({ reason: "x".repeat(20_000) }), 413],
  ])("a form with %s decides nothing", async (_, changes, status) => {
    const error = await ask();
    expect((await (await signedIn("max")).submit(error.url, changes())).status).toBe(status);
    expect(await statusOf(error)).toBe("waiting");
  });

  test("a GET decides nothing", async () => {
    const [error, visitor] = [await ask(), await signedIn("max")];
    await visitor.request("/approvals");
    const { question } = await site.app.runs.show(error.run);
    await visitor.request(
      `${error.url}?${new URLSearchParams({ decision: "approved", question, csrf: visitor.cookies.get("__Host-tidelock-csrf") })}`,
    );
    expect(await statusOf(error)).toBe("waiting");
  });

  test("the requester's own form is refused, and a run looks like none to a clerk or another tenant", async () => {
    const error = await ask();
    const { question } = await site.app.runs.show(error.run);
    expect((await (await signedIn("ann")).submit(error.url, { question })).status).toBe(403);
    for (const account of ["cy", "eve"]) {
      const visitor = await signedIn(account);
      const [real, missing] = [await visitor.request(error.url), await visitor.request("/approvals/none")];
      expect({ status: real.status, text: await real.text() }).toEqual({ status: 404, text: await missing.text() });
      expect((await visitor.submit(error.url, { question })).status).toBe(404);
      expect(await (await visitor.request("/approvals")).text()).toContain("Nothing is waiting");
    }
    expect(await statusOf(error)).toBe("waiting");
  });

  test("a manager's bearer token does not open the page, and their cookie does not open MCP", async () => {
    const headers = { authorization: `Bearer ${await site.tokenOf("max")}` };
    expect((await newVisitor(site.origin).request((await ask()).url, { headers })).status).toBe(302);
    expect((await (await signedIn("max")).request("/mcp", { method: "POST", body: "{}" })).status).toBe(401);
  });

  test("another replica takes the decision", async () => {
    const [error, visitor] = [await ask(), await signedIn("max")];
    const elsewhere = newVisitor(site.origin, createHttpHandler(await startApp(site.config)).fetch);
    for (const [name, value] of visitor.cookies) elsewhere.cookies.set(name, value);
    expect((await elsewhere.submit(error.url)).status).toBe(303);
    expect(await statusOf(error)).toBe("approved");
  });

  test.each([
    ["2025", undefined],
    ["2026", { mode: { pin: "2026-07-28" } }],
  ])(
    "a %s client with URL elicitation gets the link, and its call goes on after the decision",
    async (_, versionNegotiation) => {
      const asked = [];
      const onLink = (params) => {
        asked.push(params.mode);
        setTimeout(async () => (await signedIn("max")).submit(params.url), 200);
        return { action: "accept" };
      };
      const evaluate = await site.connect("cy", { onLink, versionNegotiation });
      const answer = await evaluate({
        script: `return assert(db.orders.update({ id = 2, status = args.tag })).status`,
        args: { tag: _ },
      });
      expect({ result: answer.result, asked }).toEqual({ result: _, asked: ["url"] });
    },
  );

  test("declining the link decides nothing", async () => {
    const { error } = await (await site.connect("cy", { onLink: () => ({ action: "decline" }) }))({ script: REFUND });
    expect({ code: error.code, status: await statusOf(error) }).toEqual({
      code: "approval_required",
      status: "waiting",
    });
  });
});

test("with `browser: true` the application's cookie signs a person in, and no header does", async () => {
  const authenticate = ({ headers, url }) => {
    const named = [
      /who=(\w+)/.exec(headers.get("cookie") ?? "")?.[1],
      headers.get("authorization"),
      headers.get("x-key"),
      new URL(url).searchParams.get("key"),
    ];
    return named.some(Boolean) ? callerOf(named.find(Boolean)) : undefined;
  };
  const { app, origin } = await startSite({ auth: { authenticate, browser: true } });
  const { error } = await app.eval(REFUND, callerOf("ann"));
  const visitor = newVisitor(origin);
  expect(
    (await visitor.request(`${error.url}?key=max`, { headers: { authorization: "max", "x-key": "max" } })).status,
  ).toBe(401);
  visitor.cookies.set("who", "max");
  expect((await visitor.submit(error.url, { decision: "declined" })).status).toBe(303);
  expect((await app.runs.show(error.run)).decisions).toMatchObject([{ decision: "declined", by: "max" }]);
});

test("without `auth.browser` there is no page and no URL", async () => {
  const { app, origin } = await startSite({ auth: { authenticate: () => callerOf("max") } });
  expect((await app.eval(REFUND, callerOf("ann"))).error).not.toHaveProperty("url");
  for (const path of ["/approvals", "/approvals/callback"]) expect((await fetch(origin + path)).status).toBe(404);
});

test("the page shows unreadable values that the script sets, invisible characters, and that a script goes on", async () => {
  const { url } = await createDatabase("sqlite", "CREATE TABLE users (id AUTO, name TEXT, pin TEXT)");
  const users = { allow: { read: true, write: true }, approve: true, fields: { pin: { read: false, write: true } } };
  const app = await startApp({
    sources: {
      db: { sql: url, resources: { users } },
      t: { actions: { pay: action(() => true, { kind: "call", approve: true }) } },
    },
    auth: { authenticate: () => callerOf("ann"), browser: true },
    http: { publicUrl: "http://localhost/mcp" },
  });
  const handler = createHttpHandler(app);
  atEnd(handler.close);
  async function textFor(script) {
    const { error } = await app.eval(script, callerOf("ann"));
    return (await newVisitor("http://localhost", handler.fetch).request(error.url)).text();
  }
  const created = await textFor("db.users.create({ name = utf8.char(0x200f, 0xe0041), pin = string.rep('7', 9) })");
  expect(created).toContain("777777777");
  expect(created).toContain("\\u200f\\udb40\\udc41");
  expect(created).not.toContain("The script then goes on");
  expect(await textFor("t.pay({})")).toContain("The script then goes on");
});
