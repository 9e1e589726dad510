import { setTimeout as sleep } from "node:timers/promises";
import { beforeEach, expect, test } from "vitest";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines } from "../support/suites.js";

const upTo = (last) => `WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < ${last})`;

describeEngines("on %s, each gives every row that matched at its start once", async (dialect) => {
  const database = await createDatabase(
    dialect,
    `CREATE TABLE item (id AUTO, price INTEGER, open INTEGER); CREATE VIEW open_item AS SELECT * FROM item WHERE open = 1;
     CREATE TABLE log (n INTEGER, text TEXT); INSERT INTO log ${upTo(30_000)} SELECT i % 7, '${"x".repeat(100)}' FROM s;
     CREATE TABLE pair (a INTEGER, b INTEGER, ${dialect === "sqlite" ? "PRIMARY KEY" : "UNIQUE"} (a, b));
     INSERT INTO pair VALUES (1, NULL), (1, NULL), (1, 1), (2, NULL), (2, 2);`,
  );
  const actions = { meddle: action((statement) => database.run(statement)), wait: action((ms) => sleep(ms)) };
  const sources = { db: { sql: database.url, allow: { read: true, write: true }, actions } };
  const app = await startApp({ sources, limits: { timeoutMs: 55_000 } });
  const walking = (call, input, body = "") =>
    `local n = 0 for row in each(${call}, ${input}) do n = n + 1 ${body} end return n`;
  const SMALL = "page = { limit = 7 }";

  beforeEach(() => database.run(`DELETE FROM item; INSERT INTO item ${upTo(30)} SELECT i, i, 1 FROM s`));

  test("each gives every row once while the script takes rows out of a view", async () => {
    await database.run(`INSERT INTO item ${upTo(2070)} SELECT i + 30, i, 1 FROM s`);
    expect(
      await resultOf(app, walking("db.open_item.read", "{}", "assert(db.item.update({ id = row.id, open = 0 }))")),
    ).toBe(2100);
    expect(await database.rows("SELECT * FROM open_item")).toEqual([]);
  });

  test.each(["", "db.item.update({ id = 1, open = 1 })"])(
    "each gives every row once while the script moves rows ahead in the sort, after %j",
    async (first) => {
      const raise = "assert(db.item.update({ id = row.id, price = row.price + 10 }))";
      expect(await resultOf(app, `${first} ${walking("db.item.read", `{ sort = "price", ${SMALL} }`, raise)}`)).toBe(
        30,
      );
      expect(await database.rows("SELECT DISTINCT price - id FROM item")).toEqual([[10]]);
    },
  );

  test.each([
    ["it adds rows", "db.item.read", `{ ${SMALL} }`, "db.item.create({ id = 100 + n })", 30],
    [
      "it adds groups",
      "db.item.read",
      `{ group_by = "price", ${SMALL} }`,
      "db.item.create({ id = 100 + n, price = 100 + n })",
      30,
    ],
    [
      "its writes are undone",
      "db.item.read",
      `{ ${SMALL} }`,
      "transaction(function() db.item.delete({ id = 30 }) error('x') end)",
      30,
    ],
    ["another deletes them", "db.item.read", `{ ${SMALL} }`, "db.meddle('DELETE FROM item')", 30],
    [
      "it waits long",
      "db.item.read",
      `{ ${SMALL} }`,
      "if n == 1 then db.wait(1200) db.meddle('DELETE FROM item') end",
      30,
    ],
    ["their key holds nulls", "db.pair.read", "{ page = { limit = 1 } }", "", 5],
    ["they have no key", "db.log.read", "{}", "", 30_000],
    ["a limit and an offset bound them", "db.log.read", "{ offset = 27500, limit = 2600 }", "", 2500],
    [
      "another walk goes on inside",
      "db.item.read",
      `{ ${SMALL} }`,
      `for _ in each(db.pair.read, { page = { limit = 2 } }) do n = n + 1 end`,
      180,
    ],
  ])("each gives every row once while %s", async (_, call, input, body, count) => {
    expect(await resultOf(app, walking(call, input, body))).toBe(count);
  });

  test("of a walk that began inside a transaction that is then undone", async () => {
    const script = `local next_row
      transaction(function() db.item.create({ id = 31 }) next_row = each(db.item.read, { ${SMALL} }) next_row() error("undo") end)
      local n = 1 for _ in next_row do n = n + 1 end return n`;
    expect(await resultOf(app, script)).toBe(31);
  });

  test("to more walkers at once than there are connections", async () => {
    const script = walking("db.item.read", `{ ${SMALL} }`, "if n == 1 then db.wait(200) db.item.get({ id = 1 }) end");
    expect(await Promise.all(Array.from({ length: 25 }, () => resultOf(app, script)))).toEqual(Array(25).fill(30));
  });

  test("each gives every row once across the uses and forks of a session", async () => {
    const session = app.open();
    await session.eval(`rows = each(db.item.read, { ${SMALL} }) rows()`);
    await database.run("DELETE FROM item");
    for (const vm of [session.fork(), session])
      expect((await vm.eval("local n = 1 for _ in rows do n = n + 1 end return n")).result).toBe(30);
  });

  test("each fails when the remaining rows do not fit in memory, and buffers nothing if it is left or only reads", async () => {
    const small = await startApp({ sources, limits: { memoryMb: 1 } });
    const INPUT = "{ page = { limit = 200 } }";
    const error = await errorOf(small, walking("db.log.read", INPUT, "if n == 1 then db.item.create({}) end"));
    expect(error).toMatchObject({ code: "too_large", message: expect.stringContaining("2 MB") });
    const script = `for _ = 1, 3 do for _ in each(db.log.read, ${INPUT}) do break end end db.item.create({ id = 50 })`;
    expect(await resultOf(small, `${script} ${walking("db.item.read", `{ ${SMALL} }`, "db.item.create({})")}`)).toBe(
      31,
    );
    expect(await resultOf(small, walking("db.log.read", INPUT))).toBe(30_000);
  });

  test("each returns one value outside a for loop", async () => {
    expect(await resultOf(app, "#{ each(db.item.read), each(db.item.read) }")).toBe(2);
  });
});
