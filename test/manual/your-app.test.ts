import { readFileSync } from "node:fs";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { MockLanguageModelV3 } from "ai/test";
import { Hono } from "hono";
import pg from "pg";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { ask } from "../../dist/examples/your-app/agent.js";
import { SCHEMA } from "../../dist/examples/your-app/application.js";
import { addTidelock } from "../../dist/examples/your-app/tidelock.js";
import { atEnd, errorOf, resultOf } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { inProject } from "../support/processes.js";
import { describePostgres } from "../support/suites.js";

test("adding Tidelock to the example takes under 60 lines", () => {
  expect(readFileSync(inProject("examples/your-app/tidelock.ts"), "utf8").trimEnd().split("\n").length).toBeLessThan(
    60,
  );
});

describePostgres("the example application", () => {
  const routes = new Hono();
  const customer = { actor: { id: 1, role: "customer" } };
  let app, database;
  beforeAll(async () => {
    database = await createDatabase("postgres", SCHEMA);
    const pool = new pg.Pool({ connectionString: database.url });
    app = await addTidelock(routes, pool);
    atEnd(() => app.close().then(() => pool.end()));
  });
  beforeEach(() => database.run("DELETE FROM refunds; UPDATE orders SET status = 'paid', note = NULL"));
  const refunded = () =>
    database.rows("SELECT o.id, note, amount FROM orders o JOIN refunds ON order_id = o.id WHERE status = 'refunded'");

  test("a script updates a row and refunds it, through the mounted endpoint", async () => {
    const client = new Client({ name: "test", version: "1" });
    await client.connect(
      new StreamableHTTPClientTransport(new URL("http://localhost/api/agent/mcp"), {
        fetch: async (url, init) => routes.fetch(new Request(url, init)),
        requestInit: { headers: { authorization: "Bearer first-customer" } },
      }),
    );
    const script = `assert(db.orders.update({ id = 1, note = "broken" })) return shop.order.refund({ id = 1, amount = 40 }).amount`;
    const { content } = await client.callTool({ name: "eval", arguments: { script } });
    await client.close();
    expect(JSON.parse(content[0].text).result).toBe(40);
    expect(await refunded()).toEqual([[1, "broken", 40]]);
  });

  test("the endpoint needs a sign-in, and serves no metrics", async () => {
    expect((await routes.request("http://localhost/api/agent/mcp", { method: "POST" })).status).toBe(401);
    expect((await routes.request("http://localhost/api/agent/metrics")).status).toBe(404);
  });

  test("the application's own refusal is `forbidden`, and undoes its function's writes", async () => {
    const error = await errorOf(app, "assert(shop.order.refund({ id = 4, amount = 5 }))", customer);
    expect(error).toMatchObject({ code: "forbidden", message: 'Cannot execute "refund" on "Order"' });
    expect(await database.rows("SELECT status FROM orders WHERE id = 4")).toEqual([["paid"]]);
  });

  test("a large refund waits for a person", async () => {
    const { run } = await errorOf(app, "assert(shop.order.refund({ id = 2, amount = 250 }))", customer);
    expect(await refunded()).toEqual([]);
    await app.runs.approve(run);
    expect((await app.resume(run, customer)).error).toBeUndefined();
    expect(await refunded()).toEqual([[2, null, 250]]);
  });

  test("`each` walks the application's pages", async () => {
    const script = "local ids = {} for order in each(shop.order.list) do ids[#ids + 1] = order.id end return ids";
    expect(await resultOf(app, script, customer)).toEqual([1, 2, 3]);
  });

  test("an agent in the same process gets the four tools", async () => {
    const usage = { inputTokens: {}, outputTokens: {} };
    const model = new MockLanguageModelV3({
      async doGenerate({ prompt, tools }) {
        expect(tools.map(({ name }) => name)).toEqual(["list-callables", "get-docs", "search", "eval"]);
        const answer = prompt.find(({ role }) => role === "tool")?.content[0].output.value;
        const input = JSON.stringify({ script: "db.orders.read({ operation = { 'sum', 'total' } })" });
        const part = answer
          ? { type: "text", text: answer }
          : { type: "tool-call", toolCallId: "1", toolName: "eval", input };
        return { content: [part], finishReason: { unified: answer ? "stop" : "tool-calls" }, usage, warnings: [] };
      },
    });
    expect(await ask(app, model, customer.actor, "What have I spent?")).toBe('{"result":305}');
  });
});
