// `select` in MySQL's own syntax gives the server's own answer, and no step that it takes for harmless can fail.

import { expect, test, vi } from "vitest";
import { MARIADB_FUNCTIONS, MYSQL_FUNCTIONS } from "../../dist/engines/mysql/functions.js";
import { QueryError } from "../../dist/sql/select/query-error.js";
import { Statement } from "../../dist/sql/select/statement.js";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createNativeDatabase } from "../support/databases.js";
import { describeMysql } from "../support/suites.js";

const SCRIPT = "return assert(db.select(args))";

describeMysql("on %s", async (engine) => {
  const database = await createNativeDatabase(
    engine,
    `SET sql_mode = '';
     CREATE TABLE t (id int PRIMARY KEY, \`First Name\` varchar(9), user varchar(9), n int, d date, j json, KEY by_n (n));
     INSERT INTO t VALUES (1, 'Ann', 'it''s', 7, '2026-01-31', '{"a": {"b": "x"}}'), (2, 'bob', 'a\\\\b', 7, '2026-03-01', '[1]'), (3, 'Cy', NULL, -2, NULL, NULL);
     CREATE TABLE extreme (i int, b bigint, u bigint unsigned, m decimal(40, 20), f float, x double, s varchar(40), l varchar(9) CHARACTER SET latin1,
       y varbinary(9), d date, at datetime(6), tm time, j json, e enum('a'), bits bit(64),
       c decimal(6, 2), uc decimal(6, 2) unsigned);
     INSERT INTO extreme VALUES
       (-2147483648, -9223372036854775808, 0, 1e-20, -3e38, -1e308, '', 'é', x'ff', '0000-00-00', '0000-00-00', '-838:59:59', '"x"', '', 0, -9999, 0),
       (2147483647, 9223372036854775807, 18446744073709551615, 99999999999999999999.9, 3e38, 1e308, '😀 1e999', 'x', '', '9999-12-31', '9999-12-31 23:59:59.999999', '838:59:59', '{"a": 1e308}', 'a', ~0, 9999, 9999),
       (-1, -1, 1, -1, 1e-38, 1e-308, '1e308', '', x'00', '2026-02-00', '0001-01-01', '0', '[]', 'a', 1, 0.01, 0.01);
     SET sql_mode = DEFAULT`,
  );
  const own = [{ where: { id: { gt: 0 } } }];
  const app = await startApp({
    sources: {
      db: { sql: database.url, resources: { t: { allow: { read: own } }, extreme: { allow: { read: true } } } },
    },
  });
  const rows = (sql, params) => resultOf(app, SCRIPT, { args: { sql, params } });
  const values = (row) =>
    row
      .filter((value) => value !== null)
      .map((value) =>
        String(typeof value === "boolean" ? Number(value) : value)
          .replace("T", " ")
          .replace(/Z$/, ""),
      )
      .sort();

  test.each(
    [
      'select `First Name`, "x" as a, user from `t` order by id',
      String.raw`select 'a\'b', 'c\\d' as b, "e""f" as c, 'g\nh' as d, N'i' as e, _utf8mb4'j' as f from dual`,
      String.raw`select id from t where user like 'a\\\\b' or user like 'it\_s'`,
      "select 5--1 as a, 5 - -1 as b, 2*-3 as c, 7 div 2 as d, 7 mod 4 as e, mod(7, 4) as f, 7 / 2 as g # note\n-- note",
      "select id from t where n = 7 && id = 1 || id = 3 order by id",
      "select !0 + 1 as a, ~1 & 7 as b, 2 ^ 3 * 2 as c, 1 << 2 as d, null <=> null as e, 0x1F + 0 as f, b'11' + 0 as g",
      "select id from t where `First Name` regexp '^[ab]' and `First Name` not rlike 'n$'",
      "select id from t where binary `First Name` = 'bob' or `First Name` collate utf8mb4_bin = 'ANN'",
      "select cast(123 as char) as a, cast('1.5' as decimal(3, 2)) as b, cast(-1.5 as signed integer) as c, convert(7, char(1)) as d, convert('é' using latin1) as e",
      "select d + interval 1 month as a, date_sub(d, interval n * 2 day) as b, d - interval '1:30' hour_minute as c from t where id = 1",
      "select timestampdiff(day, d, '2026-12-31') as a, extract(year_month from d) as b, date_format(d, '%Y %b') month, year(d) year from t order by id",
      "select group_concat(distinct n order by n desc separator ' é ') as a, group_concat(id, user order by id) as b from t",
      "select trim(leading 'A' from `First Name`) as a, position('n' in `First Name`) as b, substr(`First Name` from 2) as c, left(user, 2) as d, if(n > 0, 'y', 'n') as e from t order by id",
      "select n, count(*) as c from t group by n with rollup",
      "select month(d) as m, count(*) as c from t where d is not null group by month(d) with rollup",
      "select month(d) as m, sum(month(d) = 1) as c from t where d is not null group by month(d) with rollup",
      "select json_value(j, '$[last]') as a from t where id = 2",
      "select coalesce(n, 'all') as m, count(*) as c from t group by n with rollup",
      `select text "Body", t.n 'N', 1 'one', case when n > 0 then 'y' end 'label' from (select user as text, n from t) t order by 1`,
      "select n as id, count(*) as c from t group by id, n having id = 1",
      "select json_value(j, '$.a.b') as a, date_format(d, '2024-01-01 10:00') as c from t where id = 1",
      "select id, sum(id) over (partition by n order by id) as s from t where id not in (select a from (select id as a from t where n < 0 limit 9) x)",
      "select id * 2 as twice from t having twice > 2 order by 1",
      "select n + 1 as m, sum(id) as id from t group by 1 having id > 2 and m > 0 and sum(n) > 0",
      "select count(*) as c from (select n from t) d group by d.n having c = 1",
      "select a.id from t a force index (by_n) straight_join t b join t c order by a.id limit 8, 2",
      "select id, sum(n) over (order by d range between interval 1 month preceding and current row) as s from t where d is not null and 0 union select 1, 2",
      "select id from t where n > all (select n from t where id = 3) order by id",
      "select json_unquote(json_extract(j, '$.a.b')) as a from t where id = 1",
      "select lpad(id, n, '0') as a, repeat('ab', id) as b, 1e2 as c, .5 as d from t where id = 1",
      "select sum(n) as 'the total', max(d) \"last\" from t",
    ].filter((sql) => !(database.isMariadb && /range between interval|having id = 1/.test(sql))),
  )("%s", async (sql) => {
    const expected = await database.rows(sql);
    expect(expected).not.toEqual([]);
    expect((await rows(sql)).map((row) => values(Object.values(row)))).toEqual(expected.map(values));
  });

  test("the JSON operators work on both servers, and a time may have an offset", async () => {
    expect(
      await rows("select j -> '$.a' as a, j ->> '$.a.b' as b from t where d = $1", ["2026-01-31T02:00:00+02:00"]),
    ).toEqual([{ a: { b: "x" }, b: "x" }]);
  });

  test("a window over a view with a subquery has only the view's rows", async () => {
    await database.run(`CREATE VIEW v AS SELECT id, n FROM t;
      CREATE VIEW w AS SELECT id, n FROM v WHERE id NOT IN (SELECT id FROM t WHERE n < 0)`);
    const own = await startApp({ sources: { db: { sql: database.url } } });
    const sql = "select sum(id) over (partition by n order by id) as s from w order by 1";
    expect(await resultOf(own, SCRIPT, { args: { sql } })).toEqual([{ s: 1 }, { s: 3 }]);
  });

  test("a JSON path belongs to its column, also after a sign", async () => {
    expect(await rows("select -t.j -> '$[0]' 'a' from t where j ->> '$[0]' collate utf8mb4_bin = '1'")).toEqual([
      { a: -1 },
    ]);
  });

  test("a text of `tables` meets a column inside a function or a union, and a number does not meet a text", async () => {
    const { url } = await createNativeDatabase(
      engine,
      `CREATE TABLE c (name varchar(9), code varchar(9) COLLATE utf8mb4_bin) COLLATE utf8mb4_swedish_ci;
       INSERT INTO c VALUES ('Ann', 'ann')`,
    );
    const own = await startApp({ sources: { db: { sql: url } } });
    const args = (sql) => ({ args: { sql, tables: { g: [{ name: " ANN", n: 0, flag: false }] } } });
    const joined = "select c.name from g join c on lower(trim(g.name)) = lower(c.name) union all select name from g";
    expect(await resultOf(own, SCRIPT, args(joined))).toEqual([{ name: "Ann" }, { name: " ANN" }]);
    expect(await resultOf(own, SCRIPT, args("select 1 from g join c on trim(g.name) = c.code"))).toEqual([]);
    for (const name of ["n", "flag"])
      expect((await errorOf(own, SCRIPT, args(`select 1 from g join c on g.${name} = c.name`))).message).toContain(
        "cast",
      );
  });

  test.each([
    ["select ifnull(month(d), 0) as m from t group by month(d) with rollup", "an outer query"],
    [String.raw`select 'a\0b'`, "NUL"],
    ["select id from t order by d nulls last", "order by x is null"],
    ["select count(*) filter (where n > 0) from t", "case when"],
    ["select 1 from t a full join t b on 1", "a left join"],
    ["select 1 from t where n is distinct from 1", "<=>"],
    ["select user || ' ' || user from t", "concat"],
    ["select 1 | 2 & 3", "parentheses"],
    ["select /*! sleep(1), */ 1", "no comment that is code"],
    ["select @@version", "no variable"],
    ["select load_file('x')", "The database has it"],
    ["select date_trunc('month', d) from t", "date_format"],
    ["select 'é', `nme` from t", "position 13"],
    ["select 1 from t where", "`backticks`"],
  ])("%s is refused with the way to write it", async (sql, advice) => {
    expect(await errorOf(app, SCRIPT, { args: { sql } })).toMatchObject({
      code: "invalid_query",
      message: expect.stringContaining(advice),
    });
  });

  test("an error quotes no value, and no rule", async () => {
    const { message } = await errorOf(app, SCRIPT, { args: { sql: "select exp(n * 1000) from t" } });
    expect(message).toBe(
      "The database refused the query: a number is out of range (error 1690). Cast it to decimal(65) or double first.",
    );
  });

  const functions = database.isMariadb ? MARIADB_FUNCTIONS : MYSQL_FUNCTIONS;

  test("each listed function is the server's own, and so calls no stored one", async () => {
    const unknown = [];
    for (const name of functions.keys())
      if ((await database.rows(`SELECT ${name}(1)`).catch(({ errno }) => errno)) === 1305) unknown.push(name);
    // The parser makes these of `trim` and `escape`.
    expect(unknown).toEqual(["btrim", "like_escape"]);
  });

  test("a step that counts as leakproof gives no error that depends on a row", { timeout: 300_000 }, async () => {
    const columns = "i b u m f x s l y d at tm j e bits".split(" ");
    const operands = [...columns, "2", "-1", "'😀'", "'%Y'", "'2026-01-01'"];
    const pairs = columns.flatMap((column, at) =>
      operands.filter((_, other) => (at + other) % 3 === 0 || other >= columns.length).map((other) => [column, other]),
    );
    const calls = [...functions]
      .filter(([, { kind, isLeakproof }]) => kind === "scalar" && isLeakproof)
      .map(([name]) => name);
    const steps = [
      ...columns.flatMap((a) => [
        `-${a}`,
        `!${a}`,
        `${a} ->> '$.a'`,
        `d + interval ${a} day`,
        ...["signed", "unsigned", "decimal(5, 2)", "double", "char", "date"].map((type) => `cast(${a} as ${type})`),
      ]),
      ...["+", "-", "*", "/", "%", "div", "&", "<<", "=", "<", "like"].flatMap((sign) =>
        columns.flatMap((a) => operands.map((b) => `${a} ${sign} ${b}`)),
      ),
      ...columns.flatMap((a) => operands.map((b) => `${a} in (${b}, ${b})`)),
      // The server's type for a result may not be the one that Tidelock expects.
      ...calls.flatMap((name) =>
        ["i", "c", "uc", "tm", "at"].flatMap((a) =>
          ["* 9000000000000000", "- 9000000000000000"].map((rest) => `${name}(${a}) ${rest}`),
        ),
      ),
      "100000 / (1e-308 * c)",
      "i / (m * m * m)",
      ...calls.flatMap((name) => [...columns.map((a) => `${name}(${a})`), ...pairs.map((pair) => `${name}(${pair})`)]),
    ];
    const { finish } = Statement.prototype;
    const spy = vi.spyOn(Statement.prototype, "finish").mockImplementation(function (whole) {
      if (this.failingSteps) throw new QueryError("It may fail.");
      return finish.call(this, whole);
    });
    // A step that is refused with no row to read is refused whatever is hidden.
    const script = `local failing, passed = {}, 0
      for _, step in ipairs(args) do
        if db.select("select " .. step .. " as v from extreme") then passed = passed + 1
        elseif db.select("select " .. step .. " as v from extreme where i = 5") then failing[#failing + 1] = step end
      end
      return failing, passed`;
    const outcomes = [];
    try {
      for (let start = 0; start < steps.length; start += 100)
        outcomes.push(await resultOf(app, script, { args: steps.slice(start, start + 100) }));
    } finally {
      spy.mockRestore();
    }
    expect(outcomes.flatMap(([failing]) => failing).join("; ")).toBe("");
    expect(outcomes.reduce((sum, [, passed]) => sum + passed, 0)).toBeGreaterThan(4000);
  });
});
