import { describe, expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, describePostgres, kindOf } from "../support/suites.js";

async function appOn(dialect, schema, settings) {
  const database = await createDatabase(dialect, schema);
  const db = { sql: database.url, allow: { read: true, write: true }, ...settings };
  return Object.assign(await startApp({ sources: { db } }), { database });
}
const select = (sql) => `return assert(db.select([[${sql}]]))`;

describeEngines("on %s", (dialect) => {
  const isPostgres = dialect === "postgres";
  const own = (sqlite, postgres, mysql) => ({ sqlite, postgres, mysql })[kindOf(dialect)];
  // MySQL stores no infinity.
  const infinity = own("9e999", "'Infinity'", "1e38");
  /** MariaDB raises no error for text that is no number, so an overflow is made of it. */
  const numberOnMysql = "(j + (9223372036854775807 + (j = 'n/a')) * 0)";

  test("what a view or a zone cannot work out of a hidden row raises no error", async () => {
    const mine = {
      relationships: { team: { to: "team", by: "team_id" } },
      allow: { read: [{ where: { team: { who: "me" } } }] },
    };
    const app = await appOn(
      dialect,
      `CREATE TABLE team (id INTEGER PRIMARY KEY, who TEXT); INSERT INTO team VALUES (1, 'me'), (2, 'other');
       INSERT INTO team WITH RECURSIVE n(i) AS (SELECT 3 UNION ALL SELECT i + 1 FROM n WHERE i < 3000) SELECT i, 'me' FROM n;
       CREATE TABLE staff (id INTEGER PRIMARY KEY, team_id INTEGER, pay INTEGER, hours INTEGER, j TEXT, at TIMESTAMP);
       INSERT INTO staff VALUES (1, 1, 10, 1, '{"r": 10}', '2026-01-01'), (2, 2, 900, 0, 'no JSON', '${isPostgres ? "294276-12-31 23:00" : "2026-01-01"}');
       CREATE VIEW rates AS SELECT id, team_id, ${own("json_extract(j, '$.r')", "pay / hours", "pay + 0 * exp(pay)")} AS rate FROM staff;
       CREATE VIEW again AS SELECT * FROM rates; ANALYZE`,
      { timezone: "America/Chicago", resources: { staff: mine, rates: mine, again: mine } },
    );
    for (const view of ["rates", "again"]) {
      expect(await resultOf(app, select(`select id from ${view} where id = 2 and rate > 0`))).toEqual([]);
      expect(await resultOf(app, `db.${view}.read({ filter = { rate = { gt = 0 } }, fields = { "rate" } })`)).toEqual([
        { rate: 10 },
      ]);
    }
    expect(await resultOf(app, select("select id from staff where id = 2 and at is not null"))).toEqual([]);
  });

  test("what a view cannot work out of a row that it leaves out itself raises no error", async () => {
    const app = await appOn(
      dialect,
      `CREATE TABLE team (id INTEGER PRIMARY KEY, who TEXT); INSERT INTO team VALUES (1, 'me'), (2, 'other');
       CREATE TABLE staff (id INTEGER PRIMARY KEY, team_id INTEGER, pay INTEGER, j TEXT);
       INSERT INTO staff VALUES (1, 1, 5, '10'), (2, 2, 777, 'n/a');
       CREATE VIEW own AS SELECT team_id, pay, ${own("json_extract(j, '$')", "j::numeric", numberOnMysql)} AS rate FROM staff
         WHERE EXISTS (SELECT 1 FROM team WHERE id = team_id AND who = 'me')`,
      { resources: { team: {}, own: { relationships: { team: { to: "team", by: "team_id" } } } } },
    );
    for (const [pay, count] of [
      [5, 1],
      [777, 0],
    ]) {
      const filter = `{ pay = ${pay}, rate = { gt = 1 } }`;
      const counts = `return {
        assert(db.select("select count(*) as n from own where pay = ${pay} and rate > 1"))[1].n,
        #assert(db.own.read({ filter = ${filter} })),
        (assert(db.team.read({ filter = { owns = ${filter} }, operation = "count" }))) }`;
      expect(await resultOf(app, counts)).toEqual([count, count, count]);
    }
  });

  test("a key, a cursor or a link that a view works out is tested only on the rows that it shows", async () => {
    const app = await appOn(
      dialect,
      `CREATE TABLE team (id INTEGER PRIMARY KEY, who TEXT); INSERT INTO team VALUES (1, 'me'), (2, 'other');
       CREATE TABLE staff (id INTEGER PRIMARY KEY, team_id INTEGER, j TEXT);
       INSERT INTO staff VALUES (1, 1, '1'), (2, 2, 'n/a'), (3, 1, '2');
       CREATE VIEW own AS SELECT id, CAST(${own("json(j)", "j", numberOnMysql)} AS INTEGER) AS n FROM staff
         WHERE EXISTS (SELECT 1 FROM team WHERE id = team_id AND who = 'me')`,
      { resources: { team: {}, own: { key: ["n"], relationships: { team: { to: "team", by: "n" } } } } },
    );
    const script = `local first = assert(db.own.read({ page = { limit = 1 } }))
      return { assert(db.own.get({ n = 2 })).id, assert(db.own.read({ page = { after = first.next } })).results[1].id,
        assert(db.team.get({ id = 2, fields = "owns.id" })).owns[1].id }`;
    expect(await resultOf(app, script)).toEqual([3, 3, 3]);
  });

  test.each([
    "n AS rate FROM staff UNION ALL SELECT id, team_id, FORMULA",
    "FORMULA AS rate FROM staff UNION ALL SELECT id, team_id, n",
  ])("a formula in either branch of a union is kept from hidden rows: %s", async (branches) => {
    const mine = { allow: { read: [{ where: { team_id: { lt: 2 } } }] } };
    const app = await appOn(
      dialect,
      `CREATE TABLE staff (id INTEGER PRIMARY KEY, team_id INTEGER, n INTEGER, j TEXT);
         INSERT INTO staff VALUES (1, 1, 0, '10'), (2, 2, 0, 'n/a');
         CREATE VIEW rates AS SELECT id, team_id, ${branches.replace("FORMULA", own("json(j) + 0", "j::int", numberOnMysql))} FROM staff`,
      { resources: { rates: mine } },
    );
    expect(await resultOf(app, select("select id from rates where rate > 1"))).toEqual([{ id: 1 }]);
    expect(await resultOf(app, 'db.rates.read({ filter = { rate = { gt = 1 } }, operation = "count" })')).toBe(1);
  });

  test("pages pass through infinite values", async () => {
    const app = await appOn(
      dialect,
      `CREATE TABLE t (id AUTO, x FLOAT); INSERT INTO t VALUES (1, 1), (2, ${infinity}), (3, ${infinity}), (4, NULL)`,
    );
    const script = `local ids, after = {}
      for _ = 1, 4 do local page = assert(db.t.read({ sort = args.sort, page = { limit = 1, after = after } }))
        ids[#ids + 1], after = page.results[1].id, page.next end
      return ids`;
    expect(await resultOf(app, script, { args: { sort: "x" } })).toEqual([1, 2, 3, 4]);
    expect(await resultOf(app, script, { args: { sort: "-x" } })).toEqual([4, 2, 3, 1]);
  });

  test("an approved null does not stand for an infinity", async () => {
    const app = await appOn(dialect, "CREATE TABLE t (id AUTO, x FLOAT); INSERT INTO t VALUES (1, 1), (2, NULL)", {
      approve: true,
    });
    const { run } = await errorOf(app, "assert(db.t.update({ id = 1, x = db.t.get({ id = 2 }).x or null }))");
    await app.runs.approve(run);
    await app.database.run(`UPDATE t SET x = ${infinity} WHERE id = 2`);
    expect((await app.resume(run)).error.code).toBe("approval_required");
  });

  test("in a batch, one item's default changes no other item's value", async () => {
    const [column, given, fallback] =
      dialect !== "sqlite"
        ? ["BIGINT DEFAULT (floor(random()))", 1234567890123456789n, 0]
        : ['TEXT DEFAULT "place"', "given", "place"];
    const app = await appOn(dialect, `CREATE TABLE t (id AUTO, v ${column}, n INTEGER)`);
    const rows = await resultOf(app, "db.t.create_many({ { v = args.given }, { n = 1 } })", { args: { given } });
    expect(rows.map(({ v }) => v)).toEqual([given, fallback]);
  });
});

