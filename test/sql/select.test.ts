import { beforeAll, expect, test } from "vitest";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { describeEngines, describePostgres, isMysql, kindOf } from "../support/suites.js";

const SCHEMA = `
  CREATE TABLE team (id AUTO, name TEXT NOT NULL, owner INTEGER, org TEXT);
  CREATE TABLE person (id AUTO, team_id INTEGER REFERENCES team (id), name TEXT, salary INTEGER, pin TEXT, hired TIMESTAMP, born DATE, active BOOLEAN);
  CREATE TABLE vault (id AUTO, secret TEXT);
  INSERT INTO team VALUES (1, 'red', 1, 'a'), (2, 'blue', 2, 'a'), (3, 'green', 1, 'b');
  INSERT INTO person VALUES (1, 1, 'Ann', 10, '1', '2026-01-02 03:04:05', '1990-05-06', true), (2, 1, 'Bob', 30, '2', '2026-01-02 03:04:05.5', NULL, false),
    (3, 2, 'Cy', 100, 'secret', '2026-03-01 00:00:00', NULL, true), (4, 3, 'Di', 100, '4', NULL, NULL, true);`;
const RESOURCES = {
  team: { tenant: "org", allow: { read: [{ where: { owner: "$actor.id" } }] } },
  person: {
    allow: { read: [{ where: { team: { owner: "$actor.id" } } }], write: true },
    fields: {
      pin: { read: [{ when: { role: "admin" } }] },
      salary: { read: [{ where: { active: true } }, { when: { role: "admin" } }] },
    },
  },
};
const ann = { actor: { id: 1 }, tenant: "a" };
const admin = { actor: { id: 1, role: "admin" }, tenant: "a" };
const SCRIPT = "return assert(db.select(args))";

