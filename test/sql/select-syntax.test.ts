// Queries as people and models write them give the database's own answer.

import { beforeAll, expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, describeOn, isMysql, kindOf } from "../support/suites.js";

const SCRIPT = "return assert(db.select(args))";

/** An app on a new database, whose `select` can be compared with the database itself. */
function served(engine, schema, settings = {}) {
  const world = {
    rows: (sql, params, caller) => resultOf(world.app, SCRIPT, { ...caller, args: { sql, params } }),
    refusal: async (sql, caller) => (await errorOf(world.app, SCRIPT, { ...caller, args: { sql } })).message,
    async expectOwnAnswer(sql) {
      const values = (row) =>
        row
          .filter((value) => value !== null)
          .map((value) => String(typeof value === "boolean" ? Number(value) : value))
          .sort();
      const expected = await world.database.rows(sql);
      expect(expected).not.toEqual([]);
      expect((await world.rows(sql)).map((row) => values(Object.values(row)))).toEqual(expected.map(values));
    },
  };
  beforeAll(async () => {
    world.database = await createDatabase(engine, schema);
    world.app = await startApp({ sources: { db: { sql: world.database.url, ...settings } } });
  });
  return world;
}

describeEngines("on %s", (engine) => {
  const own = (sqlite, postgres, mysql) => ({ sqlite, postgres, mysql })[kindOf(engine)];
  const spelled = (sql) =>
    (isMysql(engine) ? sql.replaceAll('"', "`") : sql).replaceAll(
      "SCHEMA",
      own("main", "public", world.database.url.split("/").at(-1)),
    );
  const world = served(
    engine,
    `CREATE TABLE "OrderItem" (id INTEGER PRIMARY KEY, "unitPrice" INTEGER, "año" INTEGER, "PinCode" TEXT);
     CREATE TABLE "Vault" (id INTEGER PRIMARY KEY);
     INSERT INTO "OrderItem" VALUES (1, 7, 2026, 'a'), (2, 9, 2025, 'b');`,
    { resources: { order_item: { allow: { read: true }, fields: { pin_code: "hidden" } } } },
  );

  test.each([
    `select "unitPrice", año from "OrderItem" order by id`,
    `select "OrderItem"."unitPrice" from SCHEMA."OrderItem" where SCHEMA."OrderItem".id = 1`,
    `select "unitPrice" from (select * from "OrderItem") i order by "unitPrice"`,
    `with i as (select "unitPrice" from "OrderItem") select max(i."unitPrice") from i`,
  ])("tables and columns answer to their names in the database: %s", (sql) => world.expectOwnAnswer(spelled(sql)));

  test("an output's key is the name as the query writes it", async () => {
    expect(await world.rows(spelled(`select "unitPrice", unit_price, año from order_item where id = 1`))).toEqual([
      { unitPrice: 7, unit_price: 7, año: 2026 },
    ]);
  });

  test.each([
    [`select "PinCode" from order_item`, "Unknown column"],
    [`select i."PinCode" from "OrderItem" i`, "Unknown column"],
    [`select 1 from "Vault"`, "Unknown table"],
    [`select 1 from SCHEMA."Vault"`, "Unknown table"],
  ])("what is hidden is unknown under its name in the database too: %s", async (sql, message) => {
    expect(await world.refusal(spelled(sql))).toContain(message);
  });

  test("a Lua float divides as a float, and still serves as a key or a limit", async () => {
    const script = `local function first(sql, ...) return assert(db.select({ sql = sql, params = { ... } }))[1].x end
      return {
        float = first("select unit_price / $1 as x from order_item where id = $2 limit $2", 2.0, 1.0),
        integer = first("select unit_price / $1 as x from order_item where id = 1", 2),
      }`;
    expect(await resultOf(world.app, script)).toEqual({ float: 3.5, integer: own(3, 3, 3.5) });
  });

  test("a random subject of `case` is drawn once", async () => {
    const coin = own("abs(random() % 2)", "floor(random() * 2)", "floor(rand() * 2)");
    const sql = `with recursive n(i) as (select 1 union all select i + 1 from n where i < 200)
      select count(case ${coin} when 0 then 'a' when 1 then 'b' end) as n from n`;
    expect(await world.rows(sql)).toEqual([{ n: 200 }]);
  });

  test("a list of 40,000 values is one parameter", async () => {
    const script = `local ids, texts = {}, {}
      for i = 1, 40000 do ids[i], texts[i] = i + 1, tostring(i + 1) end
      local function found(test, list)
        return assert(db.select({ sql = "select id from order_item where " .. test, params = { list } }))
      end
      return { among = found("id in ($1)", ids), others = found("id not in ($1)", ids), texts = found("cast(id as text) in ($1)", texts) }`;
    expect(await resultOf(world.app, script)).toEqual({ among: [{ id: 2 }], others: [{ id: 1 }], texts: [{ id: 2 }] });
  });

  test("a function that the database has, and select does not allow, is refused as such", async () => {
    const call = own("sqlite_version()", "pg_sleep(1)", "sleep(1)");
    expect(await world.refusal(`select ${call}`)).toContain("The database has it");
    expect(await world.refusal("select no_such_thing()")).not.toContain("The database has it");
  });
});

