import { copyFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { errorOf, memoryLog, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { replyTo, startProxy, withFaults } from "../support/faults.js";
import { CLIENTS, connectClient, listen, serveHttp } from "../support/processes.js";
import { describeEngines, describePostgres, storeEngineFor, testEngines } from "../support/suites.js";

const SCHEMA = "CREATE TABLE t (id AUTO, n INTEGER); INSERT INTO t VALUES (1, 0);";
const allow = { read: true, write: true };
const limits = { timeoutMs: 1500 };
const WRITE = "assert(db.t.create({ n = 1 }))";
const outagesIn = (log) => log.lines.filter(({ message }) => message === "a database is unavailable");
const statusOf = async (url, path) => (await fetch(new URL(path, url))).status;

describeEngines("on %s", (engine) => {
  test.each(["cut", "silence"])(
    "after a %s at the reply to COMMIT, the answer and the log say unknown",
    async (mode) => {
      const database = await createDatabase(engine, SCHEMA);
      const { url, plan } = await withFaults(engine, database.url);
      const app = await startApp({
        sources: { db: { sql: url, allow } },
        store: (await createDatabase("sqlite")).url,
        limits,
      });
      plan.arm(mode, replyTo("COMMIT"));
      const { error, writes } = await app.eval(WRITE);
      expect(writes).toEqual([{ call: "db.t.create", count: 1, status: "unknown" }]);
      expect(error.message).toContain("check before repeating");
      expect(error.message).not.toMatch(/try again/i);
      expect(await app.runs.list()).toMatchObject([{ status: "unknown", writes }]);
      expect(await database.rows("SELECT count(*) FROM t")).toEqual([[2]]);
    },
  );

  test("a lost reply to ROLLBACK does not keep the answer back", async () => {
    const { url, plan } = await withFaults(engine, (await createDatabase(engine, SCHEMA)).url);
    const app = await startApp({ sources: { db: { sql: url, allow } }, limits });
    plan.arm("silence", replyTo("ROLLBACK"));
    expect(await app.eval(`${WRITE} error("no")`)).toMatchObject({
      error: { message: "no" },
      writes: [{ status: "rolled_back" }],
    });
    expect(plan.hasFired).toBe(true);
    await resultOf(app, WRITE);
  });
});

testEngines(
  "while the store on %s is locked, reads are answered, writes are refused, and the log catches up",
  async (engine) => {
    const [database, store, log] = [
      await createDatabase(engine, SCHEMA),
      await createDatabase(storeEngineFor(engine)),
      memoryLog(),
    ];
    const app = await startApp({
      sources: { db: { sql: database.url, allow } },
      store: store.url,
      limits: { timeoutMs: 3000 },
      log,
    });
    await store.run(engine === "postgres" ? "BEGIN; LOCK TABLE tidelock_runs" : "BEGIN IMMEDIATE");
    expect(await resultOf(app, "return 1")).toBe(1);
    expect(await errorOf(app, WRITE)).toMatchObject({
      code: "unavailable",
      message: expect.stringContaining("Nothing was written"),
    });
    expect(outagesIn(log)).toMatchObject([{ source: "store" }]);
    await store.run("ROLLBACK");
    await resultOf(app, WRITE);
    expect((await app.runs.list()).map(({ status }) => status)).toEqual(["succeeded", "failed", "succeeded"]);
    expect(await database.rows("SELECT count(*) FROM t")).toEqual([[2]]);
  },
);

describePostgres("on PostgreSQL", () => {
  async function behindProxies(source = {}) {
    const [database, log] = [await createDatabase("postgres", SCHEMA), memoryLog()];
    const [data, store] = [await startProxy(database.url), await startProxy((await createDatabase("postgres")).url)];
    const config = { sources: { db: { sql: data.url, allow, ...source } }, store: store.url, limits };
    return { database, data, store, log, config, app: await startApp({ ...config, log }) };
  }

  test.each(["data", "store"])(
    "/readyz fails while the %s is down, /healthz does not, and the outage is logged once",
    async (which) => {
      const server = await behindProxies();
      const url = await listen(server.app);
      expect(await statusOf(url, "/readyz")).toBe(200);
      server[which].setDown(true);
      for (let count = 0; count < 3; count++) await errorOf(server.app, WRITE);
      expect({ ready: await statusOf(url, "/readyz"), alive: await statusOf(url, "/healthz") }).toEqual({
        ready: 503,
        alive: 200,
      });
      server[which].setDown(false);
      await resultOf(server.app, WRITE);
      expect(await statusOf(url, "/readyz")).toBe(200);
      expect(outagesIn(server.log)).toHaveLength(1);
    },
  );

  test("a client that can be asked still reads while the store is down", async () => {
    const { app, store } = await behindProxies();
    const client = await connectClient(CLIENTS[1], {
      url: await listen(app),
      onQuestion: () => ({ action: "accept" }),
    });
    store.setDown(true);
    expect(await client.eval("db.t.read()[1].n")).toEqual({ result: 0 });
  });

  test("idle connections that have gone silent each fail one read", async () => {
    const { app, data } = await behindProxies({ poolSize: 3 });
    await resultOf(app, "parallel({ 1, 2, 3 }, function() return db.t.read() end)");
    data.silenceAll();
    const codes = [];
    for (let count = 0; count < 6; count++) codes.push((await app.eval("assert(db.t.read())")).error?.code);
    expect(codes[0]).toBe("timeout");
    expect(codes.slice(3)).toEqual([undefined, undefined, undefined]);
  });

  test("a resume while the database is down keeps its approval", async () => {
    const { app, data, database } = await behindProxies({ approve: true });
    const { run } = await errorOf(app, WRITE);
    await app.runs.approve(run);
    data.setDown(true);
    expect((await app.resume(run)).error).toMatchObject({
      code: "unavailable",
      message: expect.stringContaining("keeps its approval"),
    });
    data.setDown(false);
    expect((await app.resume(run)).error).toBeUndefined();
    expect(await database.rows("SELECT count(*) FROM t")).toEqual([[2]]);
  });

  test("a commit that waits for a deferred check is stopped at the deadline", async () => {
    const { app, database } = await behindProxies();
    await database.run("ALTER TABLE t ADD UNIQUE (n) DEFERRABLE INITIALLY DEFERRED");
    await database.run("BEGIN; INSERT INTO t VALUES (2, 1)");
    expect((await app.eval(WRITE)).writes).toMatchObject([{ status: "unknown" }]);
    await sleep(500);
    await database.run("ROLLBACK");
    await sleep(200);
    expect(await database.rows("SELECT count(*) FROM t")).toEqual([[1]]);
  });

  test.each(["SIGTERM", "SIGKILL"])(
    "%s during a commit that gets no reply ends the server, and the log says unknown",
    async (signal) => {
      const { app, data, config } = await behindProxies();
      const file = join(
        tempFolder({
          "c.json": JSON.stringify({ ...config, limits: { timeoutMs: 600_000 }, http: { drainMs: 2000 } }),
        }),
        "c.json",
      );
      const { url, child, exited } = await serveHttp(["--config", file]);
      const client = await connectClient(CLIENTS[2], { url });
      data.plan.arm("silence", replyTo("COMMIT"));
      client.eval(WRITE).catch(() => {});
      await expect.poll(() => data.plan.hasFired, { timeout: 10_000 }).toBe(true);
      child.kill(signal);
      await exited;
      expect(await app.runs.list()).toMatchObject([
        { status: "unknown", writes: [{ call: "db.t.create", status: "unknown" }] },
      ]);
    },
  );

  test.each([
    ["statement_timeout = 100", "db.slow.read()", "timeout", "statement_timeout"],
    ["temp_file_limit = 0", 'db.select("select count(distinct n) from big")', "too_large", "temp_file_limit"],
    ["default_transaction_read_only = on", "db.t.create({})", "read_only", "standby"],
    [
      "idle_in_transaction_session_timeout = 100",
      "db.t.create({}) and (function() local began = os.clock() repeat until os.clock() > began + 0.5 return assert(db.t.create({})) end)()",
      "unavailable",
      "idle_in_transaction",
    ],
  ])("the server's %s is named in the answer and in the log", async (setting, call, code, cause) => {
    const database = await createDatabase(
      "postgres",
      `${SCHEMA} CREATE VIEW slow AS SELECT 1 AS one FROM pg_sleep(5);
      CREATE VIEW big AS SELECT md5(n::text) AS n FROM generate_series(1, 300000) AS n`,
    );
    const [role, log] = [await createRole(database), memoryLog()];
    const app = await startApp({ sources: { db: { sql: role.url, allow } }, log });
    await database.run(`ALTER ROLE ${role.name} SET ${setting}`);
    await database.run(`SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = '${role.name}'`);
    await sleep(100);
    const error = await errorOf(app, `assert(${call})`);
    expect(error.message).toContain(cause);
    expect([code, "timeout"]).toContain(error.code);
    expect(log.lines.filter(({ source }) => source === "db")).not.toEqual([]);
  });

  test("a server that has no free connection says so", async () => {
    const database = await createDatabase("postgres", SCHEMA);
    const [role, log] = [await createRole(database), memoryLog()];
    const app = await startApp({ sources: { db: { sql: role.url } }, log });
    await database.run(`ALTER ROLE ${role.name} CONNECTION LIMIT 0`);
    expect(
      (await errorOf(app, "assert(parallel({ 1, 2, 3, 4 }, function() return db.t.read() end))")).message,
    ).toContain("max_connections");
    expect(outagesIn(log)[0].error).toContain("too many connections");
  });

  test("target_session_attrs is honoured, and an option that cannot be is refused", async () => {
    const { url } = await createDatabase("postgres", SCHEMA);
    const open = (options) => createApp({ sources: { db: { sql: `${url}?${options}` } } }).then((app) => app.close());
    await open("target_session_attrs=read-write");
    await expect(open("target_session_attrs=standby")).rejects.toThrow("is a read-write primary");
    await expect(
      open("target_session_attrs=read-write&options=-c%20default_transaction_read_only%3Don"),
    ).rejects.toThrow("read-only");
    await expect(open("gssencmode=require")).rejects.toThrow("cannot honour gssencmode");
  });
});

test("a SQLite file that is replaced is opened again, and one that is deleted is an error", async () => {
  const [first, second] = [
    await createDatabase("sqlite", SCHEMA),
    await createDatabase("sqlite", `${SCHEMA} UPDATE t SET n = 7`),
  ];
  const file = join(tempFolder(), "served.sqlite");
  copyFileSync(first.url, file);
  const app = await startApp({ sources: { db: { sql: file, allow } } });
  await resultOf(app, WRITE);
  copyFileSync(second.url, `${file}.new`);
  renameSync(`${file}.new`, file);
  await resultOf(app, "assert(db.t.create({ n = 8 }))");
  const VALUES = 'assert(db.t.read({ operation = { "list", "n" } }))';
  expect(await resultOf(await startApp({ sources: { db: { sql: file } } }), VALUES)).toEqual([7, 8]);
  rmSync(file);
  expect((await errorOf(app, VALUES)).message).toContain("no longer exists");
});
