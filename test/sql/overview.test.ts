import { expect, test } from "vitest";
import { startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";

const SCHEMA = `
  CREATE TABLE customer (id AUTO, name TEXT NOT NULL, tier TEXT CHECK (tier IN ('free', 'paid')), secret TEXT);
  CREATE TABLE invoice (id AUTO, buyer INTEGER NOT NULL REFERENCES customer (id), issued DATE);
  CREATE TABLE vault (id AUTO);`;

test("a source's page shows each table that the caller may use in one line", async () => {
  const { url } = await createDatabase("sqlite", SCHEMA);
  const resources = {
    customer: { description: "Who buys.", fields: { secret: "hidden" } },
    invoice: {},
    vault: { allow: { read: [{ when: { role: "admin" } }] } },
  };
  const app = await startApp({ sources: { shop: { sql: url, allow: { read: true }, resources } } });
  expect((await app.docs({}).page("shop")).split("\n").slice(2)).toEqual([
    "SQLite. Tables have read, get. `shop.select(sql)` queries them. `*` key, `?` may be nil, `→` relationship.",
    "",
    '- customer: id* integer, name text, tier "free"|"paid"? → invoices[] — Who buys.',
    expect.stringMatching(/^- invoice: id\* integer, buyer integer, issued date\? → \w+ \(.*by buyer\)$/),
  ]);
});

test("a large schema gives names first, and no answer says the same thing twice", async () => {
  const columns = Array.from({ length: 12 }, (_, index) => `column_${index} TEXT`);
  const { url } = await createDatabase(
    "sqlite",
    Array.from({ length: 200 }, (_, index) => `CREATE TABLE t${index} (id AUTO, ${columns});`).join(""),
  );
  const docs = (await startApp({ sources: { db: { sql: url, allow: { read: true, write: true } } } })).docs({});
  const page = await docs.page("db");
  expect(page.includes("t199")).toBe(true);
  expect(page.includes("column_1")).toBe(false);
  for (const text of [await docs.full(), await docs.page("db.t1.read, db.t2.read")])
    expect(text.split("| `aggregate` |")).toHaveLength(2);
  expect(await docs.full()).toContain("- t199: id* integer, column_0 text?");
});