describePostgres("on PostgreSQL", () => {
  test.each(["TABLE t ALTER n", "DOMAIN place"])(
    "a default of %s that reads the table sees a batch's earlier items",
    async (owner) => {
      const app = await appOn(
        "postgres",
        `CREATE DOMAIN place AS integer; CREATE TABLE t (id AUTO, x INTEGER, n place);
       CREATE FUNCTION next_n() RETURNS int LANGUAGE sql STABLE AS 'SELECT coalesce(max(n), 0) + 1 FROM t';
       ALTER ${owner} SET DEFAULT next_n()`,
      );
      expect(await resultOf(app, "db.t.create_many({ { x = 1 }, { x = 2 } })")).toMatchObject([{ n: 1 }, { n: 2 }]);
    },
  );

  test("a view's formula is known for one after its column is renamed", async () => {
    const app = await appOn(
      "postgres",
      `CREATE TABLE team (id INTEGER PRIMARY KEY); INSERT INTO team VALUES (1);
       CREATE TABLE t (id INTEGER, team_id INTEGER, s TEXT); INSERT INTO t VALUES (1, 1, '5'), (2, 2, 'n/a');
       CREATE VIEW v AS SELECT id, r::int AS n FROM (SELECT id, s AS r FROM t WHERE team_id IN (SELECT id FROM team)) AS q;
       ALTER VIEW v RENAME n TO r`,
    );
    expect(await resultOf(app, "db.v.read({ filter = { r = 5 } })")).toEqual([{ id: 1, r: 5 }]);
  });

  test("a numeric that is made from text keeps its digits", async () => {
    const app = await appOn(
      "postgres",
      "CREATE TABLE t (id AUTO, s TEXT, n NUMERIC); INSERT INTO t VALUES (1, '1234567890123456.78', 1234567890123456.78)",
    );
    expect(await resultOf(app, select("select sum(s::numeric) as a, max(n + '1') as b from t"))).toEqual([
      { a: "1234567890123456.78", b: "1234567890123457.78" },
    ]);
  });
});

