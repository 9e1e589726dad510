import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, isMysql } from "../support/suites.js";

const KEY = "123e4567-e89b-42d3-a456-426614174000";
const TICKETS = [
  { email: "a@x", id: "1", hours: 1.5, n: 2, open: true, day: "2026-03-01", at: "2026-03-01T02:00:00+02:00", key: KEY },
  { email: "b@x", id: "2", hours: 2, n: 3, open: false, day: "2026-03-02", meta: { k: "v" }, cost: "10.50" },
  { email: "hidden@x", id: "3", cost: "9" },
  { email: `'); DROP TABLE customer; --"\\ {NULL}, é😀`, id: "", cost: "" },
];

describeEngines("`tables` in select on %s", async (engine) => {
  const database = await createDatabase(
    engine,
    `CREATE TABLE customer (id INTEGER PRIMARY KEY, org TEXT, email TEXT, since DATE, token UUID, pay INTEGER);
    INSERT INTO customer VALUES (1, 'a', 'a@x', '2026-03-01', '${KEY}', 5), (2, 'a', 'b@x', '2026-01-01', NULL, 5), (3, 'b', 'hidden@x', NULL, NULL, 0);
    CREATE TABLE big (id INTEGER PRIMARY KEY, org TEXT, email TEXT);
    INSERT INTO big WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 500)
    SELECT (a.i - 1) * 100 + b.i, 'a', 'u' || ((a.i - 1) * 100 + b.i) FROM s a, s b WHERE b.i <= 100`,
  );
  const resources = { customer: { tenant: "org" }, big: { tenant: "org" } };
  const app = await startApp({ sources: { db: { sql: database.url, allow: { read: true }, resources } } });
  const options = (sql, tables) => ({ tenant: "a", args: { sql, tables } });
  const select = (sql, t = TICKETS) => resultOf(app, "db.select(args)", options(sql, { t }));
  const column = async (...input) => (await select(...input)).map((row) => Object.values(row)[0]);

  test.each([
    ["select c.id from t join customer c on c.email = t.email order by 1", [1, 2]],
    ["select c.id from t join customer c using (id) order by 1", [1, 2]],
    ["select c.id from customer c, t where c.since = t.day", [1]],
    ["select c.id from customer c, t where c.since = t.at", [1]],
    ["select c.id from customer c, t where c.token = t.key", [1]],
    ["select t.email from t where t.id in (select id from customer) and t.open", ["a@x"]],
    ["select id from customer where id in (select id from t) order by 1", [1, 2]],
    ["select t.id from t where cost > 9.5", ["2"]],
    ["select sum(cost) from t", [19.5]],
    ["select sum(hours * n) from t", [9]],
    ["select n / 2 from t where not open", [isMysql(engine) ? 1.5 : 1]],
    ["select meta from t where meta is not null", [{ k: "v" }]],
    ["select at from t where at like '%+02:00'", [TICKETS[0].at]],
    ["select email from t where id = ''", [TICKETS[3].email]],
    ["select count(*) from t a, t b", [16]],
    ["with t as (select 7 as n) select n from t", [7]],
    ["with mine as (select email from t) select count(*) from mine join customer using (email)", [2]],
    // The hidden customer would divide by zero.
    ["select c.id from t join customer c on c.email = t.email and 10 / c.pay = 2 order by 1", [1, 2]],
  ])("%s", async (sql, values) => {
    expect(await column(sql)).toEqual(values);
  });

  test("it shadows a table, which keeps its longer name", async () => {
    const sql = "select (select count(*) from customer) as given, (select count(*) from db.customer) as own";
    expect(await resultOf(app, "db.select(args)", options(sql, { customer: [{ id: 9 }] }))).toEqual([
      { given: 1, own: 2 },
    ]);
  });

  test.runIf(engine !== "postgres")("a unit of time is an alias without `as`", async () => {
    expect(await select("select substr(day, 1, 7) month, n year from t where open")).toEqual([
      { month: "2026-03", year: 2 },
    ]);
  });

  test.each([
    ["select v / 2 as x from t", "{ { v = 5.0 } }", [{ x: 2.5 }]],
    ["select count(*) as x from customer where id in (select id from t)", 'db.select("select null as id")', [{ x: 0 }]],
    ["select (select count(id) from t) as x from customer", "{}", [{ x: 0 }, { x: 0 }]],
    ["select v + 0 as x from t", '{ { v = "1234567890123456789" } }', [{ x: 1234567890123456789n }]],
  ])("%s on %s", async (sql, rows, result) => {
    expect(await resultOf(app, `db.select({ sql = args.sql, tables = { t = ${rows} } })`, options(sql))).toEqual(
      result,
    );
  });

  test.each([
    ["select sum(v) from t", "1,200"],
    ["select v from t where v > 9", "n/a"],
    ["with x as (select * from t) select v from x where v > 9", "10"],
  ])("%s on %j is refused, and never compared as text", async (sql, v) => {
    expect((await errorOf(app, "db.select(args)", options(sql, { t: [{ v }] }))).message).toContain(
      "is used as a number",
    );
  });

  test("an empty list has any column", async () => {
    expect(await select("select * from t", [])).toEqual([]);
    expect(
      await select("select t.a, sum(b) as s from t join customer c on c.id = t.x group by t.a order by t.a", []),
    ).toEqual([]);
    expect(await column("select coalesce(t.n, 0) from customer c left join t using (id)", [])).toEqual([0, 0]);
  });

  test("50,000 rows join a table on a column with no index, also in each", async () => {
    // MariaDB has no hash join, so it needs an index on the right side of a left join.
    if (database.isMariadb) await database.run("CREATE INDEX by_email ON big (email)");
    const script = `local t = {} for i = 1, 50000 do t[i] = { email = "u" .. i * 2, n = i, name = "Name " .. i } end
      local walked = 0
      for _ in each(db.select, { sql = "select t.name from big b join t on t.email = b.email", tables = { t = t } }) do walked = walked + 1 end
      return walked, assert(db.select({ sql = "select sum(n) as s from t left join big using (email) where big.id > 0 or t.n < 0", tables = { t = t } }))[1].s`;
    expect(await resultOf(app, script, { tenant: "a" })).toEqual([25_000, 312_512_500]);
  });

  test.each([
    [{ t: [{ a: 1 }, { a: "x" }] }, '`t.a` mixes types: row 1 has 1, and row 2 has "x"'],
    [{ t: [1] }, "Row 1 of `t` must be a record"],
    [{ t: "x" }, "must be a list of records"],
    [{ t: [{ a: "\0" }] }, "NUL"],
    [{ t: [{ b: 1 }] }, "Unknown column `a`"],
    [{ tt: [] }, "Tables: tt, customer"],
  ])("%j is refused", async (tables, text) => {
    expect((await errorOf(app, "db.select(args)", options("select a from t", tables))).message).toContain(text);
  });
});