describeOn("sqlite")("SQLite's own syntax", (engine) => {
  const LONG = "a_name_of_more_than_sixty_three_bytes_that_postgresql_would_cut_off_";
  const world = served(
    engine,
    `CREATE TABLE users (id INTEGER PRIMARY KEY, "First Name" TEXT, user TEXT, ${LONG}one INTEGER, ${LONG}two INTEGER);
     CREATE TABLE doc (id INTEGER PRIMARY KEY, created_by TEXT, created_at TEXT, total REAL, amount_due REAL, sent DATETIME);
     CREATE VIEW balance AS SELECT total + 0 AS total, amount_due + 0 AS amount_due FROM doc;
     INSERT INTO users VALUES (7, 'Ann', 'ann', 1, 2), (8, 'Bob', NULL, 3, 4), (9, 'Cy', 'cy', 5, 6);
     INSERT INTO doc VALUES (1, '7', '2026-01-02 03:04:05', 10, 4, '2026-03-31'), (2, '8', '2026-01-02T00:00:00Z', 5.5, 1, '2026-03-31 10:00:00');`,
  );

  test.each([
    "select `First Name`, [user] as u from `users` order by [First Name]",
    "select user from users where user is not null",
    "select id from users order by id limit 1, 2",
    "select id from users where `First Name` glob 'A*' or `First Name` not glob '[AB]*'",
    "select u.id, d.id as d from users u join doc d order by 1, 2",
    "select count(*) from users a join users b join doc d on d.id = 1 and a.id = b.id",
    "select count(*) from users a cross join users b on a.id = b.id",
    "select a.id from users a, doc d left join users b on b.id = a.id + d.id where b.id is null order by 1",
    "select char(65, 66), time('2026-01-02 03:04:05'), hex(x'41'), like('a%', 'ab')",
    "select cast('7' as decimal) / 2 as a, cast(7.5 as decimal(10, 2)) as b, cast(7 as varchar(9)) as c",
    "select 1 + 2 || 3 as a, 2 * 3 || 4 as b, '[5]' ->> 0 + 1 as c, -1 || 2 as d",
    "select id from users where id == 7 or user is 'cy' or id is not id",
    "select id as 'The id' /* a /* comment */ from users -- `",
    `select ${LONG}two from users order by ${LONG}one`,
    "select u.id from doc d join users u on u.id = d.created_by order by 1",
    "select total - amount_due from balance",
    "select id from doc where created_at > '2026-01-02 12:00:00'",
    "select id from doc where sent = '2026-03-31'",
    "select id from doc where sent between '2026-03-01' and '2026-03-31'",
    "select id from doc where sent > '2026-03-31'",
    "select id from users where 1 = like('a%', user) and 1 = glob('a*', user)",
    "select id from doc where sent <= '2026-03-31 24:00:00' and sent < strftime('%Y-%m-%d %H', sent, '+1 hour') order by id",
    "select id from doc where sent like '2026-03-31 10%'",
    "select -id as user from users order by user collate nocase",
    "select id = 7 is null as a, id in (7) = 1 as b, id between 7 and 8 and id < 8 from users order by id",
    "select id from doc where sent >= date('2026-04-01', '-1 day') order by id",
    "select id from users where exists (select count(*) as user from doc having user = 2) order by id",
  ])("%s gives SQLite's own answer", (sql) => world.expectOwnAnswer(sql));

  test.each([
    "id is 1 = 0",
    "id = 5 in (0)",
    "id = 1 like 0",
    "id <> 1 between 0 and 1",
    "id between 1 and 2 < 3",
    "id is null + 1",
    "id between (1 and 2) and 1 < 2",
  ])("%s is refused, since PostgreSQL's parser would group it otherwise", async (chain) =>
    expect(await world.refusal(`select ${chain} from users`)).toContain("parentheses"),
  );

  test("a CTE that reads a later one is refused, and does not read the table of that name", async () => {
    expect(await world.refusal("with u as (select id from doc), doc as (select 9 id) select id from u")).toContain(
      "Define `doc` before",
    );
  });

  test("an error's position is in the query as it was written", async () => {
    expect(await world.refusal("select `First Name` || 'é', nope from users")).toMatch(/position 29 .*near: nope/);
    expect(await world.refusal("select [user] from users join doc where where")).toContain("position 41");
  });
});

