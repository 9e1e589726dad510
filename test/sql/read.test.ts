import { describe, expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { luaBlocks } from "../support/processes.js";
import { describeEngines } from "../support/suites.js";

const schema = (blob) => `
  CREATE TABLE "Customers" ("CustomerID" AUTO, "Full Name" TEXT NOT NULL, country TEXT, "ReferredBy" INTEGER REFERENCES "Customers", photo ${blob});
  CREATE TABLE "order" (id AUTO, customer_id INTEGER REFERENCES "Customers", total NUMERIC(10, 2), placed_at TIMESTAMP, "end" DATE, paid BOOLEAN);
  CREATE TABLE "Order Details" (order_id INTEGER REFERENCES "order", line INTEGER, quantity INTEGER NOT NULL,
    doubled INTEGER GENERATED ALWAYS AS (quantity * 2) STORED, PRIMARY KEY (order_id, line));
  CREATE TABLE note (id AUTO, order_id INTEGER, line INTEGER, FOREIGN KEY (order_id, line) REFERENCES "Order Details");
  CREATE TABLE message (id AUTO, sender_id INTEGER REFERENCES "Customers", recipient_id INTEGER REFERENCES "Customers");
  CREATE TABLE log (entry TEXT, big BIGINT);
  CREATE VIEW unpaid AS SELECT id, total FROM "order" WHERE NOT paid;
  INSERT INTO "Customers" VALUES (1, 'Zoë Ångström', 'SE', NULL, NULL), (2, '100% o''Neil_', NULL, 1, NULL), (3, 'STRAßE', 'DE', 1, NULL);
  INSERT INTO "order" VALUES (1, 1, 0.10, '2024-01-31 23:30:00', '2024-02-01', TRUE), (2, 1, 0.20, '2024-02-01 08:00:00', NULL, FALSE),
    (3, 2, NULL, '2024-02-05 00:00:00', '2024-03-01', FALSE), (4, NULL, 5, NULL, NULL, NULL);
  INSERT INTO "Order Details" (order_id, line, quantity) VALUES (1, 1, 2), (1, 2, 3), (2, 1, 4);
  INSERT INTO note VALUES (1, 1, 2);
  INSERT INTO log VALUES ('a', 9007199254740993), ('b', 1), ('b', 1);`;

describeEngines("%s", async (dialect) => {
  const { url } = await createDatabase(dialect, schema(dialect === "sqlite" ? "BLOB" : "BYTEA"));
  const app = await startApp({ sources: { db: { sql: url } } });
  const ids = (filter) => `db.order.read({ filter = ${filter}, operation = { "list", "id" } })`;
  const names = (test) =>
    `db.customers.read({ filter = { full_name = ${test} }, operation = { "list", "customer_id" } })`;

  test.each([
    [
      "db.order.get({ id = 1 })",
      { id: 1, customer_id: 1, total: 0.1, placed_at: "2024-01-31T23:30:00Z", end_: "2024-02-01", paid: true },
    ],
    [
      "db.order_details.get({ order_id = 1, line = 2, fields = { 'doubled', 'notes.id' } })",
      { doubled: 6, notes: [{ id: 1 }] },
    ],
    ["db.note.read({ fields = { order_details = { 'quantity' } } })", [{ order_details: { quantity: 3 } }]],
    [
      "db.customers.get({ customer_id = 2, fields = { { customers_by_referred_by = { 'country' } }, 'messages_by_sender' } })",
      { customers_by_referred_by: { country: "SE" }, messages_by_sender: [] },
    ],
    ["db.unpaid.read({ sort = '-id' })", [{ id: 3 }, { id: 2, total: 0.2 }]],
    ["db.log.read({ filter = { big = 9007199254740993 } })", [{ entry: "a", big: 9007199254740993n }]],
    [ids("{ total = { gt = 0.1, lte = 5 } }"), [2, 4]],
    [ids("{ total = null }"), [3]],
    [ids("{ total = { ne = 5 } }"), [1, 2]],
    [ids("{ id = { not_in = {} } }"), [1, 2, 3, 4]],
    [ids("{ id = { lt = 2.5 }, paid = false }"), [2]],
    [ids("{ id = { one_of = { ('\\2'):rep(100):byte(1, -1) } } }"), [2]],
    [ids("{ ['or'] = { { id = 1 }, { ['not'] = { customer = { country = 'SE' } } } } }"), [1, 3, 4]],
    [ids("{ customer = null }"), [4]],
    [ids("{ ['not'] = { order_details = { quantity = { gt = 3 } } } }"), [1, 3, 4]],
    [ids("{ placed_at = { gte = '2024-02-01T00:30:00+01:00', lt = '2024-02-05' } }"), [1, 2]],
    [ids("{ end_ = { lt = '2024-02-01T00:00:01Z' } }"), [1]],
    [names("{ contains = '%' }"), [2]],
    [names("{ ends_with = '_' }"), [2]],
    [names("{ starts_with = 'zo' }"), []],
    [names("{ icontains = 'ZOË å' }"), [1]],
    [names("{ icontains = 'strasse' }"), [3]],
    [names(`"x' OR '1'='1"`), []],
    ["db.order.read({ sort = 'total', operation = { 'list', 'total' } })", [0.1, 0.2, 5, null]],
    ["db.order.read({ sort = '-total', operation = { 'list', 'id' } })", [3, 4, 2, 1]],
    ["db.order.read({ sort = { '--total' }, operation = { 'list', 'id' } })", [4, 2, 1, 3]],
    ["db.order.read({ sort = '++customer.country,-id', operation = { 'list', 'id' } })", [4, 3, 2, 1]],
    ["db.order.read({ limit = 2, operation = { 'sum', 'total' } })", 0.3],
    ["db.order.read({ offset = 3, operation = 'count' })", 1],
    ["db.order.read({ operation = { 'max', 'placed_at' } })", "2024-02-05T00:00:00Z"],
    ["db.order.read({ operation = { 'count_distinct', 'customer.country' } })", 1],
    ["db.order.read({ filter = { id = 9 }, operation = { 'avg', 'total' } })", undefined],
    ["db.order.read({ filter = { id = 9 }, operation = 'exists' })", false],
    ["db.order.read({ aggregate = { n = 'count', paid = { 'max', 'paid' } } })", [{ n: 4, paid: true }]],
    [
      "db.order.read({ group_by = { 'placed_at:week' }, aggregate = { ids = { 'list', 'id' } }, limit = 2 })",
      [
        { placed_at_week: "2024-01-29", ids: [1, 2] },
        { placed_at_week: "2024-02-05", ids: [3] },
      ],
    ],
    [
      "db.order.read({ group_by = 'customer.country', aggregate = { sum = { 'sum', 'total' } }, sort = '-sum' })",
      [{ sum: 5 }, { customer_country: "SE", sum: 0.3 }],
    ],
    [
      "db.customers.read({ limit = 2, fields = { { orders = { fields = { 'id' }, sort = '-id', limit = 1 } } } })",
      [{ orders: [{ id: 2 }] }, { orders: [{ id: 3 }] }],
    ],
    [
      "local l = {} for row in each(db.log.read, { page = { limit = 1 } }) do l[#l + 1] = row.entry end return l",
      ["a", "b", "b"],
    ],
    ["local n = 0 for _ in each(db.order.read, { limit = 3 }) do n = n + 1 end return n", 3],
    [
      "local p = db.order.read({ sort = '-total', fields = 'id', page = { limit = 3, count = true } }) return p.count, p.more, db.order.read({ sort = '-total', fields = 'id', page = { after = p.next } })",
      [4, true, { results: [{ id: 1 }], more: false }],
    ],
  ])("the script %s gives the right result", async (script, expected) => {
    expect(await resultOf(app, script)).toEqual(expected);
  });

  test.each([
    ["{ filter = { totl = 1 } }", "unknown_field", "Did you mean `total`?"],
    ["{ where = {} }", "unknown_field", "Did you mean `filter`?"],
    ["{ id = 1 }", "unknown_field", "filter = { id = ... }"],
    ["{ filter = { id = { greater = 1 } } }", "invalid_filter", "greater_than"],
    ["{ filter = { id = { gt = nil } } }", "invalid_filter", "empty"],
    ["{ filter = { id = { 1, 2 } } }", "invalid_filter", '["in"]'],
    ["{ filter = { id = 'x' } }", "invalid_filter", "must be an integer"],
    ["{ filter = { placed_at = '2024-02-30' } }", "invalid_filter", "must be a date"],
    ["{ sort = 'order_details.line' }", "invalid_sort", "many records"],
    ["{ sort = 'id; DROP TABLE log' }", "invalid_sort", "Cannot read"],
    ["{ fields = { { customer = { 'nope' } } } }", "unknown_field", "db.customers"],
    ["{ limit = -1 }", "invalid_input", "whole number"],
    ["{ operation = { 'sum', 'paid' } }", "invalid_input", "needs a number"],
    ["{ operation = 'count', group_by = 'id' }", "invalid_input", "aggregate"],
    ["{ page = { after = 'junk' } }", "invalid_input", "earlier page"],
    [
      "(function() local l = {} for i = 1, 3000 do l[i] = { id = i } end return { filter = { ['or'] = l } } end)()",
      "too_large",
      "conditions",
    ],
  ])("read(%s) is refused as %s", async (input, code, text) => {
    const error = await errorOf(app, `return db.order.read(${input})`);
    expect(error.code).toBe(code);
    expect(error.message).toContain(text);
  });

  test("without resources nothing can be written", async () => {
    expect((await errorOf(app, "db.order.delete({ id = 4 })")).code).toBe("unknown_callable");
  });

  test("too many rows is an error, related ones included", async () => {
    const strict = await startApp({ sources: { db: { sql: url } }, limits: { rows: 3 } });
    expect((await errorOf(strict, "db.order.read()")).code).toBe("too_many_rows");
    expect((await errorOf(strict, "db.customers.read({ fields = { 'orders' } })")).code).toBe("too_many_rows");
    expect(await resultOf(strict, "local n = 0 for _ in each(db.order.read) do n = n + 1 end return n")).toBe(4);
  });

  test("the example on every page runs", async () => {
    const writable = await startApp({
      sources: { db: { sql: url, allow: { read: true, create: true, update: true } } },
    });
    const docs = writable.docs();
    const callables = await docs.listCallables();
    expect(callables.length).toBeGreaterThan(20);
    for (const { path } of callables) {
      const { error } = await writable.eval(luaBlocks(await docs.page(path))[0], { dryRun: true });
      // No example can know which composite keys are free.
      expect(error?.code, path).toBe(path.startsWith("db.order_details.create") ? "conflict" : undefined);
    }
  });
});

describe("SQLite's loose types", async () => {
  const { url } = await createDatabase(
    "sqlite",
    `CREATE TABLE event (id AUTO, at DATETIME, created_at TEXT, name TEXT COLLATE NOCASE, data BLOB, loose);
     CREATE INDEX by_time ON event (at);
     CREATE TABLE gone (x); CREATE VIEW broken AS SELECT x FROM gone; DROP TABLE gone;
     INSERT INTO event VALUES (1, '2024-03-01 12:00:00', '2024-03-01T01:00:00+02:00', 'b', x'ff00', 1),
       (2, '2024-03-01T12:00:00Z', '2024-02-29 23:30', 'B', NULL, 'x'), (3, '2024-03-02T02:00:00.000+14:00', NULL, 'a' || char(0) || 'z', NULL, 1.5),
       (4, 1709294400, NULL, 'C', NULL, NULL), (5, julianday('2024-03-01 12:00'), NULL, '', NULL, NULL), (6, '2024-03-01', NULL, NULL, NULL, NULL);`,
  );
  const app = await startApp({ sources: { db: { sql: url } } });
  const ids = (input) => resultOf(app, `db.event.read({ ${input}, operation = { "list", "id" } })`);

  test("dates compare by instant however they are spelled", async () => {
    expect(await ids("filter = { at = '2024-03-01T12:00:00Z' }")).toEqual([1, 2, 3, 4, 5]);
    expect(await ids("sort = 'at'")).toEqual([6, 1, 2, 3, 4, 5]);
    expect(await ids("sort = 'created_at', limit = 2")).toEqual([1, 2]);
    expect(new Set(await resultOf(app, "db.event.read({ limit = 5, operation = { 'list', 'at' } })"))).toEqual(
      new Set(["2024-03-01T12:00:00Z"]),
    );
  });

  test("the last day of the calendar is found", async () => {
    const never = await createDatabase(
      "sqlite",
      "CREATE TABLE t (until DATETIME); INSERT INTO t VALUES ('9999-12-31'), ('9999-12-31 23:59:59')",
    );
    const other = await startApp({ sources: { db: { sql: never.url } } });
    expect(await resultOf(other, "db.t.read({ filter = { until_ = { gt = today() } }, operation = 'count' })")).toBe(2);
  });

  test("text matches by case and sorts by its collation", async () => {
    expect(await ids("filter = { name = 'b' }")).toEqual([1]);
    expect(await ids("filter = { name = { ends_with = '\\0z' } }")).toEqual([3]);
    expect(await ids("sort = 'name'")).toEqual([5, 3, 1, 2, 4, 6]);
  });

  test("blobs come only when named", async () => {
    expect(await resultOf(app, "db.event.get({ id = 1 }).data == nil")).toBe(true);
    expect(
      await resultOf(app, "db.event.read({ filter = { data = '\\255\\0' }, fields = { 'data', 'loose' } })"),
    ).toEqual([{ data: { base64: "/wA=" }, loose: 1 }]);
  });
});
