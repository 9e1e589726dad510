// Values that the servers or their driver would silently read, compare or cut wrongly.

import { expect, test } from "vitest";
import { errorOf, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createNativeDatabase } from "../support/databases.js";
import { tidelock } from "../support/processes.js";
import { describeMysql } from "../support/suites.js";

describeMysql("on %s", async (engine) => {
  const LONG = "x".repeat(1500);
  const database = await createNativeDatabase(
    engine,
    `SET sql_mode = '';
     CREATE TABLE doc (id int PRIMARY KEY, org varchar(9), latin varchar(9) CHARACTER SET latin1, KEY (org), UNIQUE (latin));
     INSERT INTO doc VALUES (1, 'acme', 'é'), (2, 'ACME', '?'), (3, 'ácme', '1abc'), (4, 'acme ', NULL);
     CREATE TABLE odd (id int PRIMARY KEY, big bigint, f float, flag tinyint(1), bits bit(8), on_off bit(1), day date, at timestamp NULL,
       wall datetime, doc json, size enum('small', 'large'), body text, sent varchar(40));
     INSERT INTO odd VALUES
       (1, 9007199254740993, 16777216, 2, 1, 1, '2026-00-00', '2026-01-02 03:04:05', '2026-06-30 20:00:00', '{"n": 9007199254740993, "a": 1}', 'large', '${LONG}b', '2026-01-02T05:04:05+02:00'),
       (2, 1, 1.1, 0, 49, 0, '2026-01-02', NULL, '2026-01-31 20:00:00', '[1]', 'small', '${LONG}a', 'soon');
     CREATE TABLE many (id int PRIMARY KEY);
     INSERT INTO many WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 3000) SELECT i FROM s`,
  );
  const mask = { read: [{ where: { id: { gt: 0 } } }] };
  const resources = {
    doc: {},
    own: { table: "doc", tenant: "org" },
    by_latin: { table: "doc", key: "latin" },
    odd: { fields: { sent: { type: "instant" } } },
    masked: {
      table: "odd",
      fields: Object.fromEntries(
        ["big", "f", "flag", "bits", "on_off", "doc", "size", "at"].map((name) => [name, mask]),
      ),
    },
    many: {},
  };
  const app = await startApp({
    sources: { db: { sql: database.url, allow: { read: true, write: true }, timezone: "America/Chicago", resources } },
  });
  const result = (script) => resultOf(app, script, { tenant: "acme" });
  const ids = (table, input) => result(`db.${table}.read({ operation = { "list", "id" }, ${input} })`);
  const select = (sql) => result(`assert(db.select([[${sql}]]))`);

  test("a tenant has only its own rows, whatever the collation takes for equal", async () => {
    expect(await ids("own", "")).toEqual([1]);
    expect(await select("select id from own where org = 'ACME'")).toEqual([{ id: 1 }]);
    expect((await errorOf(app, "db.own.delete({ id = 2 })", { tenant: "acme" })).code).toBe("not_found");
  });

  test.each([
    ["doc", "org = 0", []],
    ["doc", "latin = 1", []],
    ["doc", 'org = { ["in"] = { "acme ", "ÁCME" } }', [4]],
    ["doc", 'org = { ne = "acme" }', [2, 3, 4]],
    ["doc", 'latin = "é"', [1]],
    ["doc", 'latin = "😀"', []],
    ["doc", 'latin = { ne = "😀" }', [1, 2, 3]],
    ["doc", 'org = { contains = "CM" }', [2]],
    ["odd", "big = 9007199254740992", []],
    ["odd", "f = 1.1", [2]],
    ["odd", "flag = true", [1]],
    ["odd", "doc = { equals = { a = 1, n = 9007199254740993 } }", [1]],
    ["odd", 'size = { gt = "small" }', [1]],
    ["odd", 'sent = "2026-01-02T03:04:05Z"', [1]],
    ["masked", "bits = 49", [2]],
  ])("on %s, the filter %s finds %j", async (table, filter, found) => {
    expect(await ids(table, `filter = { ${filter} }`)).toEqual(found);
  });

  test.each(['id16 = "91d0acd7-0b1c-4c59-8f3e-1f0a5a1b2c3d"', 'lasts = "900:00:00"'])(
    "the filter %s is refused, since no row can hold that value",
    async (filter) => {
      const { app: own } = await serve(
        "CREATE TABLE t (id16 binary(16), lasts time); INSERT INTO t VALUES ('', '838:59:59')",
      );
      expect((await errorOf(own, `db.t.read({ filter = { ${filter} } })`)).message).toMatch(/16 bytes|a time such as/);
      expect(await resultOf(own, '#db.t.read({ filter = { lasts = "838:59:59" } })')).toBe(1);
    },
  );

  test("a bound on a BINARY(n) may be shorter than n", async () => {
    const { app: own } = await serve("CREATE TABLE t (h binary(4)); INSERT INTO t VALUES ('aaaa'), ('bbbb'), ('cc')");
    expect(await resultOf(own, '#db.t.read({ filter = { h = { gte = "b", lt = "c" } } })')).toBe(1);
  });

  test("a bound that a column's character set cannot hold is refused", async () => {
    expect(await ids("doc", 'filter = { latin = { gte = "é" } }')).toEqual([1]);
    expect((await errorOf(app, 'db.doc.read({ filter = { latin = { lt = "日" } } })')).code).toBe("invalid_input");
  });

  async function serve(schema, served) {
    const { url } = await createNativeDatabase(engine, `SET sql_mode = 'ALLOW_INVALID_DATES'; ${schema}`);
    return { url, app: await startApp({ sources: { db: { sql: url, allow: { read: true }, resources: served } } }) };
  }
  const PAGED = `local ids, page = {}, { more = true }
    while page.more do
      page = assert(db[args.table].read({ sort = args.sort, page = { limit = 1, after = page.next } }))
      ids[#ids + 1] = page.results[1].id
    end
    return ids`;

  test("a TINYINT(1) is an integer as a key or a tenant, or where that is declared or proposed", async () => {
    const { url, app: own } = await serve(
      "CREATE TABLE t (id tinyint(1) PRIMARY KEY, org tinyint(1), stars tinyint(1)); INSERT INTO t VALUES (1, 1, 5), (2, 2, 1), (3, 1, 0)",
      {
        t: { tenant: "org", fields: { stars: { type: "integer" } } },
        ruled: { table: "t", allow: { read: [{ where: { org: "$actor.org" } }, { where: { id: 3 } }] } },
        declared: { table: "t", fields: { id: { type: "boolean" } } },
      },
    );
    expect(await resultOf(own, 'db.t.read(), db.select("select sum(stars) as n from t")', { tenant: "1" })).toEqual([
      [
        { id: 1, org: 1, stars: 5 },
        { id: 3, org: 1, stars: 0 },
      ],
      [{ n: 5 }],
    ]);
    const script = "#db.ruled.read(), db.declared.read()[1].id";
    expect(await resultOf(own, script, { actor: { org: 1 } })).toEqual([1, true]);
    expect((await tidelock(["check", "--db", url])).stdout).toContain("db.t.stars is read as a boolean");
    const cwd = tempFolder();
    await tidelock(["init", "--db", url], { cwd });
    expect((await tidelock(["eval", "db.t.get({ id = 1 }).stars"], { cwd })).stdout).toBe('{"result":5}\n');
  });

  test("a date of zeros is no nil, in a rule, a filter or a page", async () => {
    const { app: own } = await serve(
      `CREATE TABLE t (id int PRIMARY KEY, made datetime NOT NULL DEFAULT 0, day date, at timestamp NULL);
       INSERT INTO t (id, day, at) VALUES (1, 0, 0), (2, NULL, NULL), (3, '2020-01-01', '2020-01-01'), (4, 0, 0), (5, NULL, NULL)`,
      {
        t: {},
        masked: { table: "t", fields: { day: mask, at: mask } },
        unmade: { table: "t", allow: { read: [{ where: { made: { is_nil: true } } }] } },
      },
    );
    expect(await resultOf(own, "#db.unmade.read(), #db.masked.read({ filter = { day = null } })")).toEqual([0, 2]);
    const orders = { "": [1, 4, 3, 2, 5], "++": [2, 5, 1, 4, 3], "-": [2, 5, 3, 1, 4], "--": [3, 1, 4, 2, 5] };
    for (const [sign, order] of Object.entries(orders))
      for (const [table, field] of [
        ["t", "day"],
        ["masked", "day"],
        ["masked", "at"],
      ])
        expect(await resultOf(own, PAGED, { args: { table, sort: sign + field } }), `${table} ${sign}${field}`).toEqual(
          order,
        );
  });

  test("a page keeps the rows that have no related record, and fails where it could not go on", async () => {
    const { app: own } =
      await serve(`CREATE TABLE team (id int PRIMARY KEY, name char(1)); INSERT INTO team VALUES (1, 'x');
      CREATE TABLE t (id int PRIMARY KEY, team_id int, n int, day date, FOREIGN KEY (team_id) REFERENCES team (id));
      INSERT INTO t VALUES (1, 1, 1, '2020-02-30'), (2, NULL, 2, '2020-03-01')`);
    expect(await resultOf(own, PAGED, { args: { table: "t", sort: "n,++team.name" } })).toEqual([1, 2]);
    expect((await errorOf(own, PAGED, { args: { table: "t", sort: "day" } })).message).toContain("cannot be paged");
  });

  test("pages give each row once among values that are longer than a sort looks", async () => {
    const { app: own } = await serve(`CREATE TABLE t (id int PRIMARY KEY, url text, bytes mediumblob, doc json,
        body mediumtext COLLATE utf8mb4_unicode_ci, padded mediumtext COLLATE utf8mb4_general_ci) CHARSET utf8mb4;
      INSERT INTO t (id, url, body, padded) VALUES
        (1, repeat('b', 60000), concat('ß', repeat('x', 70000), 'b'), concat('a', repeat(' ', 70000), 'b')),
        (2, repeat('a', 1300), concat('ss', repeat('x', 70000), 'a'), 'a'),
        (3, repeat('a', 1300), 'z', 'z'), (4, repeat('한', 9000), 'a', NULL);
      UPDATE t SET bytes = concat(repeat('x', 70000), 9 - id), doc = json_array(repeat('x', 70000), 9 - id)`);
    const paged = (sort) => resultOf(own, PAGED, { args: { table: "t", sort } });
    expect(await paged("url")).toEqual([2, 3, 1, 4]);
    expect(await paged("-url")).toEqual([4, 1, 2, 3]);
    expect(await paged("body")).toEqual([4, 1, 2, 3]);
    expect(await paged("padded")).toEqual([1, 2, 3, 4]);
    for (const sort of ["bytes", "doc"]) expect(await paged(sort)).toEqual([1, 2, 3, 4]);
  });

  test.each([
    ["blob", "concat(repeat('x', 9000), 9 - id)", "text"],
    ["json", "json_array(repeat('x', 70000), 9 - id)", "text"],
    ["varchar(768) COLLATE utf8mb4_unicode_520_ci", "concat(repeat('ﷺ', 700), 9 - id)", undefined],
    ["varchar(512) COLLATE utf8mb4_unicode_520_ci", "concat(repeat('ﷺ', 511), 9 - id)", undefined],
    ["varchar(20) COLLATE cp1250_czech_cs", "elt(id, 'ch', 'h', 'A', 'a')", undefined],
    ["char(20) COLLATE NO_PAD", "elt(id, 'a b', 'A', 'a', '')", undefined],
  ])("pages of a %s that holds %s give each row once", async (column, value, type) => {
    const noPad = database.isMariadb ? "utf8mb4_uca1400_nopad_as_cs" : "utf8mb4_0900_as_cs";
    const { url } = await createNativeDatabase(
      engine,
      `CREATE TABLE t (id int PRIMARY KEY, s ${column.replace("NO_PAD", noPad)});
       INSERT INTO t (id) VALUES (1), (2), (3), (4); UPDATE t SET s = ${value}`,
    );
    const db = { sql: url, allow: { read: true }, resources: { t: { fields: { s: { type } } } } };
    const own = await startApp({ sources: { db } });
    for (const sort of ["s", "-s"])
      expect((await resultOf(own, PAGED, { args: { table: "t", sort } })).sort()).toEqual([1, 2, 3, 4]);
  });

  test("a TEXT sorts as the server has it where its collation ignores trailing spaces", async () => {
    const { app: own } = await serve(`CREATE TABLE t (id int PRIMARY KEY, s text COLLATE utf8mb4_general_ci);
      INSERT INTO t VALUES (1, 'Hi'), (2, concat('Hi', char(10 USING utf8mb4), 'Bo')), (3, 'Hi '), (4, 'hi'), (5, 'Hi Bo')`);
    expect(await resultOf(own, PAGED, { args: { table: "t", sort: "s" } })).toEqual([2, 1, 3, 4, 5]);
  });

  test.each(["varchar(170)", "varchar(255)", "varchar(512)", "text"])(
    "pages of a %s are in the order of a collation that tells accents and cases apart",
    async (type) => {
      const words = ["Résumé", "résumé", "Resume", "resume"];
      const { app: own } = await serve(`CREATE TABLE t (id int PRIMARY KEY AUTO_INCREMENT,
          s ${type} COLLATE utf8mb4_${database.isMariadb ? "uca1400" : "0900"}_as_cs);
        INSERT INTO t (s) VALUES ${words.map((word) => `(concat(repeat('x', 160), '${word}'))`)}`);
      expect(await resultOf(own, PAGED, { args: { table: "t", sort: "s" } })).toEqual([4, 3, 2, 1]);
    },
  );

  test("a key finds no row that only converts to it", async () => {
    expect((await errorOf(app, "db.doc.get({ id = '1abc' })")).code).toBe("invalid_input");
    expect((await errorOf(app, "db.by_latin.get({ latin = '😀' })")).code).toBe("not_found");
    for (const sql of ["org = 0", "id = '1abc'"])
      expect((await errorOf(app, `db.select("select id from doc where ${sql}")`)).code).toBe("invalid_query");
  });

  test.each(["odd", "masked"])("the values of %s are exact, in read and in select", async (table) => {
    const exact = [
      {
        big: 9007199254740993n,
        f: 16777216,
        flag: true,
        bits: 1,
        on_off: true,
        day: "2026-00-00",
        at: "2026-01-02T03:04:05Z",
        wall: "2026-07-01T01:00:00Z",
        doc: { a: 1, n: 9007199254740993n },
      },
      { f: 1.1, flag: false, bits: 49, on_off: false, day: "2026-01-02", wall: "2026-02-01T02:00:00Z" },
    ];
    expect(await result(`db.${table}.read()`)).toMatchObject(exact);
    expect(await select(`select * from ${table} order by id`)).toMatchObject(exact);
  });

  test("a record with a date of zeros can be written back", async () => {
    await result("local row = db.odd.get({ id = 1 }) assert(db.odd.update(row))");
    expect(await database.rows("SELECT day, flag FROM odd WHERE id = 1")).toEqual([["2026-00-00", 2]]);
  });

  test.each(["odd", "masked"])("an ENUM of %s sorts by its members' order, also across pages", async (table) => {
    const script = `local first = db.${table}.read({ sort = "size", page = { limit = 1 } })
      return first.results[1].id, db.${table}.read({ sort = "size", page = { after = first.next } }).results[1].id,
        db.${table}.read({ operation = { "max", "size" } }), db.select("select id from ${table} order by size")[1].id`;
    expect(await result(script)).toEqual([2, 1, "large", 2]);
  });

  test("named zones are converted without the server's tables", async () => {
    expect(await result('db.odd.read({ group_by = "wall:month" })')).toMatchObject([
      { wall_month: "2026-02" },
      { wall_month: "2026-07" },
    ]);
    expect(
      await select(
        "select convert_tz('2026-07-01 12:00', 'Europe/Oslo', '-03:30') as a, convert_tz(at, 'UTC', 'Asia/Tokyo') as b from odd where id = 1",
      ),
    ).toEqual([{ a: "2026-07-01T06:30:00Z", b: "2026-01-02T12:04:05Z" }]);
  });

  test("nothing is cut short: lists, recursion, sorts and quotients", async () => {
    expect(await result('#db.many.read({ aggregate = { ids = { "list", "id" } }, group_by = {} })[1].ids')).toBe(3000);
    expect(await ids("odd", 'sort = "body"')).toEqual([2, 1]);
    expect(
      await select(`with recursive s(i) as (select 1 union all select i + 1 from s where i < 3000)
        select count(*) as n, length(group_concat(i)) as joined, json_length(json_arrayagg(i)) as listed, 1 / 30000 as small from s`),
    ).toEqual([{ n: 3000, joined: 13892, listed: 3000, small: expect.closeTo(1 / 30000, 15) }]);
  });

  test.each([
    ["alone", "true"],
    ["after many other warnings", "id > 200 or cast(concat('x', id) as signed) = 0"],
  ])("what the server does cut is an error, %s", async (_, condition) => {
    const script = `db.select("select length(group_concat(repeat('x', 20000))) as n from many where ${condition}")`;
    expect(await errorOf(app, script)).toMatchObject({
      code: "too_large",
      message: expect.stringContaining("group_concat_max_len"),
    });
  });

  test("a subquery keeps its order", async () => {
    expect(await select("select id from (select id from many order by id desc) d limit 2")).toEqual([
      { id: 3000 },
      { id: 2999 },
    ]);
  });

  test("a text stays a text after a number has stood in its place", async () => {
    const script = `local function echo(value) return db.select({ sql = "select $1 as v", params = { value } })[1].v end
      return echo(7), echo("007"), echo([[\\'; -- ]]), echo("😀")`;
    expect(await result(script)).toEqual([7, "007", "\\'; -- ", "😀"]);
  });
});
