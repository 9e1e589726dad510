import { setTimeout as sleep } from "node:timers/promises";
import { beforeEach, expect, test } from "vitest";
import { action, checkpoint, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, kindOf, storeEngineFor } from "../support/suites.js";

const FUNCTION_VIEW = {
  sqlite:
    "CREATE VIEW computed AS SELECT CAST(value AS INTEGER) AS n FROM json_each((SELECT json_array(n) FROM counter WHERE id = 1));",
  postgres: `CREATE FUNCTION present() RETURNS int LANGUAGE plpgsql STABLE AS 'BEGIN RETURN (SELECT n FROM counter WHERE id = 1); END';
    CREATE VIEW computed AS SELECT present() AS n;`,
  mysql: `CREATE FUNCTION present() RETURNS int READS SQL DATA RETURN (SELECT n FROM counter WHERE id = 1);
    CREATE VIEW computed AS SELECT present() AS n;`,
};

describeEngines("on %s", async (dialect) => {
  const database = await createDatabase(
    dialect,
    `CREATE TABLE counter (id AUTO, n INTEGER); CREATE TABLE note (id AUTO, n INTEGER, luck REAL DEFAULT (random()));
     CREATE TABLE busy (id AUTO); CREATE VIEW traffic AS SELECT count(*) AS n FROM busy;
     CREATE VIEW shown AS SELECT id, n FROM counter WHERE id = 1; CREATE VIEW summary AS SELECT n FROM shown;
     CREATE VIEW lottery AS SELECT n, random() AS luck FROM shown; ${FUNCTION_VIEW[kindOf(dialect)]}`,
  );
  let [mails, looks, pause] = [[], 0, undefined];
  const increment = async (_, { call }) =>
    call("db.counter.update", { id: 1, n: (await call("db.counter.get", { id: 1 })).n + 1 });
  const actions = {
    meddle: action((statement) => database.run(statement ?? "UPDATE counter SET n = 3 WHERE id = 1")),
    meddle_with_state: action(() => resultOf(app, "state.set({ key = 'k', value = 100 })")),
    look: action(() => ++looks),
    pause: action(() => pause()),
    rival: action((_, { call }) => call("db.counter.get", { id: 1 }).then(pause)),
    peek: action(async (_, { call }) => (await call("db.counter.get", { id: 1 })).n),
    mail: action((text) => mails.push(text), { kind: "call" }),
    put: action((input, { call }) => mails.push("put") && call("db.counter.update", input), { kind: "call" }),
    bump: action(increment, { kind: "call" }),
    bump_slowly: action(
      async (_, { call }) => {
        const { n } = await call("db.counter.get", { id: 1 });
        await call("db.meddle");
        return call("db.counter.update", { id: 1, n: n + 1 });
      },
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
  const allow = { read: true, write: true };
  const twin = {
    postgres: `${database.url}?application_name=twin`,
    mysql: `${database.url}?charset=utf8mb4`,
    sqlite: `sqlite:${database.url}`,
  }[kindOf(dialect)];
  const sources = { db: { sql: database.url, allow, actions }, twin: { sql: twin, allow } };
  const app = await startApp({ sources, store: (await createDatabase(storeEngineFor(dialect))).url });
  const stored = async () => (await database.rows("SELECT n FROM counter WHERE id = 1"))[0][0];
  const GET = "local n = db.counter.get({ id = 1 }).n";
  const TAKE = "assert(db.counter.update({ id = 1, n = n - 1 }))";
  const all = (count, script) =>
    Promise.all(Array.from({ length: count }, (_, index) => resultOf(app, script, { args: { id: index + 1 } })));

  beforeEach(async () => {
    [mails, looks] = [[], 0];
    const rows = Array.from({ length: 20 }, (_, index) => `(${index + 1}, 10)`);
    await database.run(`DELETE FROM counter; DELETE FROM note; DELETE FROM busy; INSERT INTO counter VALUES ${rows}`);
  });

  test.each([
    ["from the table", `${GET} db.meddle()`],
    ["through a second source", "local n = twin.counter.get({ id = 1 }).n db.meddle()"],
    ["through a view of a view", "local n = db.summary.read()[1].n db.meddle()"],
    ["through a view over a function", "local n = db.computed.read()[1].n db.meddle()"],
    ["through such a view, after a mail", "local n = db.computed.read()[1].n db.meddle() db.mail('hi')"],
    ["through a view that differs each time", "local n = db.lottery.read()[1].n db.meddle()"],
    ["through an action", "local n = db.peek() db.meddle()"],
    [
      "in a walk that is left",
      "local n for row in each(db.counter.read, { page = { limit = 2 } }) do n = row.n break end db.meddle()",
    ],
    ["and read again later", `${GET} db.meddle() db.note.create({}) db.counter.get({ id = 1 })`],
    ["before a refused write", `${GET} db.counter.update({ id = 99, n = 0 }) db.meddle()`],
  ])("a value that was read %s, and then changed by another, is read anew", async (_, reading) => {
    await resultOf(app, `${reading} ${TAKE}`);
    expect(await stored()).toBe(2);
  });

  test.runIf(dialect === "postgres")(
    "no update is lost when another source on the same database has its own transaction",
    async () => {
      await resultOf(app, `twin.note.create({}) local n = twin.counter.get({ id = 1 }).n db.meddle() ${TAKE}`);
      expect(await stored()).toBe(2);
      expect(await database.rows("SELECT count(*) FROM note")).toEqual([[1]]);
    },
  );

  test("a row that changes and changes back between two reads", async () => {
    await resultOf(app, `db.counter.get({ id = 1 }) db.meddle() ${GET} db.meddle("UPDATE counter SET n = 10") ${TAKE}`);
    expect(await stored()).toBe(9);
  });

  test("running again repeats no outside call and no print, and keeps the time", async () => {
    const answer = await app.eval(
      `${GET} print(n) local look = db.look() db.mail({ os.clock(), math.random(1000000), look }) db.meddle() ${TAKE}`,
    );
    expect(mails.length).toBe(1);
    expect(looks).toBe(1);
    expect(await stored()).toBe(2);
    expect(answer).toEqual({
      output: ["3"],
      writes: ["db.mail", "db.counter.update"].map((call) => ({ call, count: 1, status: "committed" })),
    });
  });

  test("pcall cannot keep a script on its outdated path", async () => {
    await resultOf(app, `${GET} db.meddle() if not pcall(function() ${TAKE} end) then db.mail("failed") end`);
    expect(mails).toEqual([]);
    expect(await stored()).toBe(2);
  });

  test("an outside write that would now differ is a conflict, and no retry is advised", async () => {
    const { error, writes } = await app.eval(`${GET} db.mail(n) db.meddle() ${TAKE}`);
    expect(error.code).toBe("conflict");
    expect(mails).toEqual([10]);
    expect(await stored()).toBe(3);
    expect(error.message).toContain("Do not send the same script again");
    expect(writes).toEqual([{ call: "db.mail", count: 1, status: "committed" }]);
  });

  test.each(['db.busy.read({ operation = "count" })', "db.traffic.read()[1].n"])(
    "mailing %s of a busy table does not stop a write to another",
    async (count) => {
      await resultOf(app, `db.mail(${count}) db.meddle("INSERT INTO busy VALUES (1)") ${GET} ${TAKE}`);
      expect(mails).toEqual([0]);
      expect(await stored()).toBe(9);
    },
  );

  test.each(["assert(db.counter.update({ id = args.id, n = n + 1 }))", "assert(db.put({ id = args.id, n = n + 1 }))"])(
    "callers who list a table and change their own rows with %s all succeed",
    async (write) => {
      for (let round = 0; round < 3; round++) await all(20, `local n = db.counter.read()[args.id].n ${write}`);
      expect(await database.rows("SELECT DISTINCT n FROM counter")).toEqual([[13]]);
      expect(mails.length).toBe(write.includes("put") ? 60 : 0);
    },
  );

  test("racing increments all count", async () => {
    await all(50, `${GET} ${TAKE}`);
    expect(await stored()).toBe(-40);
  });

  test("transfers that lock rows in opposite orders all succeed", async () => {
    const move = (id, amount) =>
      `assert(db.counter.update({ id = ${id}, n = db.counter.get({ id = ${id} }).n + ${amount} }))`;
    await all(6, `${move("1 + args.id % 2", -1)} ${move("2 - args.id % 2", 2)}`);
    expect(await database.rows("SELECT n FROM counter WHERE id <= 2")).toEqual([[13], [13]]);
  });

  test.runIf(dialect === "postgres")("an average of floats that workers add in any order is no conflict", async () => {
    await database.run("INSERT INTO note (luck) SELECT random() FROM generate_series(1, 300000); ANALYZE note");
    for (let round = 0; round < 3; round++)
      await resultOf(
        app,
        'db.note.read({ operation = { "avg", "luck" } }) assert(db.note.update({ id = db.note.read({ limit = 1 })[1].id, n = 1 }))',
      );
  });

  test("contention until the deadline is a conflict", async () => {
    const raced = await startApp({
      sources,
      store: (await createDatabase(storeEngineFor(dialect))).url,
      limits: { timeoutMs: 1500 },
    });
    pause = () => resultOf(raced, "state.set({ key = 'k', value = 1 })");
    expect(
      await errorOf(raced, "state.get({ key = 'k' }) db.rival() state.set({ key = 'k', value = 2 })"),
    ).toMatchObject({
      code: "conflict",
      message: expect.stringContaining("Nothing was written"),
    });
  });

  test.each([
    ["a refused write", "db.counter.update({ id = 99, n = 0 })"],
    ["a write that it undid", "transaction(function() db.counter.update({ id = 1, n = 0 }) error('x') end)"],
  ])("scripts that wait after %s hold up nobody", async (_, write) => {
    const [gate, waiting] = [checkpoint(), []];
    pause = () => gate.wait(waiting.push(1));
    const slow = all(12, `${write} db.pause()`);
    await expect.poll(() => waiting.length, { timeout: 20_000 }).toBe(12);
    await resultOf(app, `${GET} ${TAKE}`);
    gate.release();
    await slow;
    expect(await stored()).toBe(9);
  });

  test("writers leave connections for readers", async () => {
    const gate = checkpoint();
    pause = gate.wait;
    const writers = all(15, "assert(db.counter.update({ id = args.id, n = 0 })) db.pause()");
    await gate.reached.then(() => sleep(300));
    expect(await resultOf(app, `${GET} return n`)).toBe(10);
    gate.release();
    await writers;
  });

  test("a key that was absent from a list of the state is read anew", async () => {
    await resultOf(
      app,
      "local all = state.list({}) db.meddle_with_state() state.set({ key = 'k', value = (all[1] and all[1].value or 0) + 1 })",
    );
    expect(await resultOf(app, "state.get({ key = 'k' })")).toBe(101);
  });

  test("a write action cannot run again, so its own outdated read is a conflict", async () => {
    expect((await errorOf(app, "assert(db.bump_slowly())")).code).toBe("conflict");
    expect(await stored()).toBe(3);
  });

  test("an action that reads back a row that it made can be resumed", async () => {
    const { run } = await errorOf(app, "db.file() db.confirm()");
    await app.runs.approve(run);
    expect((await app.resume(run)).error).toBeUndefined();
  });

  test("an action's write is not made again, after an approval, on a row that has changed", async () => {
    const resume = async ({ run }) => (await app.runs.approve(run)) && app.resume(run);
    const [first, second] = [
      await errorOf(app, "db.bump() db.confirm()"),
      await errorOf(app, "db.bump() db.confirm()"),
    ];
    expect((await resume(first)).error).toBeUndefined();
    expect((await resume(second)).error.code).toBe("conflict");
    expect(await stored()).toBe(11);
  });
});