describeOn("sqlite")("full-text search on SQLite", (engine) => {
  const rules = [{ when: { role: "admin" } }, { where: { owner: "$actor.id" } }];
  const world = served(
    engine,
    `CREATE VIRTUAL TABLE docs USING fts5(title, body, owner UNINDEXED);
     INSERT INTO docs VALUES ('tides', 'the moon pulls the sea', 'ann'), ('moon', 'moon moon', 'bob');`,
    {
      resources: {
        docs: { allow: { read: rules } },
        titles: { table: "docs", allow: { read: true }, fields: { body: "hidden" } },
      },
    },
  );
  const [ann, admin] = [{ actor: { id: "ann" } }, { actor: { role: "admin" } }];

  test("`match` finds the caller's rows, with snippets", async () => {
    const sql = "select rowid, snippet(docs, 1, '<', '>', '', 9) as found from docs where docs match $1";
    expect(await world.rows(sql, ["moon"], ann)).toEqual([{ rowid: 1, found: "the <moon> pulls the sea" }]);
    expect(await world.rows("select count(*) as n from docs d where d.title match 'moon'", [], admin)).toEqual([
      { n: 1 },
    ]);
  });

  test("only a caller who sees all rows may rank them", async () => {
    const sql = "select title from docs where docs match 'moon' order by rank, bm25(docs)";
    expect(await world.rows(sql, [], admin)).toEqual([{ title: "moon" }, { title: "tides" }]);
    expect(await world.refusal(sql, ann)).toContain("ranks by all rows");
  });

  test("a hidden column cannot be searched", async () => {
    expect(await world.refusal("select title from titles where titles match 'body: sea'")).toContain(
      "all of its fields",
    );
    expect(await world.refusal("select title from titles where title = '' or titles match 'sea'")).toContain("titles");
  });
});

