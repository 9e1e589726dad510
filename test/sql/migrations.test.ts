import { join } from "node:path";
import { expect, test } from "vitest";
import { errorOf, memoryLog, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient, serveHttp } from "../support/processes.js";
import { describeEngines, kindOf } from "../support/suites.js";

const SCHEMA = `CREATE TABLE bill (id AUTO, org TEXT, owner INTEGER, note TEXT, pin TEXT); INSERT INTO bill VALUES (1, 'a', 1, 'n', 'p');
  CREATE TABLE line (id AUTO, bill_id INTEGER REFERENCES bill DEFERRABLE INITIALLY DEFERRED); INSERT INTO line VALUES (1, 1); CREATE TABLE other (id AUTO);`;
const allow = { read: true, write: true };

describeEngines("on %s", (dialect) => {
  async function serve(source, extra = "") {
    const [database, log] = [await createDatabase(dialect, SCHEMA + extra), memoryLog()];
    return { database, log, app: await startApp({ log, sources: { db: { sql: database.url, allow, ...source } } }) };
  }

  test("a query that shows the schema to be stale has it read again", async () => {
    const { app, database } = await serve();
    await database.run("ALTER TABLE bill DROP COLUMN note");
    expect(await app.eval("db.other.create({ id = 1 }) return db.bill.read()")).toEqual({
      result: [{ id: 1, org: "a", owner: 1, pin: "p" }],
      writes: [{ call: "db.other.create", count: 1, status: "committed" }],
    });
    await database.run("ALTER TABLE bill DROP COLUMN pin; DROP TABLE other");
    expect((await errorOf(app, "db.bill.update({ id = 1, pin = 'x' })")).code).toBe("unknown_field");
    expect((await errorOf(app, "db.other.read()")).code).toBe("unknown_callable");
  });

  test("`reload` reads a new table into the schema", async () => {
    const { app, database } = await serve();
    await database.run("CREATE TABLE fresh (n INTEGER)");
    await app.reload();
    expect(await resultOf(app, "db.fresh.read()")).toEqual([]);
    expect(await app.docs().listing()).toEqual(expect.stringContaining("db.fresh.read"));
  });

  test.each([
    ["owner", ["db.line.read", "db.other.read"]],
    ["pin", ["db.other.read"]],
    ["org", ["db.other.read"]],
  ])(
    "a resource whose settings name `%s` closes when that is renamed, and opens when it is back",
    async (column, open) => {
      const resources = {
        bill: { tenant: "org", fields: { pin: "hidden" }, allow: { read: [{ where: { owner: 1 } }] } },
        line: { allow: { read: [{ where: { bill: { note: "n" } } }] } },
        other: { allow: { read: true } },
      };
      const { app, database, log } = await serve({ resources });
      const readable = async () => (await app.docs({ tenant: "a" }).listing()).match(/db\.\w+\.read/g);
      await database.run(`ALTER TABLE bill RENAME COLUMN ${column} TO renamed`);
      await app.reload();
      expect(await readable()).toEqual(open);
      expect(log.lines.map(({ message }) => message).join("\n")).toMatch(
        new RegExp(`db.bill is closed.*\`${column}\``),
      );
      await database.run(`ALTER TABLE bill RENAME COLUMN renamed TO ${column}`);
      await app.reload();
      expect(await readable()).toHaveLength(3);
    },
  );

  test("a deferred foreign key that blocks a delete says so", async () => {
    expect(await errorOf((await serve()).app, "db.bill.delete({ id = 1 })")).toMatchObject({
      code: "conflict",
      message: expect.stringContaining("still refer"),
    });
  });

  test.each([false, true])(
    "a trigger's refusal is named as one, with its text if allowed: %s",
    async (showTriggerErrors) => {
      const trigger = {
        sqlite: "CREATE TRIGGER shipped BEFORE UPDATE ON bill BEGIN SELECT RAISE(ABORT, 'Order already shipped'); END",
        postgres: `CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE EXCEPTION 'Order already shipped' USING ERRCODE = 'TL001'; END $$;
          CREATE TRIGGER shipped BEFORE UPDATE ON bill FOR EACH ROW EXECUTE FUNCTION refuse()`,
        mysql: `CREATE TRIGGER shipped BEFORE UPDATE ON bill FOR EACH ROW SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'Order already shipped'`,
      }[kindOf(dialect)];
      const { code, message } = await errorOf(
        (await serve({ showTriggerErrors }, trigger)).app,
        "db.bill.update({ id = 1, note = 'x' })",
      );
      expect(code).toBe("invalid_input");
      expect(message.startsWith("A trigger")).toBe(true);
      expect(message.includes("already shipped")).toEqual(showTriggerErrors);
    },
  );
});

test("SIGHUP has a server read its schemas again", async () => {
  const database = await createDatabase("sqlite", SCHEMA);
  const folder = tempFolder({ "c.json": JSON.stringify({ sources: { db: { sql: database.url } } }) });
  const server = await serveHttp(["--config", join(folder, "c.json")]);
  const client = await connectClient(CLIENTS[2], { url: server.url });
  await database.run("CREATE TABLE fresh (n)");
  server.child.kill("SIGHUP");
  await expect.poll(server.log, { timeout: 10_000 }).toContain("The schemas were read again.");
  expect(await client.eval("db.fresh.read()")).toEqual({ result: [] });
});
