import { CallError } from "tidelock";
import { beforeEach, expect, test } from "vitest";
import { z } from "zod";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, kindOf, storeEngineFor } from "../support/suites.js";

const RANDOM = { sqlite: "(hex(randomblob(8)))", postgres: "md5(random()::text)", mysql: "(uuid())" };
const TOUCH = {
  sqlite:
    "CREATE TRIGGER touch AFTER UPDATE OF n ON stamped BEGIN UPDATE stamped SET changed = strftime('%Y-%m-%d %H:%M:%f') WHERE id = NEW.id; END;",
  postgres: `CREATE FUNCTION touch() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.changed = clock_timestamp(); RETURN NEW; END';
    CREATE TRIGGER touch BEFORE UPDATE ON stamped FOR EACH ROW EXECUTE FUNCTION touch();`,
  mysql: "CREATE TRIGGER touch BEFORE UPDATE ON stamped FOR EACH ROW SET NEW.changed = sysdate(6);",
};

describeEngines("on %s", async (engine) => {
  const database = await createDatabase(
    engine,
    `CREATE TABLE account (id AUTO, balance INTEGER); CREATE TABLE o (id AUTO, total INTEGER); CREATE TABLE line (id AUTO, n INTEGER);
     CREATE TABLE customer (id AUTO, email TEXT); CREATE TABLE ticket (id AUTO, token VARCHAR(40) DEFAULT ${RANDOM[kindOf(engine)]});
     CREATE TABLE gated (id AUTO, n INTEGER); CREATE TABLE setting (name VARCHAR(20) PRIMARY KEY, n INTEGER);
     CREATE TABLE stamped (id AUTO, n INTEGER, changed TIMESTAMP(6)); ${TOUCH[kindOf(engine)]}`,
  );
  let [mails, inside] = [[], undefined];
  const writing = (run, extra) => action(run, { kind: "call", ...extra });
  const actions = {
    meddle: action((statement) => database.run(statement)),
    mail: writing(({ to }) => mails.push(to), { input: z.object({ to: z.any().refine((to) => to !== undefined) }) }),
    picky_mail: writing(({ to }) => (to ? mails.push(to) : Promise.reject(new CallError("required", "No address.")))),
    run: writing((input, { call }) => inside(call, input)),
    report: action((_, { call }) => call("db.account.get", { id: 1 }), { approve: true }),
  };
  const allow = { read: true, write: true };
  const resources = {
    account: {},
    o: {},
    line: {},
    customer: {},
    ticket: {},
    setting: {},
    stamped: {},
    gated: { approve: true },
  };
  const app = await startApp({
    sources: { db: { sql: database.url, allow, resources }, t: { actions } },
    store: (await createDatabase(storeEngineFor(engine))).url,
  });
  const only = async (query) => (await database.rows(query))[0]?.[0];
  const GATED = "assert(db.gated.create({ n = 1 }))";
  async function approveAfter(script, change = "SELECT 1") {
    const { code, run, message } = await errorOf(app, script);
    expect(code, message).toBe("approval_required");
    await database.run(change);
    await app.runs.approve(run);
    return app.resume(run);
  }
  beforeEach(async () => {
    mails = [];
    await database.run(`${Object.keys(resources)
      .map((table) => `DELETE FROM ${table};`)
      .join(" ")}
      INSERT INTO account VALUES (1, 100); INSERT INTO o VALUES (1, 0); INSERT INTO line VALUES (1, 10);
      INSERT INTO customer VALUES (1, NULL), (2, 'b@example.com'); INSERT INTO stamped (id, n) VALUES (1, 0)`);
  });

  test.each([
    ["the same table", "db.account.update({ id = 1, balance = n })"],
    ["another table", "db.o.update({ id = 1, total = n })"],
  ])("a write action's outdated read is not stored in %s", async (_, write) => {
    inside = async (call) => (await call("db.account.get", { id: 1 })).balance - 10;
    const error = await errorOf(app, `local n = t.run() t.meddle("UPDATE account SET balance = 500") assert(${write})`);
    expect(error.code).toBe("conflict");
    expect(await only("SELECT balance FROM account")).toBe(500);
    expect(await only("SELECT total FROM o")).toBe(0);
  });

  test("an approved read action is not answered from before the next approval", async () => {
    const { error } = await approveAfter(
      `local n = t.report().balance ${GATED} assert(db.account.update({ id = 1, balance = n - 10 }))`,
    );
    await database.run("UPDATE account SET balance = 500");
    await app.runs.approve(error.run);
    expect((await app.resume(error.run)).error).toBeUndefined();
    expect(await only("SELECT balance FROM account")).toBe(490);
  });

  const SUM = 'local sum = db.line.read({ operation = { "sum", "n" } })';
  const ADD_LINE = 't.meddle("INSERT INTO line VALUES (2, 5); UPDATE o SET total = 15")';
  const STORE_SUM = "assert(db.o.update({ id = 1, total = sum }))";

  test("a read after an external write is validated in full", async () => {
    await resultOf(app, `t.mail({ to = "a" }) ${SUM} ${ADD_LINE} ${STORE_SUM}`);
    expect(await only("SELECT total FROM o")).toBe(15);
    expect(mails).toEqual(["a"]);
  });

  test("the manual's exception: a read before an external write is validated only against the changed table", async () => {
    await resultOf(app, `${SUM} t.mail({ to = "a" }) ${ADD_LINE} ${STORE_SUM}`);
    expect(await only("SELECT total FROM o")).toBe(10);
  });

  test.each(["mail", "picky_mail"])(
    "a refused %s that is no longer made does not repeat the next one",
    async (mail) => {
      const script = `for _, each in ipairs(db.customer.read()) do t.${mail}({ to = each.email }) end ${GATED}`;
      expect((await approveAfter(script, "DELETE FROM customer WHERE id = 1")).error).toBeUndefined();
      expect(mails).toEqual(["b@example.com"]);
    },
  );

  test("external writes are matched in any order, and equal ones by their number", async () => {
    await database.run("UPDATE customer SET email = 'a' WHERE id = 1; INSERT INTO customer VALUES (3, 'a')");
    const script = `for _, each in ipairs(db.customer.read()) do t.mail({ to = each.email }) end ${GATED}`;
    expect((await approveAfter(script, "UPDATE customer SET id = 4 WHERE id = 2")).error).toBeUndefined();
    expect(mails).toEqual(["a", "b@example.com", "a"]);
  });

  test("no new external write goes out before a sent one that may never be made again", async () => {
    const script = `for _, each in ipairs(db.customer.read()) do t.mail({ to = each.email }) end ${GATED}`;
    const { error } = await approveAfter(script, "UPDATE customer SET email = 'new' WHERE id = 2");
    expect(error.code).toBe("conflict");
    expect(mails).toEqual(["b@example.com"]);
  });

  test("but one may go out at the same time as those that were sent", async () => {
    const script = `parallel(db.customer.read(), function(each) return t.mail({ to = each.email }) or true end) ${GATED}`;
    expect((await approveAfter(script, "UPDATE customer SET email = 'a' WHERE id = 1")).error).toBeUndefined();
    expect(mails).toEqual(["b@example.com", "a"]);
  });

  test.each([
    ["that it creates", "", async (call) => call("db.ticket.create", {})],
    [
      "that it creates and reads back",
      "",
      async (call) => call("db.ticket.get", await call("db.ticket.create", { fields: ["id"] })),
    ],
    ["of a batch", "", async (call) => (await call("db.ticket.create_many", [{}]))[0]],
    ["that the script created", "db.ticket.create({})", async (call) => (await call("db.ticket.read", {}))[0]],
  ])("the random default of a row %s is the one that an action mailed", async (_, before, find) => {
    inside = async (call) => void mails.push((await find(call)).token);
    expect((await approveAfter(`${before} assert(t.run()) ${GATED}`)).error).toBeUndefined();
    expect(await database.rows("SELECT token FROM ticket")).toEqual([mails]);
  });

  test("a time that a trigger stamps on an action's row may differ", async () => {
    inside = (call) => call("db.stamped.update", { id: 1, n: 1 }).then(() => call("db.stamped.get", { id: 1 }));
    expect((await approveAfter(`assert(t.run()) ${GATED}`)).error).toBeUndefined();
  });

  test("an action whose call failed is replayed only if that call fails again", async () => {
    inside = (call) => call("db.account.get", { id: 2 }).catch(() => "missing");
    expect((await approveAfter(`assert(t.run()) ${GATED}`)).error).toBeUndefined();
    expect((await approveAfter(`assert(t.run()) ${GATED}`, "INSERT INTO account VALUES (2, 0)")).error.code).toBe(
      "conflict",
    );
  });

  test("the writes of an action that failed inside another stay undone", async () => {
    inside = async (call, input) => {
      await call("db.line.create", { n: input ? 2 : 1 });
      if (input) throw new CallError("conflict", String((await call("db.line.read", {})).length));
      return call("t.run", true).catch(({ message }) => message);
    };
    expect(await approveAfter(`local seen = assert(t.run()) ${GATED} return seen`)).toMatchObject({ result: "3" });
    expect(await database.rows("SELECT n FROM line ORDER BY n")).toEqual([[1], [10]]);
  });

  test.each([
    "create({ name = args.name, n = 1 })",
    "create_many({ { name = args.name, n = 1 }, { name = args.name .. '2' } })",
  ])("scripts that race to %s a missing key all succeed", async (create) => {
    const script = `if not db.setting.get({ name = args.name }) then assert(db.setting.${create}) end`;
    for (const name of ["a", "b", "c"])
      await Promise.all(Array.from({ length: 6 }, () => resultOf(app, script, { args: { name } })));
    expect(await only("SELECT count(*) FROM setting WHERE n = 1")).toBe(3);
  });

  test("a key that was there all along is still a conflict", async () => {
    await database.run("INSERT INTO setting VALUES ('a', 1)");
    const error = await errorOf(app, "db.setting.read() db.line.create({}) assert(db.setting.create({ name = 'a' }))");
    expect(error.message).toContain("already has");
  });

  test("a resume that fails and changes nothing can be repeated, and the log has both", async () => {
    const script = `assert(db.account.get({ id = 1 })) ${GATED}`;
    const { error } = await approveAfter(script, "DELETE FROM account");
    expect(error).toMatchObject({ code: "not_found", message: expect.stringContaining("keeps its approval") });
    const [{ id, status }] = await app.runs.list();
    expect(status).toBe("approved");
    await database.run("INSERT INTO account VALUES (1, 1)");
    expect((await app.resume(id)).error).toBeUndefined();
    expect((await app.runs.show(id)).calls.map(({ code }) => code)).toEqual([
      undefined,
      undefined,
      "not_found",
      undefined,
      undefined,
    ]);
    expect((await app.resume(id)).error.message).toContain("already been resumed");
  });
});
