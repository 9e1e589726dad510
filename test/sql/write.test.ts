import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { action, checkpoint, errorOf, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient } from "../support/processes.js";
import { describeEngines, isMysql, kindOf } from "../support/suites.js";

const ENDLESS =
  "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT (i + 1) % 100 FROM n) SELECT count(*) AS total FROM n";
const SCHEMA = `
  CREATE TABLE item (id AUTO, name TEXT NOT NULL UNIQUE, n INTEGER DEFAULT 0 CHECK (n >= 0), fields TEXT, at TIMESTAMP);
  CREATE TABLE part (id AUTO, item_id INTEGER REFERENCES item);
  CREATE TABLE late (id AUTO, item_id INTEGER DEFAULT 99 REFERENCES item DEFERRABLE INITIALLY DEFERRED);
  CREATE TABLE log (entry TEXT);
  CREATE VIEW endless AS ${ENDLESS};
  INSERT INTO item (id, name) VALUES (1, 'one'), (2, 'two');
  INSERT INTO part VALUES (1, 1);`;
const allow = { read: true, write: true };

describeEngines("%s", async (dialect) => {
  const database = await createDatabase(dialect, SCHEMA);
  let pause = async () => {};
  const actions = {
    pause: action(() => pause()),
    pair: action(
      async ({ name, fail }, { call }) => {
        await call("db.item.create", { name });
        await sleep(5);
        if (fail) throw new Error("no");
      },
      { kind: "call" },
    ),
  };
  const app = await startApp({ sources: { db: { sql: database.url, allow, actions } } });
  const stored = async (prefix) =>
    (await database.rows(`SELECT name FROM item WHERE name LIKE '${prefix}%' ORDER BY name`)).flat();
  const create = (name) => `assert(db.item.create({ name = "${name}" }))`;

  test("create, update and delete", async () => {
    const script = `
      local made = assert(db.item.create({ name = "a", at = "2024-01-01T10:00:00+02:00", input = { fields = "f" } }))
      local changed = assert(db.item.update({ id = made.id, n = 5, at = null, fields = { "n", "at", "fields" } }))
      local gone = assert(db.item.delete({ id = made.id }))
      return made.at, changed, gone.name, db.log.create({ entry = "x" })`;
    const { result, writes } = await app.eval(script);
    expect(result).toEqual(["2024-01-01T08:00:00Z", { n: 5, fields: "f" }, "a", { entry: "x" }]);
    expect(writes.map(({ status }) => status)).toEqual(Array(4).fill("committed"));
  });

  test.each([
    ["item.create({})", "required", ["name"]],
    ["item.update({ id = 1, name = null })", "required", ["name"]],
    ["item.create({ name = 'one' })", "conflict", ["name"]],
    ["item.create({ id = 1, name = 'new' })", "conflict", ["id"]],
    ["item.update({ id = 1, n = -1 })", "invalid_input", ["n"]],
    ["item.update({ id = 1, n = 1.5 })", "invalid_input", ["n"]],
    ["part.create({ item_id = 99 })", "invalid_input", ["item_id"]],
    ["item.delete({ id = 1 })", "conflict", undefined],
  ])("the write %s is refused as %s", async (call, code, fields) => {
    const { error, writes } = await app.eval(`return db.${call}`);
    expect({ code: error.code, fields: error.errors?.[0].fields }).toEqual({ code, fields });
    expect(error.message).not.toMatch(/constraint|violat|sqlite/i);
    expect(writes).toMatchObject([{ status: "failed", code }]);
  });

  test("a script's writes commit together or not at all, and it sees them", async () => {
    const script = `${create("b1")} ${create("b2")} print(assert(db.item.read({ filter = { name = { starts_with = "b" } }, operation = "count" })))`;
    const undone = { output: ["2"], writes: [{ call: "db.item.create", count: 2, status: "rolled_back" }] };
    expect(await app.eval(`${script} error("x")`)).toMatchObject(undone);
    expect(await app.eval(`${script} return print`)).toMatchObject(undone);
    expect(await app.eval(script, { dryRun: true })).toMatchObject(undone);
    expect(await app.eval(`${script} while true do end`, { signal: AbortSignal.timeout(1500) })).toMatchObject(undone);
    expect(await stored("b")).toEqual([]);
    await resultOf(app, script);
    expect(await stored("b")).toEqual(["b1", "b2"]);
  });

  test("a failed call, transaction or action undoes only itself", async () => {
    await resultOf(
      app,
      `${create("c1")} db.item.create({ name = "c1" })
       transaction(function() ${create("c2")} transaction(function() ${create("c3")} end) error("x") end)
       transaction(function() ${create("c4")} transaction(function() ${create("c5")} return nil, "no" end) end)
       parallel({ 6, 7, 8, 9 }, function(n) db.pair({ name = "c" .. n, fail = n % 2 == 1 }) end)
       parallel({ "x", "y", "z" }, function(s)
         db.item.create({ name = "c" .. s })
         transaction(function() assert(db.item.create({ name = "c" .. s .. s })) assert(s == "y") end)
       end)`,
    );
    expect(await stored("c")).toEqual(["c1", "c4", "c6", "c8", "cx", "cy", "cyy", "cz"]);
  });

  test("an action's calls roll back with the script", async () => {
    expect((await app.eval('assert(db.pair({ name = "d" })) error("x")')).writes).toEqual([
      { call: "db.pair", count: 1, status: "committed" },
      { call: "db.item.create", count: 1, status: "rolled_back" },
    ]);
    expect(await stored("d")).toEqual([]);
  });

  test("nobody sees uncommitted rows, and a second writer waits its turn", async () => {
    const gate = checkpoint();
    pause = gate.wait;
    const first = app.eval(`${create("e1")} db.pause()`);
    await gate.reached;
    expect(await resultOf(app, "db.item.read({ filter = { name = 'e1' } })")).toEqual([]);
    const second = app.eval(create("e2"));
    gate.release();
    await Promise.all([first, second]);
    expect(await stored("e")).toEqual(["e1", "e2"]);
  });

  test("no update is lost", async () => {
    pause = () => sleep(10);
    const script = "local n = db.item.get({ id = 2 }).n db.pause() assert(db.item.update({ id = 2, n = n + 1 }))";
    const answers = await Promise.all(
      Array.from({ length: 20 }, (_, index) => sleep(index * 4).then(() => app.eval(script))),
    );
    expect(answers.flatMap(({ error }) => error ?? [])).toEqual([]);
    expect(await database.rows("SELECT n FROM item WHERE id = 2")).toEqual([[20]]);
  });

  // MySQL has no constraint that waits for the commit.
  test.skipIf(isMysql(dialect))("a commit that fails on one of two databases is reported as it happened", async () => {
    const other = await createDatabase(dialect, SCHEMA);
    const both = await startApp({ sources: { a: { sql: database.url, allow }, b: { sql: other.url, allow } } });
    expect((await both.eval("assert(a.item.create({ name = 'f' })) assert(b.late.create({}))")).writes).toEqual([
      { call: "a.item.create", count: 1, status: "committed" },
      { call: "b.late.create", count: 1, status: "failed", code: "invalid_input" },
    ]);
  });

  test("writers that take two databases in opposite orders do not deadlock", async () => {
    const other = await createDatabase(dialect, SCHEMA);
    const gates = [checkpoint(), checkpoint()];
    const meet = action(({ n }) => gates[n].wait());
    const both = await startApp({
      sources: { a: { sql: database.url, allow, actions: { meet } }, b: { sql: other.url, allow } },
    });
    const touch = (source) => `assert(${source}.item.update({ id = 1, n = 1 }))`;
    const runs = [
      both.eval(`${touch("a")} a.meet({ n = 0 }) ${touch("b")}`),
      both.eval(`${touch("b")} a.meet({ n = 1 }) ${touch("a")}`),
    ];
    await Promise.all(gates.map((gate) => gate.reached));
    for (const gate of gates) gate.release();
    for (const { error } of await Promise.all(runs)) expect([undefined, "conflict"]).toContain(error?.code);
  });

  test("an endless query holds nobody up, and is stopped with its script", async () => {
    const stop = new AbortController();
    const slow = app.eval("db.endless.read()", { signal: stop.signal });
    await sleep(200);
    await resultOf(app, create("g"));
    stop.abort();
    expect((await slow).error.code).toBe("cancelled");
    const hurried = await startApp({ sources: { db: { sql: database.url, allow } }, limits: { timeoutMs: 1500 } });
    expect((await errorOf(hurried, `${create("g2")} db.endless.read()`)).code).toBe("timeout");
    await resultOf(app, create("g3"));
    expect(await stored("g")).toEqual(["g", "g3"]);
    const running = {
      postgres: `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state = 'active' AND query LIKE '%"endless"%' AND pid <> pg_backend_pid()`,
      mysql: `SELECT count(*) FROM information_schema.processlist WHERE db = database() AND info LIKE '%"endless"%' AND id <> connection_id()`,
    }[kindOf(dialect)];
    if (running) await vi.waitFor(async () => expect(await database.rows(running)).toEqual([[0]]), 10_000);
  });

  test("killing the server in the middle of a script leaves the database as it was", async () => {
    const config = { sources: { db: { sql: database.url, allow } }, limits: { cpuMs: 30_000 } };
    const folder = tempFolder({ "tidelock.json": JSON.stringify(config) });
    const { call, transport } = await connectClient(CLIENTS[0], { args: ["--config", join(folder, "tidelock.json")] });
    await expect(
      call(
        "eval",
        { script: `${create("h")} while true do end` },
        { onprogress: () => process.kill(transport.pid, "SIGKILL") },
      ),
    ).rejects.toThrow();
    expect(await stored("h")).toEqual([]);
    await resultOf(app, create("h"));
  });
});

test("a SQLite table that replaces on conflict cannot be made to delete another row", async () => {
  const { url } = await createDatabase(
    "sqlite",
    "CREATE TABLE t (id AUTO, name TEXT UNIQUE ON CONFLICT REPLACE); INSERT INTO t VALUES (1, 'x')",
  );
  const app = await startApp({ sources: { db: { sql: url, allow } } });
  expect((await errorOf(app, "db.t.create({ name = 'x' })")).code).toBe("conflict");
});