describeOn("postgres", "postgres18")("PostgreSQL's own syntax, on %s", (engine) => {
  const world = served(
    engine,
    `CREATE EXTENSION citext; CREATE EXTENSION hstore; CREATE EXTENSION pg_trgm; CREATE EXTENSION unaccent;
     CREATE TABLE person (id INT PRIMARY KEY, name CITEXT, bio TEXT, extra HSTORE, ip INET, pin TEXT);
     CREATE TABLE pet (id INT PRIMARY KEY, person_id INT);
     INSERT INTO person VALUES (1, 'Ann', 'Sails the café coast', 'zip => 01234', '10.0.0.1', 'x'), (2, 'bob', 'Walks', '', '10.0.0.0/8', 'y');
     INSERT INTO pet VALUES (5, 1);
     CREATE SCHEMA pricing;
     CREATE FUNCTION pricing.gross(net INT) RETURNS INT IMMUTABLE LANGUAGE sql RETURN net * 2;
     CREATE FUNCTION pets_of(owner INT) RETURNS TABLE (pet INT, label TEXT) STABLE LANGUAGE sql AS 'SELECT id, ''a'' FROM pet WHERE person_id = owner';
     CREATE FUNCTION unlisted() RETURNS INT STABLE LANGUAGE sql RETURN 1;
     CREATE FUNCTION noisy() RETURNS INT VOLATILE LANGUAGE sql RETURN 1;`,
    {
      allow: { read: true },
      functions: ["pets_of", "pricing.*"],
      resources: { person: { fields: { pin: "hidden" } }, pet: {} },
    },
  );

  test.each([
    "select strpos(name, 'a') from person order by id",
    "select id from person where (name, id) = ('ANN', 1)",
    "select id from person where (name, id) < ('BOB', 3) order by id",
    "select max(name) from person",
    "select id from person where to_tsvector(name) @@ to_tsquery('ann') and 'Ann' = any(string_to_array(name, '@')) and name || id = 'Ann1'",
    "select id from person where name = any(array['ANN']::citext[]) and name like any(array['a%'])",
    "select id from person where name = all(select 'ANN'::citext)",
    "select extra -> 'zip' from person where extra ? 'zip' and exist(extra, 'zip')",
    "select ip, coalesce(ip, ip) as same from person order by id",
    "select id from person where bio % 'Walk' and similarity(bio, 'Walk') > 0.3 order by bio <-> 'Walk'",
    "select unaccent(bio) from person order by id",
    'select r.a, r.b from jsonb_to_recordset(\'[{"a": 1, "b": "x"}]\') as r(a int, b text)',
    "select ts_headline(bio, q), ts_rank_cd(to_tsvector(bio), q) from person, plainto_tsquery('coast') q where to_tsvector(bio) @@ q",
    "select p.id, count(t.*) from person p left join pet t on t.person_id = p.id group by p.id order by 1",
    "select pricing.gross(id) from person order by id",
    "select x.pet, x.label from person p, pets_of(p.id) x",
  ])("%s gives PostgreSQL's own answer", (sql) => world.expectOwnAnswer(sql));

  test("a whole row holds the visible fields, and is null where an outer join finds none", async () => {
    const [{ row }] = await world.rows("select row_to_json(p) as row from person p where id = 1");
    expect(Object.keys(row).sort()).toEqual(["bio", "extra", "id", "ip", "name"]);
    const sql = `select p.id, json_agg(t) filter (where t.id is not null) as pets, count(t) as n
      from person p left join pet t on t.person_id = p.id group by p.id order by p.id`;
    expect(await world.rows(sql)).toEqual([
      { id: 1, pets: [{ id: 5, person_id: 1 }], n: 1 },
      { id: 2, n: 0 },
    ]);
    expect(await world.rows('select json_agg(d.*) as a from (select id as "a""b" from pet) d')).toEqual([
      { a: [{ 'a"b': 5 }] },
    ]);
  });

  test("a value that may be citext is not compared by a guess", async () => {
    expect(await world.refusal("select (array_cat(array[name], array[name]))[1] = 'ann' from person")).toContain(
      "Cast this value",
    );
    expect(await world.refusal("select (name, id) = (select 'ann'::citext, 1) from person")).toContain(
      "Cast this value",
    );
  });

  test("`read` shows an address as psql does", async () => {
    expect(await resultOf(world.app, "return db.person.read({ fields = { 'ip' } })")).toEqual([
      { ip: "10.0.0.1" },
      { ip: "10.0.0.0/8" },
    ]);
  });

  test("the page lists the operator's functions, and a refusal names the setting", async () => {
    const page = await world.app.docs({}).page("db.select");
    expect(page).toContain("pricing.gross(net integer) returns integer");
    expect(page).not.toContain("unlisted");
    expect(await world.refusal("select unlisted()")).toContain("`functions` setting");
    expect(await world.refusal("select noisy()")).toContain("VOLATILE");
  });

  test.each([
    ["noisy", "sources.db.functions: `public.noisy` is VOLATILE"],
    ["public.*", "is VOLATILE"],
    ["pets_off", "has no function `pets_off`"],
  ])("`functions: [%s]` stops the start", async (name, message) => {
    await expect(startApp({ sources: { db: { sql: world.database.url, functions: [name] } } })).rejects.toThrow(
      message,
    );
  });
});

