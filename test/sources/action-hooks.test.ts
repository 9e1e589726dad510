import { build } from "esbuild";
import { CallError } from "tidelock";
import { createHttpHandler } from "tidelock/mcp";
import { expect, test } from "vitest";
import { z } from "zod";
import { action, errorOf, resultOf, startApp, tempFolder } from "../support/apps.js";
import { inProject, run } from "../support/processes.js";

const write = (extra) => action(() => "done", { kind: "call", input: z.object({ amount: z.number() }), ...extra });
const appWith = (actions, settings, rest) => startApp({ sources: { t: { actions, ...settings } }, ...rest });

test("`authorize` decides each valid call, before any question, and a refusal is logged as denied", async () => {
  const calls = [];
  const authorize = async ({ amount }, { actor }) => amount <= actor.limit;
  const app = await appWith(
    { pay: write({ authorize, approve: true }) },
    {},
    { onCall: ({ decision }) => calls.push(decision) },
  );
  const codeFor = async (input, actor) => (await errorOf(app, `assert(t.pay(${input}))`, { actor })).code;
  expect({
    invalid: await codeFor("{}", { limit: 5 }),
    refused: await codeFor("{ amount = 9 }", { limit: 5 }),
    threw: await codeFor("{ amount = 1 }", undefined),
    allowed: await codeFor("{ amount = 1 }", { limit: 5 }),
  }).toEqual({ invalid: "required", refused: "forbidden", threw: "forbidden", allowed: "approval_required" });
  expect(calls).toEqual(["invalid", "denied", "denied", "held"]);
});

test("`authorize` runs again after an approval, but not for a call that has gone out", async () => {
  const open = new Set([1, 2]);
  const close = write({
    authorize: ({ amount }) => open.has(amount),
    approve: ({ amount }) => amount === 2,
    run: ({ amount }) => open.delete(amount),
  });
  const app = await appWith({ close });
  const { run: id } = await errorOf(
    app,
    "assert(t.close({ amount = 1 })) return select(2, t.close({ amount = 2 })).code",
  );
  open.clear();
  await app.runs.approve(id);
  expect((await app.resume(id)).result).toBe("forbidden");
});

test("`approve` as a function asks about some calls, and about those for which it throws", async () => {
  const app = await appWith({ pay: write({ approve: ({ amount }, { actor }) => amount > actor.limit }) });
  const outcome = async (amount, actor) => {
    const { result, error } = await app.eval(`return assert(t.pay({ amount = ${amount} }))`, { actor });
    return result ?? error.code;
  };
  expect({
    small: await outcome(5, { limit: 100 }),
    large: await outcome(500, { limit: 100 }),
    threw: await outcome(5),
  }).toEqual({
    small: "done",
    large: "approval_required",
    threw: "approval_required",
  });
  expect(await app.docs().page("t.pay")).toContain("must approve some calls");
});

test("`onError` translates the exceptions that it knows, and the others stay internal", async () => {
  const onError = (error) => (error instanceof RangeError ? new CallError("not_found", error.message) : undefined);
  const raising = (error) => action(() => Promise.reject(error));
  const app = await appWith(
    { known: raising(new RangeError("No such order.")), other: raising(new Error("secret")) },
    { onError },
  );
  expect(await errorOf(app, "assert(t.known({}))")).toMatchObject({ code: "not_found", message: "No such order." });
  expect(await errorOf(app, "assert(t.other({}))")).toMatchObject({
    code: "internal",
    message: expect.not.stringContaining("secret"),
  });
});

test("`paging` lets `each` walk an action, and the error without it names the setting", async () => {
  const list = ({ after = 0 }) => ({ items: [after + 1, after + 2], nextCursor: after < 4 ? after + 2 : null });
  const input = z.object({ after: z.number().optional() });
  const paging = { items: "items", cursor: { input: "after", from: "nextCursor" } };
  const app = await appWith({ paged: action(list, { kind: "list", input, paging }), plain: action(list, { input }) });
  const walk = (name) => `local all = {} for n in each(t.${name}) do all[#all + 1] = n end return all`;
  expect(await resultOf(app, walk("paged"))).toEqual([1, 2, 3, 4, 5, 6]);
  expect((await errorOf(app, walk("plain"))).message).toContain("`paging`");
  await expect(appWith({ bad: action(list, { input: z.object({}), paging }) })).rejects.toThrow("has no input `after`");
});

test("a page shows what the schemas say", async () => {
  const input = z.object({ limit: z.int().default(20).describe("How many"), id: z.union([z.int(), z.string()]) });
  const output = z.object({
    total: z.number().nullable(),
    state: z.enum(["open", "paid"]).describe("Where it stands"),
    note: z.string().optional(),
  });
  const page = await (await appWith({ get: action(() => ({}), { input, output }) })).docs().page("t.get");
  for (const text of [
    "How many Default: 20.",
    "integer or string",
    "total: number (may be nil)",
    "`state`: Where it stands",
    "`note`: (may be nil)",
  ])
    expect(page).toContain(text);
});

test("`app.tools` binds the four tools to a caller", async () => {
  const app = await appWith({ me: action((_, { actor }) => actor.id), secret: action(() => 1, { allow: false }) });
  const tools = Object.fromEntries(app.tools({ actor: { id: 7 } }).tools.map((tool) => [tool.name, tool]));
  expect(await tools.eval.call({ script: "t.me({})" })).toBe('{"result":7}');
  expect(await tools["list-callables"].call({})).not.toContain("secret");
  expect(await tools.eval.call({ script: "1", dryrun: true })).toContain("Did you mean `dry_run`?");
});

test("the handler serves MCP at its `path`, and `metrics: false` removes that route", async () => {
  const app = await appWith({});
  const statuses = async (options) => {
    const handler = createHttpHandler(app, options);
    const statusOf = async (path) =>
      (await handler(new Request(`http://localhost${path}`, { method: path === "/metrics" ? "GET" : "POST" }))).status;
    return { usual: await statusOf("/mcp"), own: await statusOf("/ai/mcp"), metrics: await statusOf("/metrics") };
  };
  expect(await statuses()).toEqual({ usual: 400, own: 404, metrics: 200 });
  expect(await statuses({ path: "/ai/mcp", metrics: false })).toEqual({ usual: 404, own: 400, metrics: 404 });
  expect(() => createHttpHandler(app, { path: "ai/:id" })).toThrow("must be a plain path");
});

test.each(["esm", "cjs"])("a bundle in the format %s says to mark Tidelock as external", async (format) => {
  const outfile = `${tempFolder()}/bundle.${format === "esm" ? "mjs" : "cjs"}`;
  const contents =
    'import { createHttpHandler } from "tidelock/mcp"; import { createApp } from "tidelock"; createApp({}).then(createHttpHandler)';
  await build({
    stdin: { contents, resolveDir: inProject("") },
    bundle: true,
    platform: "node",
    format,
    outfile,
    logLevel: "silent",
  });
  expect((await run(process.execPath, [outfile])).stderr).toContain(
    'Error: Tidelock cannot run from a bundle: mark "tidelock" as external',
  );
});
