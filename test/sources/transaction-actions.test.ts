import { Kysely, PostgresDialect } from "kysely";
import pg from "pg";
import { beforeAll, beforeEach, expect, test } from "vitest";
import { action, atEnd, checkpoint, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { describeEngines, describePostgres } from "../support/suites.js";

const SCHEMA = "CREATE TABLE account (id AUTO, n INTEGER CHECK (n >= 0)); CREATE TABLE gated (id AUTO, n INTEGER);";
const inTransaction = (run, extra) => action(run, { kind: "call", transaction: "db", ...extra });
const RAISE = "UPDATE account SET n = n + 1 WHERE id = 1";

/** Runs each statement in turn, and gives the last one's rows. */
async function runAll({ statements }, { client }) {
  let result;
  for (const text of statements) result = await client.query(text);
  return result.rows;
}

describeEngines("on %s", (engine) => {
  let app, database, kept, pause;
  const mails = [];
  beforeAll(async () => {
    database = await createDatabase(engine, SCHEMA);
    const actions = {
      run: inTransaction(runAll),
      confirm: inTransaction(runAll, { approve: true }),
      look: inTransaction(runAll, { kind: "get" }),
      set: inTransaction(
        async ({ n }, { client }) => (await client.query("UPDATE account SET n = $2 WHERE id = $1", [1, n])).rowCount,
      ),
      keep: inTransaction((_, { client }) => {
        kept = client;
      }),
      recover: inTransaction(async (_, { client }) => {
        const code = await client.query("UPDATE account SET n = -1").catch((error) => error.code);
        await client.query(RAISE);
        return code;
      }),
      nested: inTransaction(async ({ path, input }, { client, call }) => {
        await client.query("BEGIN");
        await client.query(RAISE);
        const result = await call(path, input);
        await client.query("COMMIT");
        return result;
      }),
      overlap: inTransaction(async (_, { client }) => {
        const transact = async (end) => {
          for (const text of ["BEGIN", RAISE, end]) await client.query(text);
        };
        await Promise.allSettled([transact("COMMIT"), transact("ROLLBACK")]);
      }),
      mail: action(({ to }) => mails.push(to), { kind: "call" }),
      outer: action((_, { call }) => call("t.run", { statements: [RAISE] }).then(() => mails.push("outer")), {
        kind: "call",
      }),
      wait: action(() => pause?.wait()),
    };
    const resources = { account: {}, gated: { approve: true } };
    app = await startApp({
      sources: { db: { sql: database.url, allow: { read: true, write: true }, resources }, t: { actions } },
    });
  });
  beforeEach(async () => {
    mails.length = 0;
    await database.run("DELETE FROM account; DELETE FROM gated; INSERT INTO account VALUES (1, 0)");
  });
  const balance = async () => (await database.rows("SELECT n FROM account WHERE id = 1"))[0][0];
  const running = (statements, after = "") =>
    app.eval(`local rows = assert(t.run(args)) ${after} return rows`, { args: { statements } });
  async function approved(script, options) {
    let answer = await app.eval(script, options);
    const questions = [];
    while (answer.error?.code === "approval_required" && questions.length < 5) {
      questions.push({ calls: answer.error.pending.map(({ call }) => call), balance: await balance() });
      await app.runs.approve(answer.error.run);
      answer = await app.resume(answer.error.run);
    }
    return { questions, answer };
  }

  test("it sees the script's writes, the script sees its writes, and both commit together", async () => {
    const script = `assert(db.account.update({ id = 1, n = 5 }))
      local seen = t.look({ statements = { "SELECT n FROM account" } })[1].n
      return { seen = seen, changed = t.set({ n = seen + 1 }), after = db.account.get({ id = 1 }).n }`;
    expect(await app.eval(script)).toEqual({
      result: { seen: 5, changed: 1, after: 6 },
      writes: [
        { call: "db.account.update", count: 1, status: "committed" },
        { call: "t.set", count: 1, status: "committed" },
      ],
    });
    expect(await balance()).toBe(6);
  });

  test("two transactions at once fail the call, even if it catches the error", async () => {
    expect(await resultOf(app, "return t.overlap({}) == nil")).toBe(true);
    expect(await balance()).toBe(0);
  });

  test("it works in a dry run, which changes nothing", async () => {
    expect(await app.eval("t.set({ n = 3 }) return db.account.get({ id = 1 }).n", { dryRun: true })).toEqual({
      result: 3,
      writes: [{ call: "t.set", count: 1, status: "rolled_back" }],
    });
    expect(await balance()).toBe(0);
  });

  test.each(["COMMIT", "/* done */ commit;", "END", "-- done\nCommit"])(
    "its %j never commits the script",
    async (commit) => {
      for (const statements of [
        [RAISE, commit],
        ["BEGIN", RAISE, commit, commit],
      ])
        expect((await running(statements, "error('no')")).error.message).toBe("no");
      expect(await balance()).toBe(0);
    },
  );

  test("a commit among other statements of one text never commits the script", async () => {
    await running([`${RAISE}; COMMIT; ${RAISE}`], "error('no')");
    expect(await balance()).toBe(0);
  });

  test("its own transactions and savepoints undo only what they hold", async () => {
    const undone = ["BEGIN", RAISE, "ROLLBACK"];
    const nested = [
      "BEGIN",
      RAISE,
      "SAVEPOINT a",
      RAISE,
      "ROLLBACK TO SAVEPOINT a",
      RAISE,
      "RELEASE SAVEPOINT a",
      "COMMIT",
    ];
    expect((await running([RAISE, ...undone, ...nested])).error).toBeUndefined();
    expect(await balance()).toBe(3);
  });

  test("a failed action undoes only itself", async () => {
    const script = `assert(db.account.update({ id = 1, n = 5 }))
      local _, failed = t.run({ statements = { "${RAISE}", "UPDATE account SET n = -1" } })
      local _, unfinished = t.run({ statements = { "BEGIN", "${RAISE}" } })
      return { failed = failed.code, unfinished = unfinished.code }`;
    expect(await resultOf(app, script)).toEqual({ failed: "internal", unfinished: "internal" });
    expect(await balance()).toBe(5);
  });

  test("it gets the driver's own error, and can go on", async () => {
    expect(await resultOf(app, "return t.recover({})")).toMatch(/^(23514|SQLITE_CONSTRAINT_CHECK|ER_\w+)$/);
    expect(await balance()).toBe(1);
  });

  test("one that is declared to read cannot write", async () => {
    await errorOf(app, `assert(t.look({ statements = { "${RAISE}" } }))`);
    await errorOf(app, `assert(db.account.create({ n = 1 })) assert(t.look({ statements = { "${RAISE}" } }))`);
    expect(await balance()).toBe(0);
  });

  test("a client that is kept can do nothing", async () => {
    await resultOf(app, "assert(t.keep({}))");
    await expect(kept.query(RAISE)).rejects.toThrow("that call has ended");
    expect(await balance()).toBe(0);
  });

  test("it may call a table's write inside its own transaction, but no write that cannot be undone", async () => {
    await resultOf(app, `assert(t.nested({ path = "db.account.create", input = { id = 2, n = 7 } }))`);
    expect((await errorOf(app, `assert(t.nested({ path = "t.mail", input = { to = "a" } }))`)).code).toBe("forbidden");
    expect({ mails, rows: await database.rows("SELECT n FROM account ORDER BY id") }).toEqual({
      mails: [],
      rows: [[1], [7]],
    });
  });

  test.each(["db.account.get({ id = 1 }).n", `t.look({ statements = { "SELECT n FROM account" } })[1].n`])(
    "the script starts again if its read %s is outdated",
    async (read) => {
      pause = checkpoint();
      const answering = app.eval(`local n = ${read} t.wait({}) assert(t.set({ n = n + 1 }))`);
      await pause.reached;
      await database.run("UPDATE account SET n = 10");
      pause.release();
      expect((await answering).error).toBeUndefined();
      expect(await balance()).toBe(11);
    },
  );

  test("with `approve`, a person is asked before each call runs, and each runs once", async () => {
    const { questions, answer } = await approved("for _ = 1, 2 do assert(t.confirm(args)) end", {
      args: { statements: [RAISE] },
    });
    expect(questions).toEqual([
      { calls: ["t.confirm"], balance: 0 },
      { calls: ["t.confirm", "t.confirm"], balance: 0 },
    ]);
    expect(answer).toEqual({ writes: [{ call: "t.confirm", count: 2, status: "committed" }] });
    expect(await balance()).toBe(2);
  });

  test("an approved call that fails is not asked about again", async () => {
    const { questions, answer } = await approved(
      `t.confirm({ statements = { "UPDATE account SET n = -1" } }) assert(t.set({ n = 4 }))`,
    );
    expect({ asked: questions.length, error: answer.error, balance: await balance() }).toEqual({
      asked: 1,
      error: undefined,
      balance: 4,
    });
  });

  test("it does not see a write that nobody has approved yet", async () => {
    const script = `assert(db.gated.create({ n = 1 })) print(#t.look({ statements = { "SELECT n FROM gated" } }))`;
    expect(await app.eval(script)).not.toHaveProperty("output");
    expect((await approved(script)).answer.output).toEqual(["1"]);
  });

  test("inside an action that cannot be undone, it is made again after an approval, and that action is not", async () => {
    const { answer } = await approved("assert(t.outer({})) assert(db.gated.create({ n = 1 }))");
    expect({ error: answer.error, mails, balance: await balance() }).toEqual({
      error: undefined,
      mails: ["outer"],
      balance: 1,
    });
  });

  test("it can write to a database whose tables only allow reads", async () => {
    const own = await startApp({ sources: { db: { sql: database.url, actions: { run: inTransaction(runAll) } } } });
    await resultOf(own, `assert(db.run({ statements = { "${RAISE}" } }))`);
    expect(await balance()).toBe(1);
  });
});

test("`transaction` must name a SQL source", async () => {
  await expect(startApp({ sources: { t: { actions: { run: inTransaction(runAll) } } } })).rejects.toThrow(
    "sources.t.actions.run.transaction: `db` is no SQL source.",
  );
});

describePostgres("with the application's pool", () => {
  async function start(settings, actions, limits) {
    const database = await createDatabase("postgres", `${SCHEMA} INSERT INTO account VALUES (1, 0)`);
    const pool = new pg.Pool({ connectionString: database.url, max: 2 });
    atEnd(() => pool.end());
    const db = { sql: pool, allow: { read: true, write: true }, ...(await settings(database)) };
    return { database, pool, app: await startApp({ limits, sources: { db, t: { actions: actions(pool) } } }) };
  }

  test("a function that opens a Kysely transaction works unchanged", async () => {
    const raise = (db) =>
      db
        .transaction()
        .setIsolationLevel("serializable")
        .execute(async (trx) => {
          const { numUpdatedRows } = await trx.updateTable("account").set({ n: 9 }).executeTakeFirst();
          return Number(numUpdatedRows);
        });
    const run = (_, { client }) => raise(new Kysely({ dialect: new PostgresDialect({ pool: client }) }));
    const { app, database } = await start(
      () => ({}),
      () => ({ raise: inTransaction(run) }),
    );
    expect(await resultOf(app, "return t.raise({})", { dryRun: true })).toBe(1);
    expect(await database.rows("SELECT n FROM account")).toEqual([[0]]);
    await resultOf(app, "return t.raise({})");
    expect(await database.rows("SELECT n FROM account")).toEqual([[9]]);
  });

  test("the source's `session` applies, and nothing stays on the pool's connections", async () => {
    const session = async (database) => ({
      session: { role: (await createRole(database)).name, settings: { "app.id": "$actor.id" } },
    });
    const { app, pool } = await start(session, () => ({ run: inTransaction(runAll) }));
    const state = `SELECT current_user, nullif(current_setting('app.id', true), '') AS id, now() = statement_timestamp() AS idle,
      (SELECT count(*)::int FROM pg_prepared_statements) AS prepared, (SELECT count(*)::int FROM pg_settings WHERE source = 'session') AS changed`;
    const statesOf = async () => (await Promise.all([pool.query(state), pool.query(state)])).map(({ rows }) => rows[0]);
    const before = await statesOf();
    const script = `for _ = 1, 8 do db.account.get({ id = 1 }) end db.select("select 1") assert(db.account.update({ id = 1, n = 2 }))
      return t.run({ statements = { "SELECT current_setting('app.id') AS id" } })`;
    expect(await resultOf(app, script, { actor: { id: 7 } })).toEqual([{ id: "7" }]);
    await app.close();
    expect(await statesOf()).toEqual(before);
  });

  test("an action without `transaction` that waits for the script's own rows is named as the cause", async () => {
    const { app } = await start(
      () => ({}),
      (pool) => ({ refund: action(() => pool.query(RAISE), { kind: "call" }) }),
      { timeoutMs: 1500 },
    );
    const { message } = await errorOf(app, "assert(db.account.update({ id = 1, n = 5 })) t.refund({})");
    expect(message).toMatch(/`t.refund` was still running.*`transaction`/);
  });
});