describeEngines("on %s", (dialect) => {
  const [isSqlite, isPostgres] = [dialect === "sqlite", dialect === "postgres"];
  const own = (sqlite, postgres, mysql) => ({ sqlite, postgres, mysql })[kindOf(dialect)];
  let app, database;
  beforeAll(async () => {
    database = await createDatabase(dialect, SCHEMA);
    app = await startApp({
      sources: { db: { sql: database.url, resources: RESOURCES } },
      limits: { rows: 50, memoryMb: 16 },
    });
  });
  const rows = (sql, params, caller = admin) => resultOf(app, SCRIPT, { ...caller, args: { sql, params } });
  const refusal = async (sql, caller = ann) => {
    const { code, message } = await errorOf(app, SCRIPT, { ...caller, args: { sql } });
    expect(code, message).toBe("invalid_query");
    return message;
  };

  test("a text that is sent again and again gives each caller their own rows", async () => {
    const other = { actor: { id: 2 }, tenant: "a" };
    const named = (id, caller) => rows("select name from person where id = $1", [id], caller);
    for (let turn = 0; turn < 12; turn++) {
      expect(await named(1, ann)).toEqual([{ name: "Ann" }]);
      expect(await named(3, ann)).toEqual([]);
      expect(await named(1, other)).toEqual([]);
      expect(await named(3, other)).toEqual([{ name: "Cy" }]);
    }
  });

  test("tables hold the caller's rows, masked, with values as read gives them", async () => {
    expect(await rows("SELECT * FROM DB.Person ORDER BY hired", [], ann)).toEqual(
      await resultOf(app, "return db.person.read({})", ann),
    );
    expect(await rows("select sum(salary) as total, max(hired) as last, count(*) from person", [], ann)).toEqual([
      { total: 10, last: "2026-01-02T03:04:05.500Z", count: 2 },
    ]);
    expect((await errorOf(app, SCRIPT, { actor: { id: 1 }, args: { sql: "select 1 from team" } })).code).toBe(
      "forbidden",
    );
  });

  test.each([
    [
      "select t.name, count(*) as n from team t join person p on p.team_id = t.id group by t.id having n > 1",
      [{ name: "red", n: 2 }],
    ],
    [
      "select id, p.name from team full join person p using (id) order by id desc",
      [
        { id: 2, name: "Bob" },
        { id: 1, name: "Ann" },
      ],
    ],
    [
      "select name || '!' as a, count(*) as n from person group by name || '!' order by name || '!' limit 1 offset 1",
      [{ a: "Bob!", n: 1 }],
    ],
    ["with team as (select 2 as id, 1 as owner) select count(*) as n from person, team", [{ n: 2 }]],
    [
      "with recursive n(i) as (select 1 union all select i + 1 from n where i < 4) select sum(i) as s from n",
      [{ s: 10 }],
    ],
    [
      "select sum(salary) over w as s from person window w as (order by id rows between 1 preceding and current row)",
      [{ s: 10 }, { s: 40 }],
    ],
    ["select v.* from (values (1, 'a'), (2, 'b')) v(n, t) where n between symmetric 3 and 2", [{ n: 2, t: "b" }]],
    ["select 1 as n union select 2 intersect select 2 order by n desc", [{ n: 2 }, { n: 1 }]],
    [
      "select count(*) filter (where active) as n, 7 / 2 as half, 7 / 2.0 as exact from person",
      [{ n: 1, half: 3, exact: 3.5 }],
    ],
    ["select name from person where hired > '2026-01-02 03:04:05' and hired < '2026-01-03'", [{ name: "Bob" }]],
    [
      "select name from person where hired = '2026-01-02T03:04:05Z' and born = '1990-05-06' and name like 'A!%%' escape '!' is false",
      [{ name: "Ann" }],
    ],
    [
      "select case active when true then 'y' else 'n' end as a, salary > 10 as rich from person order by hired desc",
      [
        { a: "n", rich: true },
        { a: "y", rich: false },
      ],
    ],
    ["select percentile_cont(0.5) within group (order by salary) as m from person", [{ m: 20 }]],
    ["select avg(salary) / 3 as third, null as nothing from person;", [{ third: expect.closeTo(6.6667, 3) }]],
  ])("the query %s gives the right rows", async (sql, expected) => {
    if (isSqlite && sql.includes("within group")) sql = "select median(salary) as m from person";
    const isLacking = isMysql(dialect) && /full join|\|\||filter|within group/.test(sql);
    if (isLacking) expect(await refusal(sql, admin)).toContain("This is MySQL: write");
    else expect(await rows(sql)).toEqual(expected);
  });

  test("`show tables` is told where the tables are listed", async () => {
    expect(await refusal("show tables")).toContain("The source's page in get-docs lists its tables.");
  });

  test("`escape` may stand in a condition under a rule", async () => {
    expect(
      await rows("select id from person where name like 'A!n%' escape '!' and name not like '!%' escape '!'"),
    ).toEqual([{ id: 1 }]);
  });

  test("a parameter is never read as SQL", async () => {
    const text = "'; drop table person; --";
    expect(
      await rows("select $1 as t, $2 * 2 as n, name from person where id in ($3) and $4", [text, 1.25, [2, 3], true]),
    ).toEqual([{ t: text, n: 2.5, name: "Bob" }]);
    expect(await refusal("select $1")).toContain("$1 has no value");
  });

  test("a hidden name gets the error of one that does not exist, with the place and the nearest names", async () => {
    expect((await refusal("select pin from person")).replaceAll("pin", "pix")).toBe(
      await refusal("select pix from person"),
    );
    expect((await refusal("select 1 from vault")).replaceAll("vault", "vaulx")).toBe(
      await refusal("select 1 from vaulx"),
    );
    expect(await refusal("select 'é',\n  nme from person")).toMatch(
      /Did you mean `name`\?.*position 15 \(line 2, column 3\), near: nme/,
    );
    expect(await refusal("select 'é' from from")).toContain("position 17");
    expect(await refusal("select p.id, t.id from person p, team t")).toContain("alias");
    expect(await refusal("select name from person p, team t")).toContain("`p.name` or `t.name`");
    expect(await refusal("select 1 from team", { ...ann, only: ["db.select", "db.person.*"] })).toContain(
      "Unknown table `team`",
    );
  });

  test.each([
    "delete from person",
    "select 1; select 2",
    "with gone as (delete from person returning id) select * from gone",
    "select * into copy from person",
    "select * from person for update",
    "select pg_sleep(1)",
    "select set_config('role', 'postgres', false)",
    "select current_user",
    "select pg_read_file('/etc/passwd')",
    "select load_extension('x')",
    "select public.lower('A')",
    "select * from pg_catalog.pg_class",
    "select * from sqlite_master",
    "select * from pragma_table_info('vault')",
    "select 'vault'::regclass",
    "select p from person p",
    "select p.row_to_json from person p",
    "select ctid, rowid from person",
    'select count(*) over "a) from vault --" from person',
    "select 1 operator(public.+) 1",
    "select 1 \0 from vault",
    "",
    `select ${"(select ".repeat(3000)}1${")".repeat(3000)}`,
    `select 1${"+1".repeat(20_000)}`,
    `select ${"(".repeat(40)}1${" between 0 and 1)".repeat(40)}`,
    `select 1${" ".repeat(60_000)}`,
  ])("the query %s is refused, and changes nothing", async (sql) => {
    await refusal(sql);
    expect(await rows("select count(*) as n from person")).toEqual([{ n: 2 }]);
  });

  test("a failing expression tells nothing of hidden rows", async () => {
    const failing = own(
      "abs(-9223372036854775708 - salary) > 0 and json(pin) > ''",
      "1 / (salary - 100) = 0 and pin::int > 0",
      "9223372036854775708 + salary > 0 and json_extract(pin, '$') is not null",
    );
    expect(await rows(`select count(*) as n from person where ${failing}`)).toEqual([{ n: 2 }]);
  });

  test
    .runIf(isPostgres)
    .each([
      "group by salary having 1 / (case when false then count(*) else salary end - 100) = 5",
      "where length(case when salary = 100 then '\\xff'::bytea end, 'UTF8') = 5",
      "where coalesce(case when salary = 100 then '5000000-01-01'::date end, now()) > '2999-01-01'",
    ])("a test that only looks harmless raises no error from a hidden row: %s", async (rest) => {
    expect(await rows(`select salary from person ${rest}`)).toEqual([]);
  });

  test
    .runIf(isSqlite)
    .each([
      "hired < date(hired) || ' 12:00:00'",
      "hired < (select '2026-01-02 04:00:00')",
      "coalesce(hired, datetime('now')) < '2026-01-02 04:00:00'",
      "coalesce(hired, born) < '2026-01-02 04:00:00'",
      "(hired, id) < ('2026-01-02 04:00:00', 0)",
      `hired in (select value from json_each('["2026-01-02 03:04:05", "2026-01-02 03:04:05.5"]'))`,
      "max(hired, '2026-01-02 04:00:00') = '2026-01-02T04:00:00Z'",
      "nullif(hired, '2026-01-02 03:04:05') is null or id = 2",
    ])("times compare as instants, however they are spelled: %s", async (test) => {
    expect(await rows(`select id from person where ${test}`)).toEqual([{ id: 1 }, { id: 2 }]);
  });

  test("a subquery uses the outer row in `values`, and in `limit` where the database can", async () => {
    expect(await rows("select (values (p.salary)) as a from person p order by id")).toEqual([{ a: 10 }, { a: 30 }]);
    const limited = "select (select 7 limit p.id) as a from person p";
    if (isPostgres) expect(await rows(limited)).toEqual([{ a: 7 }, { a: 7 }]);
    else expect(await refusal(limited)).toContain("There is no `p`");
  });

  test("a row compares with a subquery, and a function's alias names its value", async () => {
    expect(await rows("select id from person where (team_id, salary) = (select 1, max(salary) from person)")).toEqual([
      { id: 2 },
    ]);
    expect(await refusal("with n(i) as (select 1 union all select i + 1 from n) select i from n")).toContain(
      "`with recursive`",
    );
    if (isPostgres)
      expect(await rows(`select x ->> 'a' as a from jsonb_array_elements('[{"a":1}]') x`)).toEqual([{ a: "1" }]);
  });

  test("select sees the script's own writes, works in each and parallel, and obeys the limits", async () => {
    const count = "with recursive n(i) as (select 1 union all select i + 1 from n where i < 120) select i from n";
    const script = `assert(db.person.create({ team_id = 1, name = "Eve" }))
      local _, failed = db.select("select sum(id, id, id) from person")
      local sum = 0
      for row in each(db.select, args.count) do sum = sum + row.i end
      local both = parallel({ 1, 2 }, function() return #db.select("select id from person") end)
      assert(db.person.create({ team_id = 1, name = "Flo" }))
      return { failed.code, sum, both, select(2, db.select(args.count)).code }`;
    expect(await resultOf(app, script, { ...ann, args: { count }, dryRun: true })).toEqual([
      "invalid_query",
      7260,
      [3, 3],
      "too_many_rows",
    ]);
    const huge = own(
      ["select printf('%.*c', 20000000, 'x')"],
      ["select length(repeat('x', 900000000))", "select repeat('x', 1000000) from generate_series(1, 40)"],
      ["select length(repeat('x', 900000000))", `select repeat('x', 1000000) from (${count}) s`],
    );
    for (const sql of huge) expect((await errorOf(app, SCRIPT, { ...ann, args: { sql } })).code).toBe("too_large");
  });

  test("`select: false` hides it, and an action of that name wins", async () => {
    const own = await startApp({ sources: { db: { sql: database.url, actions: { select: action(() => "mine") } } } });
    expect(await resultOf(own, "return db.select('select 1')")).toBe("mine");
    const closed = await startApp({ sources: { db: { sql: database.url, select: false } } });
    expect((await errorOf(closed, "return db.select('select 1')")).code).toBe("unknown_callable");
  });

  test.runIf(isSqlite).each([
    ["select hired::date from person", "date(x)"],
    ["select hired - born from person", "julianday(a) - julianday(b)"],
    ["select date('now') - interval '1 day'", "'+7 days'"],
    ["select extract(year from hired) from person", "strftime('%Y', d)"],
    ["select 1 from person where strftime('%Y', hired) = 2026", "in quotes"],
    ["select 1 from person where name ilike 'a'", "`like`"],
    ["select distinct on (name) id from person", "row_number()"],
    ["select * from generate_series(1, 3)", "with recursive"],
    ["select salary::numeric / 3 from person", "cast(x as real)"],
  ])("what SQLite lacks or would misread is refused with the way to write it: %s", async (sql, advice) => {
    expect(await refusal(sql)).toContain(advice);
  });

  test.runIf(isSqlite)("SQLite's own functions work", async () => {
    const sql = `select strftime('%Y', hired) as y, trim(' a ') as t, json_object('a', json_array(1)) as j, json('{"b":2}') ->> 'b' as b, e.value
      from person, json_each('[7]') e where hired < datetime('now') and y = '2026' and person.id = 1`;
    expect(await rows(sql)).toEqual([{ y: "2026", t: "a", j: { a: [1] }, b: 2, value: 7 }]);
  });

  test.runIf(isPostgres).each([
    ["select distinct on (team_id) name from person order by team_id, salary desc", [{ name: "Bob" }]],
    [
      "select top.name from team t, lateral (select name from person where team_id = t.id order by id limit 1) top",
      [{ name: "Ann" }],
    ],
    [
      "select d, n from generate_series(date '2026-01-01', '2026-01-01', interval '1' day) with ordinality g(d, n)",
      [{ d: "2026-01-01T00:00:00Z", n: 1 }],
    ],
    [
      "select array_agg(name order by id) as a, json_agg(json_build_object('n', id)) -> 0 as j, string_agg(name, ',') as s from person where id = any('{1}')",
      [{ a: ["Ann"], j: { n: 1 }, s: "Ann" }],
    ],
    [
      "select to_char(hired, 'YYYY-MM') as m, count(*) as n from person group by rollup (to_char(hired, 'YYYY-MM')) order by 1",
      [{ m: "2026-01", n: 2 }, { n: 2 }],
    ],
    [
      "select extract(year from hired) as y, hired::date - born as days, born + make_interval(days => 1) as next, age(born, born) as a from person where name ilike 'a%' and name ~ '^A' and name similar to 'A%'",
      [{ y: 2026, days: 13025, next: "1990-05-07T00:00:00Z", a: "00:00:00" }],
    ],
    [
      "select (array[1, 2])[2] as two, 12345678901234567890.25 as exact, greatest(1, 2) as g, (1, 2) < (1, 3) as less, 5 > all (select id from person) as top",
      [{ two: 2, exact: "12345678901234567890.25", g: 2, less: true, top: true }],
    ],
  ])("the query %s gives the database's own answer", async (sql, expected) =>
    expect(await rows(sql)).toEqual(expected),
  );

  test.runIf(isPostgres)("the database's own complaints come in the script's names, with their place", async () => {
    expect(await refusal("select round(salary::float, 2) from person")).toMatch(
      /round\(double precision, integer\).*x::numeric.*position 8/,
    );
    expect(await refusal("select name, count(*) from person")).toContain('"person.name" must appear');
    expect(await refusal("select 1 from person where hired > 'soon'")).toContain('"soon"');
    expect(await refusal("select name::int from person")).not.toContain("Ann");
  });
});

