import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describePostgres } from "../support/suites.js";

describePostgres("on PostgreSQL, values are compared in their own type", async () => {
  const database = await createDatabase(
    "postgres",
    String.raw`CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext; CREATE EXTENSION ltree SCHEMA ext;
     CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
     CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE DOMAIN feeling AS mood DEFAULT 'sad' NOT NULL;
     CREATE TABLE t (id AUTO, during tstzrange, o oid, boxes box[], name ext.citext, ip inet, words tsvector, at point, x float8, feel feeling, day date);
     INSERT INTO t VALUES (1, '[2026-01-01Z,2026-02-01Z)', 10, '{(1,1),(0,0);(3,3),(2,2)}', 'b', '10.0.0.1', 'cat', '(1,2)', 'NaN', 'glad', 'infinity'),
       (2, '[2026-03-01Z,)', 9, NULL, 'A', '9.0.0.1', NULL, NULL, 1.5, 'sad', '2026-01-01'), (3, NULL, NULL, NULL, 'C', NULL, NULL, NULL, '-Infinity', 'sad', NULL);
     CREATE TABLE node (path ext.ltree PRIMARY KEY, parent ext.ltree REFERENCES node ON DELETE CASCADE); INSERT INTO node VALUES ('a', NULL), ('a.b', 'a');
     CREATE TABLE org (name text COLLATE loose PRIMARY KEY); INSERT INTO org VALUES ('acme');
     CREATE TABLE doc (id AUTO, org text COLLATE loose REFERENCES org, data json);
     INSERT INTO doc VALUES (1, 'acme', '{"a":"\ud83d\ude00"}'), (2, 'ACME', '{"a":"\u0000"}'); INSERT INTO org VALUES ('other');
     INSERT INTO doc VALUES (3, 'other', '["\ud800", 1e999999]');
     CREATE MATERIALIZED VIEW later AS SELECT 1 AS n WITH NO DATA;`,
  );
  const allow = { read: true, write: true };
  const app = await startApp({
    sources: {
      db: { sql: database.url, allow },
      mine: { sql: database.url, allow, resources: { doc: { tenant: "org" } } },
    },
  });

  test.each([
    ['filter = { during = { contains = "2026-01-15" } }', [1]],
    ['filter = { during = { contains = "[2026-04-01Z,2026-05-01Z)" } }', [2]],
    ["filter = { o = { gt = 9 } }", [1]],
    ['sort = "name"', [2, 1, 3]],
    ['filter = { name = { gt = "a", ["in"] = { "b", "c", "C" } } }', [1, 3]],
    ['filter = { name = "B" }', []],
    ['filter = { ip = { starts_with = "10.", gt = "9.9.9.9" } }', [1]],
    ['filter = { at = "( 1, 2 )" }', [1]],
    ['filter = { feel = { ["in"] = { "glad" }, gt = "sad" } }', [1]],
    ['filter = { day = "infinity" }', [1]],
  ])("a read with %s finds the right rows", async (input, ids) => {
    expect(await resultOf(app, `db.t.read({ ${input}, operation = { "list", "id" } })`)).toEqual(ids);
  });

  test.each([
    ['db.t.read({ filter = { during = { starts_with = "[" } } })', "invalid_filter"],
    ['db.t.read({ filter = { words = { contains = "ca" } } })', "invalid_filter"],
    ['db.t.read({ filter = { at = { gt = "(0,0)" } } })', "invalid_filter"],
    [`db.t.create({ words = "'open" })`, "invalid_input"],
    ['db.node.get({ path = "a..b" })', "invalid_input"],
    ["db.later.read()", "unavailable", "has not been populated"],
  ])("the script %s is refused with its cause", async (script, code, text = "") => {
    expect(await errorOf(app, script)).toMatchObject({ code, message: expect.stringContaining(text) });
  });

  test.each([
    ["db.t.get({ id = 1 }).boxes", ["(1,1),(0,0)", "(3,3),(2,2)"]],
    ['db.t.read({ operation = { "list", "x" } })', ["NaN", 1.5, "-Infinity"]],
    ["db.t.get({ id = 3 }).x < 0", true],
    ["db.t.create({}).feel", "sad"],
    ['db.t.read({ aggregate = { a = { "min", "name" }, b = { "max", "o" } } })', [{ a: "A", b: "10" }]],
    [
      'db.node.create({ path = "a.c", parent = "a" }) return #db.node.get({ path = "a", fields = "nodes" }).nodes, db.node.delete({ path = "a" }), db.node.read()',
      [2, { path: "a" }, []],
    ],
    ["db.node.read({ page = { after = db.node.read({ page = { limit = 1 } }).next } }).results[1].path", "a.b"],
    [
      'db.org.get({ name = "acme", fields = "docs.id" }).docs, db.doc.get({ id = 2, fields = "org_by_org" })',
      [[{ id: 1 }, { id: 2 }], { org_by_org: { name: "acme" } }],
    ],
    ['db.doc.read({ filter = { org = { contains = "cm", icontains = "CM" } }, operation = { "list", "id" } })', [1]],
    ['mine.doc.read({ operation = { "list", "id" } })', [1]],
    [
      'mine.doc.read({ filter = { data = { eq = { a = "😀" } } }, sort = "data", operation = "count" }), db.doc.read({ filter = { data = { ne = 1 } }, operation = "count" })',
      [1, 3],
    ],
  ])("the script %s gives the right value", async (script, result) => {
    expect(await resultOf(app, script, { tenant: "acme", dryRun: true })).toEqual(result);
  });

  test("a script's own division by zero is still an error", async () => {
    expect((await errorOf(app, "db.t.get({ id = 2 }).x / 0")).message).toContain("division by zero");
  });
});
