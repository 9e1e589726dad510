// What a write on MySQL or MariaDB gets wrong unless the engine takes care.

import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { action, errorOf, memoryLog, resultOf, startApp } from "../support/apps.js";
import { createAccount, createNativeDatabase } from "../support/databases.js";
import { describeMysql } from "../support/suites.js";

const allow = { read: true, write: true };
const FAMILY = `CREATE TABLE bill (id int PRIMARY KEY, n int); INSERT INTO bill VALUES (1, 0), (2, 0);
  CREATE TABLE line (id int PRIMARY KEY, bill_id int, mine int, doc json, FOREIGN KEY (bill_id) REFERENCES bill (id) ON DELETE CASCADE);
  CREATE TABLE note (id int PRIMARY KEY AUTO_INCREMENT, n int);`;

describeMysql("on %s", (engine) => {
  async function serve(schema, settings = {}, urlOf = ({ url }) => url) {
    const [database, log, done] = [await createNativeDatabase(engine, schema), memoryLog(), new Set()];
    // Another program acts once, however often the script is retried.
    const meddle = action((statement) => done.has(statement) || database.run(done.add(statement) && statement));
    const app = await startApp({
      log,
      sources: { db: { sql: await urlOf(database), allow, actions: { meddle }, ...settings } },
    });
    return { app, database, logged: () => log.lines.map(({ message }) => message).join("\n") };
  }

  test("200 concurrent increments leave 200", async () => {
    const { app, database } = await serve(FAMILY);
    const script = "assert(db.bill.update({ id = 1, n = db.bill.get({ id = 1 }).n + 1 }))";
    await Promise.all(
      Array.from({ length: 20 }, async () => {
        for (let turn = 0; turn < 10; turn++) await resultOf(app, script);
      }),
    );
    expect(await database.rows("SELECT n FROM bill WHERE id = 1")).toEqual([[200]]);
  });

  test("no update is lost where a trigger has written the row first", async () => {
    const { app, database } = await serve(`${FAMILY} ALTER TABLE bill ADD notes int DEFAULT 0;
      CREATE TRIGGER count_notes AFTER INSERT ON note FOR EACH ROW UPDATE bill SET notes = notes + 1 WHERE id = 1`);
    const script =
      "local n = db.bill.get({ id = 1 }).n db.note.create({}) assert(db.bill.update({ id = 1, n = n + 1 }))";
    await Promise.all(Array.from({ length: 30 }, () => resultOf(app, script)));
    expect(await database.rows("SELECT n, notes FROM bill WHERE id = 1")).toEqual([[30, 30]]);
  });

  test("a row that another writer creates first is found on a retry, also if its unique key has a default", async () => {
    const { app } = await serve(
      `${FAMILY} CREATE TABLE person (id int PRIMARY KEY AUTO_INCREMENT, email char(9), kind int DEFAULT 0, UNIQUE (email, kind))`,
    );
    const script = `db.note.create({}) local found = db.person.read({ filter = { email = "a" } })[1]
      db.meddle("INSERT INTO person (id, email) VALUES (7, 'a')")
      return (found or assert(db.person.create({ email = "a" }))).id`;
    expect(await resultOf(app, script)).toBe(7);
  });

  test("a cascade needs no privilege to write the child table", async () => {
    const { app, database } = await serve(`${FAMILY} INSERT INTO line VALUES (1, 1, 0, NULL)`, {}, (each) =>
      createAccount(each, ["SELECT, TRIGGER ON DB.*", "DELETE ON DB.bill"]),
    );
    await resultOf(app, "assert(db.bill.delete({ id = 1 }))");
    expect(await database.rows("SELECT id FROM line")).toEqual([]);
  });

  test("a new row with no key is found again, although its values are rounded or put in order", async () => {
    const { app } = await serve(
      "CREATE TABLE t (f float DEFAULT 1.1, g float(7, 2), d double(10, 2), s set('a', 'b'))",
    );
    const script = `return db.t.create({ g = 1.239, d = 1.234, s = "b,a" }), #db.t.read({ filter = { s = "b,a" } })`;
    expect(await resultOf(app, script)).toEqual([{ f: 1.1, g: 1.24, d: 1.23, s: "a,b" }, 1]);
  });

  test("an update that ON UPDATE moves to another key is refused, and undone", async () => {
    const { app, database } = await serve(`CREATE TABLE t (at datetime PRIMARY KEY ON UPDATE CURRENT_TIMESTAMP, n int);
      INSERT INTO t VALUES ('2026-01-01', 0)`);
    expect((await errorOf(app, 'db.t.update({ at = "2026-01-01", n = 1 })')).message).toContain("ON UPDATE");
    expect(await database.rows("SELECT n FROM t")).toEqual([[0]]);
  });

  test("a table that keeps its history has the key that it declares", async () => {
    const { app } = await serve(`CREATE TABLE t (id int PRIMARY KEY, n int /*M!, since timestamp(6) AS ROW START,
      until timestamp(6) AS ROW END, PERIOD FOR SYSTEM_TIME (since, until) */) /*M! WITH SYSTEM VERSIONING */`);
    const script =
      "db.t.create({ id = 1, n = 1 }) db.t.update({ id = 1, n = 2 }) return assert(db.t.get({ id = 1 })).n";
    expect(await resultOf(app, script)).toBe(2);
  });

  test("a transaction has its snapshot from the start, and a row that changed after it is a lost race", async () => {
    const { app, database } = await serve(FAMILY);
    const script = `db.note.create({}) db.meddle("UPDATE bill SET n = 5")`;
    expect(await resultOf(app, `${script} return db.bill.get({ id = 1 }).n`)).toBe(0);
    await resultOf(
      app,
      `${script.replace("5", "9")} assert(db.bill.update({ id = 1, n = db.bill.get({ id = 1 }).n + 1 }))`,
    );
    expect(await database.rows("SELECT n FROM bill WHERE id = 1")).toEqual([[10]]);
  });

  test("a rule that reads other rows is checked in the snapshot, before and after the write", async () => {
    const line = { allow: { read: true, write: [{ where: { bill: { n: 0 } } }] } };
    const { app } = await serve(`${FAMILY} INSERT INTO line VALUES (1, 1, 0, NULL)`, { resources: { note: {}, line } });
    const script =
      'db.note.create({}) db.meddle("UPDATE bill SET n = 1") return db.line.update({ id = 1, mine = args.n }).mine';
    expect(await resultOf(app, script, { args: { n: 1 } })).toBe(1);
    expect((await errorOf(app, "db.line.update({ id = 1, mine = 2 })")).code).toBe("forbidden");
  });

  test("a child that is added after the snapshot is not deleted unchecked", async () => {
    const line = { allow: { read: true, write: [{ where: { mine: 1 } }] } };
    const { app, database } = await serve(FAMILY, { resources: { bill: {}, note: {}, line } });
    const script =
      'db.note.create({}) db.meddle("INSERT INTO line VALUES (1, 1, 0, NULL)") assert(db.bill.delete({ id = 1 }))';
    expect((await errorOf(app, script)).code).toBe("forbidden");
    expect(await database.rows("SELECT id FROM line")).toEqual([[1]]);
  });

  test("a cascade into another database is checked", async () => {
    const { app, database } = await serve(FAMILY);
    const parent = `${database.url.split("/").at(-1)}.bill`;
    await createNativeDatabase(
      engine,
      `CREATE TABLE far (id int PRIMARY KEY, FOREIGN KEY (id) REFERENCES ${parent} (id) ON DELETE CASCADE);
      INSERT INTO far VALUES (1)`,
    );
    await app.reload();
    expect((await errorOf(app, "db.bill.delete({ id = 1 })")).code).toBe("forbidden");
    expect(await app.docs().listing()).not.toContain("far");
  });

  test("after a deadlock, which ends the transaction, no later write commits alone", async () => {
    const { app, database } = await serve(FAMILY);
    const script = `assert(db.bill.update({ id = args.first, n = db.bill.get({ id = args.first }).n + 1 }))
      db.meddle("DO sleep(0.2 + 0 * " .. args.first .. ")")
      pcall(db.bill.update, { id = 3 - args.first, n = db.bill.get({ id = 3 - args.first }).n + 1 })
      db.note.create({ n = args.first })`;
    await Promise.all([1, 2].map((first) => resultOf(app, script, { args: { first } })));
    expect(await database.rows("SELECT n FROM bill UNION ALL SELECT count(*) FROM note")).toEqual([[2], [2], [2]]);
  });

  test("a script may write through only one of two pools on one database", async () => {
    const { url } = await createNativeDatabase(engine, FAMILY);
    const app = await startApp({ sources: { a: { sql: url, allow }, b: { sql: `${url}?charset=utf8mb4`, allow } } });
    expect((await errorOf(app, "a.note.create({}) assert(b.note.create({}))")).message).toContain(
      "through another source",
    );
  });

  test("a write gives back the stored row, with a key of any kind", async () => {
    const { app } =
      await serve(`CREATE TABLE huge (id bigint unsigned PRIMARY KEY AUTO_INCREMENT, n int) AUTO_INCREMENT = 18446744073709551000;
      CREATE TABLE random (id char(36) PRIMARY KEY DEFAULT (uuid()), n int);
      CREATE TABLE rounded (price decimal(5, 1), code char(3), n int, twice int AS (n * 2), PRIMARY KEY (price, code));
      CREATE TABLE zero (id int PRIMARY KEY AUTO_INCREMENT)`);
    const script = `return { db.huge.create_many({ { n = 1 }, { n = 2 } }), db.huge.update({ id = "18446744073709551001", n = 3 }),
      db.random.create_many({ { n = 1 }, { n = 2 } }), db.rounded.create({ price = 1.26, code = "a ", n = 2 }), (db.zero.create({ id = 0 })) }`;
    const uuid = expect.stringMatching(/^[\da-f-]{36}$/);
    expect(await resultOf(app, script)).toEqual([
      [
        { id: "18446744073709551000", n: 1 },
        { id: "18446744073709551001", n: 2 },
      ],
      { id: "18446744073709551001", n: 3 },
      [
        { id: uuid, n: 1 },
        { id: uuid, n: 2 },
      ],
      { price: 1.3, code: "a", n: 2, twice: 4 },
      { id: 0 },
    ]);
  });

  test("a key that a trigger changes is never taken for another row's", async () => {
    const { app, database } = await serve(`CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t VALUES (1, 7);
      CREATE TRIGGER rekey BEFORE INSERT ON t FOR EACH ROW SET NEW.id = NEW.id + 100`);
    const { result, error } = await app.eval("assert(db.t.create({ id = 1, n = 8 }))");
    if (database.isMariadb) expect(result).toEqual({ id: 101, n: 8 });
    else expect(error.message).toContain("cannot be found again");
  });

  test("rows that have no key are told apart by their bytes, and equal ones are each counted", async () => {
    const { app } = await serve(`${FAMILY}
      CREATE TABLE tag (bill_id int, name varchar(9), made timestamp DEFAULT current_timestamp, FOREIGN KEY (bill_id) REFERENCES bill (id) ON DELETE CASCADE);
      INSERT INTO tag (bill_id, name) VALUES (1, 'a'), (1, 'a'), (1, 'A'), (1, NULL)`);
    expect(await resultOf(app, "db.tag.create({ bill_id = 2, name = 'A ' }).name")).toBe("A ");
    expect((await app.eval("db.bill.delete({ id = 1 })")).writes[1]).toMatchObject({ call: "db.tag.delete", count: 4 });
  });

  test("an update that changes nothing has still found its row", async () => {
    const { app } = await serve(FAMILY);
    expect(await resultOf(app, "db.bill.update_many({ { id = 1, n = 0 }, { id = 2, n = 1 } })")).toEqual([
      { id: 1, n: 0 },
      { id: 2, n: 1 },
    ]);
  });

  test("a MyISAM table is served read-only, with a warning", async () => {
    const { app, logged } = await serve(
      "CREATE TABLE old (id int PRIMARY KEY) ENGINE = MyISAM; INSERT INTO old VALUES (1)",
    );
    expect(await resultOf(app, "db.old.get({ id = 1 })")).toEqual({ id: 1 });
    expect((await errorOf(app, "db.old.delete({ id = 1 })")).code).toBe("unknown_callable");
    expect(logged()).toMatch(/db.old: it is served read-only.*MyISAM/);
  });

  test.each([
    ["kind", "2"],
    ["flags", "3"],
    ["flags", "a,c"],
    ["id16", "short"],
    ["at", "7"],
    ["born", 26],
    ["small", 256],
    ["small", -1],
    ["latin", "😀"],
    ["tiny", "x".repeat(300)],
    ["bits", 8],
  ])("%s does not take %j, which the server would convert or cut", async (name, value) => {
    const { app } =
      await serve(`CREATE TABLE t (id int PRIMARY KEY AUTO_INCREMENT, kind enum('a', 'b'), flags set('a', 'b'),
      id16 binary(16), at time, born year, small tinyint unsigned, latin varchar(9) CHARACTER SET latin1, tiny tinytext, bits bit(3));
      INSERT INTO t (id) VALUES (1), (2)`);
    const args = { row: { [name]: value }, rows: [1, 2].map((id) => ({ id, [name]: value })) };
    for (const script of ["db.t.create(args.row)", "db.t.update_many(args.rows)"])
      expect(await errorOf(app, script, { args })).toMatchObject({ code: "invalid_input" });
  });

  test("a value beyond max_allowed_packet is refused by name, and the transaction goes on", async () => {
    const database = await createNativeDatabase(engine, "CREATE TABLE t (id int PRIMARY KEY, s longtext)");
    const [[bytes]] = await database.rows("SELECT @@max_allowed_packet");
    const store = action((_, { call }) => call("db.t.create", { id: 2, s: "x".repeat(bytes / 2) }), { kind: "call" });
    const app = await startApp({ sources: { db: { sql: database.url, allow, actions: { store } } } });
    expect(await resultOf(app, "db.t.create({ id = 1 }) return select(2, db.store()).message")).toContain(
      "max_allowed_packet",
    );
    expect(await resultOf(app, "db.t.read()")).toEqual([{ id: 1 }]);
  });

  test("with `timezone`, a default stamps a DATETIME in that zone, and a TIMESTAMP stays an instant", async () => {
    const { app } = await serve(
      "CREATE TABLE t (at timestamp PRIMARY KEY, n int, made datetime DEFAULT current_timestamp, seen timestamp NULL)",
      { timezone: "Asia/Kolkata" },
    );
    const at = "2026-01-02T03:04:05Z";
    const row = await resultOf(
      app,
      "db.t.create({ at = args.at }) return db.t.update({ at = args.at, seen = args.at })",
      { args: { at } },
    );
    expect(row).toMatchObject({ at, seen: at });
    expect(Math.abs(Date.parse(row.made) - Date.now())).toBeLessThan(600_000);
  });

  test("under grants on single tables, cascades and JSON are still known, and what is hidden gets a warning", async () => {
    const grants = ["bill", "line"].map((table) => `SELECT, INSERT, UPDATE, DELETE ON DB.${table}`);
    const { app, database, logged } = await serve(
      `${FAMILY} INSERT INTO line VALUES (1, 1, 0, '[1]');
       CREATE TRIGGER count_up BEFORE UPDATE ON bill FOR EACH ROW SET NEW.n = NEW.n + (SELECT count(*) FROM line)`,
      { resources: { bill: {}, line: { allow: { read: true } } } },
      (each) => createAccount(each, grants),
    );
    expect((await errorOf(app, "db.bill.delete({ id = 1 })")).code).toBe("forbidden");
    expect(await resultOf(app, "db.line.get({ id = 1 }).doc, db.bill.update({ id = 1, n = 1 }).n")).toEqual([[1], 2]);
    expect(logged()).toContain("a table that it cannot see");
    expect(logged().includes("TRIGGER privilege")).toBe(!database.isMariadb);
  });

  test("an action's own SQL has the server's quoting, may not change the schema, and gets its new key", async () => {
    const run = action(({ text }, { client }) => client.query(text, [5]).then(({ insertId }) => insertId), {
      kind: "call",
      transaction: "db",
    });
    const { app, database } = await serve(FAMILY, { actions: { run } });
    expect(await resultOf(app, `db.run({ text = [[INSERT INTO note (n) VALUES (length("n") + ?)]] })`)).toBe(1);
    for (const text of ["CREATE TABLE x (n int)", "CALL p(?)", "/*! COMMIT */", "SET autocommit = ?"])
      await errorOf(app, "db.note.create({}) assert(db.run(args))", { args: { text } });
    expect(await database.rows("SELECT n FROM note")).toEqual([[6]]);
  });

  test("a view's function writes nothing through select", async () => {
    const { app, database } = await serve(`${FAMILY}
      CREATE FUNCTION noisy() RETURNS int MODIFIES SQL DATA BEGIN INSERT INTO note (n) VALUES (1); RETURN 1; END;
      CREATE VIEW loud AS SELECT noisy() AS n`);
    await resultOf(
      app,
      'db.select("select n from loud") db.bill.update({ id = 1, n = 1 }) db.select("select n from loud") return 1',
    );
    expect(await database.rows("SELECT n FROM note UNION ALL SELECT n FROM bill WHERE id = 1")).toEqual([[1]]);
  });

  test.each([
    [(url) => ({ sources: {}, store: url }), "cannot hold the store"],
    [(url) => ({ sources: { db: { sql: url, session: { role: "a" } } } }), "no roles and row policies"],
    [(url) => ({ sources: { db: { sql: url, schemas: ["nowhere"] } } }), "no database `nowhere`"],
  ])("a setting that cannot work is refused: %#", async (configFor, message) => {
    const { url } = await createNativeDatabase(engine);
    await expect(createApp({ log: "silent", ...configFor(url) })).rejects.toThrow(message);
  });
});
