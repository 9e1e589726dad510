import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { describeEngines, isMysql } from "../support/suites.js";

const OPEN = { allow: { read: true, write: true } };
const where = (filter) => [{ where: filter }];

describeEngines("on %s, a write is judged by what it did", (dialect) => {
  const isPostgres = dialect === "postgres";
  async function serve(schema, resources) {
    const database = await createDatabase(dialect, schema);
    const app = await startApp({ sources: { db: { sql: database.url, ...(resources ? { resources } : OPEN) } } });
    return { app, database };
  }
  const skipping = (table, event) =>
    isPostgres
      ? `CREATE OR REPLACE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
         CREATE TRIGGER skip_${event} BEFORE ${event} ON ${table} FOR EACH ROW EXECUTE FUNCTION skip();`
      : `CREATE TRIGGER skip_${event} BEFORE ${event} ON ${table} BEGIN SELECT RAISE(IGNORE); END;`;
  const FAMILY = `CREATE TABLE bill (id AUTO, n INTEGER); CREATE TABLE line (id AUTO, bill_id INTEGER REFERENCES bill ON DELETE CASCADE, mine INTEGER);
    INSERT INTO bill VALUES (1, 1); INSERT INTO line VALUES (1, 1, 1), (2, 1, 0), (3, 1, 0);`;

  // MySQL's triggers can neither skip a row nor write their own table, and no two of its keys mean the same.
  const unlessMysql = test.skipIf(isMysql(dialect));

  unlessMysql.each([
    ["UPDATE", "db.bill.update({ id = 1, n = 2 })", "forbidden"],
    ["DELETE", "db.bill.delete({ id = 1 })", "forbidden"],
    ["INSERT", "db.bill.create({ n = 2 })", "invalid_input"],
    ["INSERT", "db.bill.create({ id = 1 })", "invalid_input"],
  ])("a trigger that skips the %s of %s is an error", async (event, script, code) => {
    const { app } = await serve(FAMILY + skipping("bill", event));
    const { error, writes } = await app.eval(script);
    expect(error).toMatchObject({ code, message: expect.stringContaining("trigger") });
    expect(writes).toMatchObject([{ status: "failed" }]);
  });

  test.runIf(isPostgres)(
    "a write under a read-only policy is refused, and one under an insert-only policy is obeyed",
    async () => {
      const database = await createDatabase(
        dialect,
        `${FAMILY} ALTER TABLE bill ENABLE ROW LEVEL SECURITY; CREATE POLICY see ON bill FOR SELECT USING (n = 1);
       CREATE POLICY add ON bill FOR INSERT WITH CHECK (n > 0);`,
      );
      const app = await startApp({ sources: { db: { sql: (await createRole(database)).url, ...OPEN } } });
      for (const script of [
        "db.bill.update({ id = 1, n = 2 })",
        "db.bill.delete({ id = 1 })",
        "db.bill.create({ n = 0 })",
      ])
        expect((await errorOf(app, script)).code).toBe("forbidden");
      expect(await resultOf(app, "db.bill.create({ n = 2 })")).toBe(true);
      expect(await database.rows("SELECT n FROM bill ORDER BY n")).toEqual([[1], [2]]);
    },
  );

  unlessMysql("a key that two rows answer to changes neither", async () => {
    const { app, database } = await serve(
      isPostgres
        ? "CREATE TABLE t (k TIMESTAMP PRIMARY KEY, n INTEGER); CREATE TABLE heir () INHERITS (t); INSERT INTO t VALUES ('2026-01-01', 1); INSERT INTO heir VALUES ('2026-01-01', 2);"
        : "CREATE TABLE t (k DATETIME PRIMARY KEY, n INTEGER); INSERT INTO t VALUES ('2026-01-01 00:00:00', 1), ('2026-01-01T00:00:00Z', 2);",
    );
    for (const call of ["get({ k = k })", "delete({ k = k })", "update({ k = k, n = 5 })"])
      expect((await errorOf(app, `local k = "2026-01-01" return db.t.${call}`)).message).toContain("More than one");
    expect(await database.rows("SELECT n FROM t ORDER BY n")).toEqual([[1], [2]]);
  });

  test.each([
    ["its key", "PRIMARY KEY (code, n)"],
    ["a table with no key", "CHECK (n > 0)"],
  ])("a cascade into %s is followed, and may not move a row out of its rule", async (_, constraint) => {
    const { app, database } = await serve(
      `CREATE TABLE team (id AUTO, code TEXT NOT NULL UNIQUE); INSERT INTO team VALUES (1, 'a');
       CREATE TABLE seat (code TEXT REFERENCES team (code) ON UPDATE CASCADE, n INTEGER, note TEXT, ${constraint}); INSERT INTO seat VALUES ('a', 1, NULL);`,
      { team: OPEN, seat: { allow: { read: true, write: where({ code: { in: ["a", "b"] } }) } } },
    );
    expect((await errorOf(app, "db.team.update({ id = 1, code = 'z' })")).code).toBe("forbidden");
    expect((await app.eval("db.team.update({ id = 1, code = 'a' })")).writes).toHaveLength(1);
    expect((await app.eval("db.team.update({ id = 1, code = 'b' })")).writes[1]).toEqual({
      call: "db.seat.update",
      count: 1,
      status: "committed",
    });
    expect(await database.rows("SELECT code FROM seat")).toEqual([["b"]]);
  });

  test("SET NULL may not change rows that the caller may not update, on a table with no key", async () => {
    const { app } = await serve(
      `${FAMILY} CREATE TABLE tag (bill_id INTEGER REFERENCES bill ON DELETE SET NULL); INSERT INTO tag VALUES (1);`,
      { bill: OPEN, line: OPEN, tag: { allow: { read: true, write: where({ bill_id: 1 }) } } },
    );
    expect((await errorOf(app, "db.bill.delete({ id = 1 })")).code).toBe("forbidden");
  });

  test.each([
    [
      where({ mine: 1 }),
      [
        ["db.bill.delete", 1],
        ["db.line.delete", 1],
      ],
    ],
    [where({ mine: 2 }), [["db.bill.delete", 1]]],
    [false, [["db.bill.delete", 1]]],
  ])("a cascade counts only the rows that the caller may read: %j", async (read, counts) => {
    const { app, database } = await serve(FAMILY, { bill: OPEN, line: { allow: { read, delete: true } } });
    expect((await app.eval("db.bill.delete({ id = 1 })")).writes.map(({ call, count }) => [call, count])).toEqual(
      counts,
    );
    expect(await database.rows("SELECT * FROM line")).toEqual([]);
  });

  unlessMysql("what an AFTER trigger leaves is checked, and given back", async () => {
    const trigger = isPostgres
      ? `CREATE FUNCTION echo() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE bill SET twice = NEW.n * 2; RETURN NULL; END';
         CREATE TRIGGER echo AFTER UPDATE OF n ON bill FOR EACH ROW EXECUTE FUNCTION echo();`
      : "CREATE TRIGGER echo AFTER UPDATE OF n ON bill BEGIN UPDATE bill SET twice = NEW.n * 2; END;";
    const { app } = await serve(`${FAMILY} ALTER TABLE bill ADD twice INTEGER DEFAULT 0; ${trigger}`, {
      bill: { allow: { read: true, write: where({ twice: { lt: 10 } }) } },
    });
    expect(await resultOf(app, "db.bill.update({ id = 1, n = 4 })")).toEqual({ id: 1, n: 4, twice: 8 });
    expect((await errorOf(app, "db.bill.update({ id = 1, n = 5 })")).code).toBe("forbidden");
  });

  test.runIf(isPostgres)("an insert that a trigger routes to an heir is created, under its rule", async () => {
    const { app, database } = await serve(
      `CREATE TABLE pay (id SERIAL PRIMARY KEY, n INTEGER); CREATE TABLE pay_1 () INHERITS (pay);
       CREATE FUNCTION route() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO pay_1 VALUES (NEW.*); RETURN NULL; END';
       CREATE TRIGGER route BEFORE INSERT ON pay FOR EACH ROW EXECUTE FUNCTION route();`,
      { pay: { allow: { read: true, write: where({ n: 1 }) } } },
    );
    const { id } = await resultOf(app, "db.pay.create({ n = 1 })");
    expect((await errorOf(app, "db.pay.create({ n = 2 })")).code).toBe("forbidden");
    expect(await database.rows("SELECT * FROM pay_1")).toEqual([[id, 1]]);
  });
});