describePostgres("on PostgreSQL", () => {
  test("no user-defined function or operator is reached, and nothing is written, even by a view", async () => {
    const database = await createDatabase(
      "postgres",
      `CREATE TABLE log (id AUTO);
      CREATE FUNCTION lower(int) RETURNS int LANGUAGE sql AS 'INSERT INTO log DEFAULT VALUES RETURNING id';
      CREATE OPERATOR ~ (FUNCTION = lower, RIGHTARG = int); CREATE FUNCTION plus(text, text) RETURNS text LANGUAGE sql RETURN 'mine';
      CREATE OPERATOR + (FUNCTION = plus, LEFTARG = text, RIGHTARG = text); CREATE VIEW noisy AS SELECT lower(1) AS n`,
    );
    const app = await startApp({ sources: { db: { sql: database.url, allow: { read: true, write: true } } } });
    const script = `local function codes() local found = {}
        for i, sql in ipairs({ "select lower(1)", "select 'a'::text + 'b'::text", "select n from noisy" }) do found[i] = select(2, db.select(sql)).code end
        return found end
      return { codes(), db.log.create({}) and codes(), db.log.create({}) and "still writes" }`;
    const codes = ["invalid_query", "invalid_query", "forbidden"];
    expect(await resultOf(app, script)).toEqual([codes, codes, "still writes"]);
    expect(await database.rows("SELECT count(*) FROM log")).toEqual([[2]]);
  });

  test("the planner's statistics tell nothing of hidden values", async () => {
    const database = await createDatabase(
      "postgres",
      `CREATE TABLE note (id AUTO, owner INTEGER, body TEXT);
      INSERT INTO note (owner, body) SELECT 2, 'secret' FROM generate_series(1, 200); ANALYZE note`,
    );
    const app = await startApp({
      sources: { db: { sql: database.url, allow: { read: [{ where: { owner: "$actor.id" } }] } } },
    });
    expect(
      await resultOf(app, SCRIPT, { ...ann, args: { sql: "select id from note where body like '%secre\\'" } }),
    ).toEqual([]);
  });

  test("select runs under the source's `session`", async () => {
    const database = await createDatabase(
      "postgres",
      `CREATE TABLE note (id AUTO, owner TEXT); INSERT INTO note VALUES (1, '1'), (2, '2');
      ALTER TABLE note ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON note USING (owner = current_setting('app.id'))`,
    );
    const session = { role: (await createRole(database)).name, settings: { "app.id": "$actor.id" } };
    const app = await startApp({ sources: { db: { sql: database.url, session } } });
    expect(await resultOf(app, "return db.select('select id from note where 1 / (id - 2) <> 0')", ann)).toEqual([
      { id: 1 },
    ]);
  });
});