test("on SQLite, a masked column and one that a view works out compare as the database has them", async () => {
  const mine = [{ where: { who: "me" } }];
  const app = await appOn(
    "sqlite",
    `CREATE TABLE t (id AUTO, who TEXT, n INTEGER); INSERT INTO t VALUES (1, 'me', 5), (2, 'other', 5);
     CREATE VIEW v AS SELECT id, who, CAST(n + 0 AS INTEGER) AS n FROM t`,
    { resources: { t: { fields: { n: { read: mine } } }, v: { allow: { read: mine } } } },
  );
  for (const table of ["t", "v"])
    expect(await resultOf(app, select(`select id from ${table} where n = '5'`))).toEqual([{ id: 1 }]);
});

describe("times on SQLite", async () => {
  const app = await appOn(
    "sqlite",
    "CREATE TABLE t (id AUTO, at DATETIME, sent_at TEXT); INSERT INTO t (id, at) VALUES (1, '2026-03-01 10:00:00'), (2, 0)",
  );

  test("a zero is the start of 1970", async () => {
    expect(
      await resultOf(app, 'db.t.read({ filter = { at = { lt = "2000-01-01" } }, fields = { "id", "at" } })'),
    ).toEqual([{ id: 2, at: "1970-01-01T00:00:00Z" }]);
  });

  test.each(["null", "'2026-03-02'"])("a time is found in a list beside %s", async (other) => {
    expect(
      await resultOf(app, select(`select id from t where at in (datetime('2026-03-01 10:00:00'), ${other})`)),
    ).toEqual([{ id: 1 }]);
  });

  test("text that is only named like a date is compared as it is stored", async () => {
    expect(await resultOf(app, select("select count(*) as n from t where sent_at is not (sent_at || '')"))).toEqual([
      { n: 0 },
    ]);
  });

  test.each([
    "select id from t where at > unixepoch('2030-01-01')",
    "select id from t where at > strftime('%s', '2030-01-01')",
    "select id from t where (at, id) = (select datetime(at), id from t)",
    "select at from t except select datetime(at) from t",
    "select date(at, 'unixepoch') from t",
  ])("what would be compared wrongly is refused: %s", async (sql) => {
    expect(await errorOf(app, select(sql))).toMatchObject({
      code: "invalid_query",
      message: expect.stringContaining("This is SQLite: write"),
    });
  });
});
