import { defineAction } from "tidelock";
import { describe, expect, test, vi } from "vitest";
import { z } from "zod";
import { action, errorOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient, listen } from "../support/processes.js";
import { describeEngines } from "../support/suites.js";

const text = (description) => z.string().describe(description);
const actions = {
  exchange: defineAction({
    description: "Exchange items of a delivered order.",
    input: z.object({
      note: z.string().optional(),
      ...Object.fromEntries(["a", "b", "c", "d", "e", "f"].map((name) => [name, z.string()])),
      order_id: text("Such as #W1"),
      reason: z.enum(["size", "colour"]).default("size"),
    }),
    output: z.object({
      items: z.array(z.object({ item_id: z.string(), price: z.number().nullable() })),
      ...Object.fromEntries([1, 2, 3, 4, 5, 6].map((n) => [`a_rather_long_name_${n}`, z.string()])),
    }),
    allow: true,
    run: () => ({}),
  }),
};

/** All the fixed text that this caller's model can read. */
async function textsFor(app, caller) {
  const { instructions, tools } = app.tools(caller);
  return [instructions, ...tools.map(({ description }) => description), await app.docs(caller).full()].join("\n");
}

describe("a server with only actions", async () => {
  const app = await startApp({ sources: { shop: { actions } } });

  test("says nothing of tables, SQL, paging or approvals, and shows no made-up callable", async () => {
    const all = await textsFor(app);
    expect(
      all.match(/.{0,30}(\btables?\b(?!`)|SQL|\bselect\b|\.read\b|each\(|approv|create_many).{0,30}/gi),
    ).toBeNull();
    expect(new Set(all.match(/\b[a-z]\w*\.[a-z_.]+(?=\(\{)/g))).toEqual(new Set(["shop.exchange"]));
    expect(await app.docs().page("filters")).toMatch(/^# Query/);
  });

  test("mentions files and helpers only where they exist", async () => {
    const plain = await startApp({ sources: { csv: { actions } }, globals: { query: 1 }, limits: { fileBytes: 0 } });
    expect(await textsFor(app)).toMatch(/file\([\s\S]*csv\.encode[\s\S]*query\(/);
    expect(await textsFor(plain)).not.toMatch(/\bfiles?\b|csv\.encode|query\(/);
    expect((await errorOf(plain, 'file("a.txt", "")')).message).toContain("limits.fileBytes");
  });

  test("its listing has every input and output", async () => {
    expect(await app.docs().listing()).toMatch(
      /^- `shop.exchange` \(call\) \{ a: string, .*order_id: string \(Such as #W1\), note\?: string, reason\?: "size"\|"colour" \(default "size"\) \} → \{ items: list of \{ item_id: string, price: number \(may be nil\) \}, .*_6: string \} — Exchange/,
    );
  });

  test("a short line has all required inputs, and cuts between fields", async () => {
    const [{ line }] = await app.docs().search("exchange");
    expect(line).toMatch(/\{ a, b, c, d, e, f, order_id, note\?, reason\? \} → \{ items: .*: string, … \d more \} —/);
  });
});

describeEngines("a small database on %s", async (engine) => {
  const { url } = await createDatabase(
    engine,
    `CREATE TABLE customer (id AUTO, name TEXT NOT NULL, email TEXT, country TEXT, joined_on DATE, secret TEXT);
    CREATE TABLE product (id AUTO, title TEXT NOT NULL, category TEXT, stock INTEGER, reorder_level INTEGER);
    CREATE TABLE invoice (id AUTO, customer_id INTEGER NOT NULL REFERENCES customer (id), issued_on DATE, status TEXT, total INTEGER);
    CREATE TABLE line (id AUTO, invoice_id INTEGER REFERENCES invoice (id), product_id INTEGER REFERENCES product (id), quantity INTEGER, price INTEGER)`,
  );
  const staff = [{ when: { role: "staff" } }];
  const db = {
    sql: url,
    allow: { read: staff, write: [{ when: { id: "boss" } }] },
    resources: { customer: { fields: { secret: "hidden" } }, product: {}, invoice: { approve: ["delete"] }, line: {} },
  };
  const actorOf = (id) => ({ id, role: id === "guest" ? "guest" : "staff" });
  const authenticate = (request) => ({ actor: actorOf(request.headers.get("authorization").slice(7)) });
  const app = await startApp({ sources: { db }, auth: { authenticate } });

  test("one call lists every field", async () => {
    const listing = await app.docs({ actor: actorOf("ann") }).listing();
    expect(listing).toContain(
      "- `db.customer.read`: id* integer, name text, email text?, country text?, joined_on date? → invoices[]",
    );
    expect(listing).not.toContain("secret");
    expect(listing.split("\n")).toHaveLength(6);
  });

  test("each caller reads of what they have", async () => {
    const mentions = async (id) => {
      const all = await textsFor(app, { actor: actorOf(id) });
      return ["SOURCE.TABLE", "create_many", "approv", "work.todo"].filter((word) => all.includes(word));
    };
    expect(await mentions("guest")).toEqual([]);
    expect(await mentions("ann")).toEqual(["SOURCE.TABLE"]);
    expect(await mentions("boss")).toEqual(["SOURCE.TABLE", "create_many", "approv"]);
    expect(/SQLite|strftime/.test(await textsFor(app, { actor: actorOf("ann") }))).toBe(engine === "sqlite");
  });

  test("tools/list describes eval for its own caller", async () => {
    const url = await listen(app);
    const descriptionFor = async (token) =>
      (await (await connectClient(CLIENTS[2], { url, token })).client.listTools()).tools.at(-1).description;
    expect(await descriptionFor("ann")).toContain(".select(");
    expect(await descriptionFor("guest")).not.toContain(".select(");
  });
});

describe("search", () => {
  test.each([
    ["天气", "zh"],
    ["查一下明天的天气", "zh"],
    ["請求書", "ja"],
    ["メール", "ja"],
    ["อากาศ", "th"],
  ])("finds %s", async (query, name) => {
    const described = {
      zh: "获取城市的天气预报",
      ja: "請求書をメールアドレスに送信します",
      th: "ดูพยากรณ์อากาศของเมือง",
      other: "列出所有订单",
    };
    const all = Object.entries(described).map(([key, description]) => [key, action(() => 1, { description })]);
    const app = await startApp({ sources: { t: { actions: Object.fromEntries(all) } } });
    expect((await app.docs().search(query))[0].name).toBe(`t.${name}`);
  });

  test("builds one index for each view, and never shows another view's names", async () => {
    const { url } = await createDatabase("sqlite", "CREATE TABLE person (id AUTO, owner INTEGER, salary INTEGER)");
    const person = {
      allow: { read: [{ where: { owner: "$actor.id" } }] },
      fields: { salary: { read: [{ when: { role: "hr" } }] } },
    };
    const app = await startApp({ sources: { db: { sql: url, resources: { person } } } });
    const { PageWriter } = await import("../../dist/sql/pages/describe.js");
    const describing = vi.spyOn(PageWriter.prototype, "describe");
    const search = async (actor) => {
      describing.mockClear();
      const hits = await app.docs({ actor }).search("salary");
      return [hits.length > 0, describing.mock.calls.length > 0];
    };
    expect(await search({ id: 1, role: "hr" })).toEqual([true, true]);
    expect(await search({ id: 2, role: "hr" })).toEqual([true, false]);
    expect(await search({ id: 3 })).toEqual([false, true]);
    expect(await search({ id: 4 })).toEqual([false, false]);
    describing.mockRestore();
  });
});

test.each([
  ["return db.订单.read({})", 'write ["订单"]'],
  ["return { 名前 = 1 }", '["名前"] = ...'],
  ["return\u00a01 + 1", "no-break space"],
  ["return “a”", "straight"],
])("the syntax error of %s says what to write", async (script, advice) => {
  expect((await errorOf(await startApp({}), script)).message).toContain(advice);
});

test("a large schema's listing and pages show the real tables, and stay short", async () => {
  const chunks = Array.from(
    { length: 400 },
    (_, n) => `CREATE TABLE _hyper_1_${n}_chunk (id AUTO, at DATE, user_id INTEGER REFERENCES users);`,
  );
  const { url } = await createDatabase(
    "sqlite",
    `CREATE TABLE users (id AUTO); CREATE TABLE weather (id AUTO); ${chunks.join("")}`,
  );
  const docs = (await startApp({ sources: { db: { sql: url } } })).docs();
  const listing = await docs.listing();
  expect(listing).toMatch(
    /`db\.users\.read`[\s\S]*`db\.weather\.read`[\s\S]*and 399 more like it, under the prefix `db\.hyper_`/,
  );
  expect(await docs.listing({ prefix: "db.hyper_" })).toContain("db.hyper_1_10_chunk");
  expect(await docs.page("db")).toContain("\n\nusers, weather, ");
  expect(await docs.page("db.users")).toContain("340 more are not shown");
});