describeOn("postgres18")("pgvector and PostGIS", (engine) => {
  const world = served(
    engine,
    `CREATE SCHEMA extensions; CREATE EXTENSION vector SCHEMA extensions; CREATE EXTENSION postgis;
     CREATE TABLE chunk (id INT PRIMARY KEY, org INT, embedding extensions.vector(2), spot geography(Point), shape geometry);
     INSERT INTO chunk VALUES (1, 1, '[1,0]', 'POINT(10 50)', 'POINT(1 2)'), (2, 1, '[0,1]', 'POINT(11 50)', 'POINT(3 4)'), (3, 2, '[0,1]', NULL, NULL);`,
    {
      resources: {
        chunk: { allow: { read: [{ where: { org: 1 } }], write: true }, fields: { embedding: { lazy: true } } },
      },
    },
  );

  test.each([
    "select id from chunk order by embedding <=> $1 limit 1",
    "select id from chunk order by embedding <-> $1::vector limit 1",
    "select id from chunk where cosine_distance(embedding, $1) < 0.5",
    "select id from chunk where 1 - (embedding <=> $1) > 0.5",
  ])("a vector is given as a list of numbers or as text: %s", async (sql) => {
    expect(await world.rows(sql, [[0.1, 1]])).toEqual([{ id: 2 }]);
    expect(await world.rows(sql, ["[0.1,1]"])).toEqual([{ id: 2 }]);
  });

  test.each([
    "select st_astext(spot) from chunk where st_dwithin(spot, st_makepoint(10, 50.01)::geography, 5000)",
    "select id from chunk where shape && st_makeenvelope(0, 0, 2, 3)",
    "select st_x(shape), st_distance(shape, 'POINT(0 0)'::geometry) from chunk where org = 1 order by shape <-> st_point(9, 9)",
    "select st_astext(st_union(shape)) from chunk where org = 1",
    "select st_astext(st_union(shape, st_point(0, 0))) from chunk where id = 1",
  ])("%s gives PostgreSQL's own answer", (sql) => world.expectOwnAnswer(sql));

  test("a function of an extension that reads statistics is refused", async () => {
    expect(await world.refusal("select st_estimatedextent('chunk', 'shape')")).toContain("`functions` setting");
  });

  test("a lazy field comes only when it is named, and a vector is written as a list", async () => {
    const script = `assert(db.chunk.update({ id = 1, embedding = { 1, 0.5 } }))
      return { usual = db.chunk.get({ id = 1 }).embedding, named = db.chunk.get({ id = 1, fields = { "embedding" } }).embedding }`;
    expect(await resultOf(world.app, script, { dryRun: true })).toEqual({ named: "[1,0.5]" });
  });
});
