import { beforeAll, expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines } from "../support/suites.js";

describeEngines("on %s", (engine) => {
  let database, app;
  beforeAll(async () => {
    database = await createDatabase(
      engine,
      `CREATE TABLE "ユーザー" ("番号ジ" INTEGER PRIMARY KEY, "バス" TEXT, "パス" TEXT, "район" TEXT, "ชื่อน้ำ" TEXT, "हिन्दी" TEXT, "Café" TEXT);
       CREATE TABLE "ペット" (id INTEGER PRIMARY KEY, "ユーザー_id" INTEGER REFERENCES "ユーザー" ("番号ジ"));
       CREATE TABLE goods (id INTEGER PRIMARY KEY, "Price ($)" INTEGER, "Price (€)" INTEGER);
       INSERT INTO "ユーザー" VALUES (1, 'bus', 'pass', 'r', 't', 'h', 'c');
       INSERT INTO "ペット" VALUES (5, 1);
       INSERT INTO goods VALUES (1, 10, 9);`,
    );
    app = await startApp({ sources: { db: { sql: database.url, allow: { read: true, write: true } } } });
  });
  const withGoods = (goods) =>
    startApp({ sources: { db: { sql: database.url, allow: { read: true }, resources: { goods } } } });

  test("marks are removed from Latin letters only", async () => {
    expect(await resultOf(app, `return db["ユーザー"].read({})`)).toEqual([
      { 番号ジ: 1, バス: "bus", パス: "pass", район: "r", ชื่อน้ำ: "t", हिन्दी: "h", cafe: "c" },
    ]);
  });

  test("the names that earlier releases made still work as input", async () => {
    const script = `local users = db["ユーサー"]
      assert(users.update({ ["番号シ"] = 1, ["раион"] = "new" }))
      return {
        read = assert(users.read({ filter = { ["ハス"] = "bus" }, sort = "ハス_2", fields = { "раион" } })),
        related = assert(db["ヘット"].read({ filter = { ["ユーサー"] = { ["ハス_2"] = "pass" } }, operation = "count" })),
        select = assert(db.select("select ハス_2 as a from ユーサー")),
      }`;
    expect(await resultOf(app, script, { dryRun: true })).toEqual({
      read: [{ район: "new" }],
      related: 1,
      select: [{ a: "pass" }],
    });
    expect(await resultOf(app, `return #db["ユーサー"].read({})`, { only: ["db.ユーサー.*"] })).toBe(1);
  });

  test("settings under the names that earlier releases made still apply", async () => {
    const resources = { ユーサー: { fields: { раион: "hidden", ハス_2: "hidden" } } };
    const configured = await startApp({ sources: { db: { sql: database.url, allow: { read: true }, resources } } });
    const [row] = await resultOf(configured, `return db["ユーサー"].read({})`);
    expect(Object.keys(row).filter((name) => ["район", "パス", "バス"].includes(name))).toEqual(["バス"]);
  });

  test("a page shows the column's own name where the field's does not tell", async () => {
    const page = await app.docs({}).page("db.goods");
    expect(page).toMatch(/price\b.*Price \(\$\)/);
    expect(page).toMatch(/price_2.*Price \(€\)/);
  });

  test.each([{ fields: { price: "hidden" } }, { tenant: "price" }, { allow: { read: [{ where: { price: 1 } }] } }])(
    "a setting that could mean either of two columns is refused: %j",
    async (settings) => {
      await expect(withGoods(settings)).rejects.toThrow(/`price` is ambiguous.*"Price \(\$\)" or "Price \(€\)"/);
    },
  );

  test.each([
    [{ "Price ($)": "hidden" }, { id: 1, price_2: 9 }],
    [{ price_2: "hidden" }, { id: 1, price: 10 }],
    [
      { price: "hidden", price_2: {} },
      { id: 1, price_2: 9 },
    ],
  ])("the settings %j are certain", async (fields, row) => {
    expect(await resultOf(await withGoods({ fields }), "return db.goods.read({})")).toEqual([row]);
  });

  test.each(['"Margin"', "margin"])(
    "adding the column %s does not uncover a hidden one of the same field name",
    async (column) => {
      const own = await createDatabase(
        engine,
        `CREATE TABLE deal (id INTEGER PRIMARY KEY, "Margin %" INTEGER); INSERT INTO deal VALUES (1, 40)`,
      );
      const resources = { deal: { allow: { read: true }, fields: { margin: "hidden" } } };
      const running = await startApp({ sources: { db: { sql: own.url, resources } } });
      expect(await resultOf(running, "return db.deal.read({})")).toEqual([{ id: 1 }]);
      await own.run(`ALTER TABLE deal ADD ${column} INTEGER`);
      await running.reload();
      expect((await errorOf(running, "return db.deal.read({})")).code).toMatch(/^unknown|runtime_error/);
    },
  );
});
