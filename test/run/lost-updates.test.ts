import { describe, expect, test } from "vitest";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase, DIALECTS } from "../support/databases.js";

describe.each(DIALECTS)("on %s, a change worked out from an old read fails", async (dialect) => {
  const database = await createDatabase(
    dialect,
    `CREATE TABLE counter (id AUTO, n INTEGER); CREATE TABLE note (id AUTO, n INTEGER, luck REAL DEFAULT (random())); INSERT INTO counter VALUES (1, 0);
     CREATE VIEW shown AS SELECT id, n FROM counter; CREATE VIEW summary AS SELECT n FROM shown;
     CREATE VIEW stock AS SELECT n AS current_stock, id AS age, id AS sold_timestamp FROM counter;
     CREATE VIEW lottery AS SELECT n, random() AS luck FROM counter;`,
  );
  const actions = {
    meddle: action(() => database.run("UPDATE counter SET n = n + 100")),
    meddle_with_state: action(() => resultOf(app, "state.set({ key = 'k', value = 100 })")),
    bump: action(
      async (_, { call }) => call("db.counter.update", { id: 1, n: (await call("db.counter.get", { id: 1 })).n + 1 }),
      { kind: "call" },
    ),
    file: action(
      async (_, { call }) => {
        const { id } = await call("db.note.get", { id: (await call("db.note.create", {})).id });
        await call("db.note.update", { id, n: 1 });
      },
      { kind: "call" },
    ),
    confirm: action(() => true, { kind: "call", approve: true }),
  };
  const app = await startApp({
    sources: { db: { sql: database.url, allow: { read: true, write: true }, actions } },
    store: (await createDatabase(dialect)).url,
  });
  const stored = async () => (await database.rows("SELECT n FROM counter"))[0][0];
  const ADD = "assert(db.counter.update({ id = 1, n = n + 1 }))";

  test.each([
    ["through a view whose columns are named like the clock", "local n = db.stock.read()[1].current_stock db.meddle()"],
    ["through a view of a view", "local n = db.summary.read()[1].n db.meddle()"],
    [
      "though the row is read again",
      "local n = db.counter.get({ id = 1 }).n db.meddle() db.note.create({}) db.counter.get({ id = 1 })",
    ],
  ])("%s", async (_, reading) => {
    const before = await stored();
    expect((await errorOf(app, `${reading} ${ADD}`)).code).toBe("conflict");
    expect(await stored()).toBe(before + 100);
  });

  test("but not because a view differs on every read", async () => {
    const before = await stored();
    await resultOf(app, `local n = db.lottery.read()[1].n ${ADD}`);
    expect(await stored()).toBe(before + 1);
  });

  test("for a key that was absent from a list of the state", async () => {
    const script = "local n = #state.list({}) db.meddle_with_state() state.set({ key = 'k', value = n + 1 })";
    expect((await errorOf(app, script)).code).toBe("conflict");
    expect(await resultOf(app, "state.get({ key = 'k' })")).toBe(100);
  });

  test("but not when an action reads back a row that it made", async () => {
    const { run } = await errorOf(app, "db.file() db.confirm()");
    await app.runs.approve(run);
    expect((await app.resume(run)).error).toBeUndefined();
  });

  test("when an action's write is made again after an approval", async () => {
    const before = await stored();
    const resume = async ({ run }) => (await app.runs.approve(run)) && app.resume(run);
    const [first, second] = [
      await errorOf(app, "db.bump() db.confirm()"),
      await errorOf(app, "db.bump() db.confirm()"),
    ];
    expect((await resume(first)).error).toBeUndefined();
    expect((await resume(second)).error.code).toBe("conflict");
    expect(await stored()).toBe(before + 1);
  });
});
