// Keys and foreign keys as real schemas have them: spelled unlike, on partitions, or behind two resources.

import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { luaBlocks } from "../support/processes.js";
import { describeEngines, describePostgres, isMysql, kindOf } from "../support/suites.js";

const OPEN = { allow: { read: true, write: true } };
const READ = { allow: { read: true } };

async function serve(dialect, schema, resources) {
  const database = await createDatabase(dialect, schema);
  return { database, app: await startApp({ sources: { db: { sql: database.url, resources } } }) };
}

describeEngines("%s", (dialect) => {
  const FAMILY = (onDelete) => `
    CREATE TABLE parent (id AUTO, owner INTEGER);
    CREATE TABLE child (id AUTO, parent_id INTEGER DEFAULT 2 REFERENCES parent ON DELETE ${onDelete});
    INSERT INTO parent VALUES (1, 1), (2, 2); INSERT INTO child VALUES (1, 1);`;
  const mine = [{ where: { owner: "$actor.id" } }];

  test.each([{ id: 1 }, { id: "text" }, {}])("a row hidden from %j cannot be written by its key", async (actor) => {
    const { app } = await serve(dialect, FAMILY("CASCADE"), { parent: { allow: { read: mine, write: true } } });
    for (const script of ["db.parent.delete({ id = 2 })", "db.parent.update({ id = 2, owner = 1 })"])
      expect((await errorOf(app, script, { actor })).code).toBe("not_found");
  });

  test("a record has its key, also if that is bytes", async () => {
    const schema = `CREATE TABLE file (id ${isMysql(dialect) ? "BINARY(2)" : dialect === "sqlite" ? "BLOB" : "BYTEA"} PRIMARY KEY, size INTEGER)`;
    const { app } = await serve(dialect, schema, { file: OPEN });
    const script = `assert(db.file.create({ id = "\\xff\\0", size = 1 }))
      return assert(db.file.update({ id = db.file.read()[1].id, size = 2 }))`;
    expect(await resultOf(app, script)).toEqual({ id: { base64: "/wA=" }, size: 2 });
  });

  test("a second resource on a table has its relationships and its cascades", async () => {
    const { app } = await serve(dialect, FAMILY("CASCADE"), {
      parent: { allow: { read: [{ when: { role: "admin" } }] } },
      my_parent: { table: "parent", allow: { read: mine, write: mine } },
      child: { allow: { read: true, create: true } },
      doomed: { table: "child", allow: { delete: [{ when: { role: "reaper" } }] } },
    });
    const owner = { actor: { id: 1 } };
    expect((await errorOf(app, "db.my_parent.delete({ id = 1 })", owner)).code).toBe("forbidden");
    expect((await errorOf(app, "db.child.create({ parent_id = 2 })", owner)).code).toBe("invalid_input");
    expect(await resultOf(app, "db.child.create({ parent_id = 1, fields = 'my_parent.id' })", owner)).toEqual({
      my_parent: { id: 1 },
    });
    const { writes } = await app.eval("db.my_parent.delete({ id = 1 })", { actor: { id: 1, role: "reaper" } });
    expect(writes).toContainEqual({ call: "db.doomed.delete", count: 2, status: "committed" });
  });

  test("a cascade cannot move a row out of its rule", async () => {
    const child = { allow: { read: true, write: [{ where: { parent_id: 1 } }] } };
    const { app, database } = await serve(dialect, FAMILY(isMysql(dialect) ? "SET NULL" : "SET DEFAULT"), {
      parent: OPEN,
      child,
    });
    expect((await errorOf(app, "db.parent.delete({ id = 1 })")).code).toBe("forbidden");
    expect(await database.rows("SELECT parent_id FROM child")).toEqual([[1]]);
  });

  test("no cascade is seen where none happens", async () => {
    const { app } = await serve(
      dialect,
      `CREATE TABLE org (id AUTO, code TEXT UNIQUE, name TEXT, boss_id INTEGER REFERENCES org ON DELETE CASCADE);
       CREATE TABLE tag (id AUTO, code TEXT REFERENCES org (code) ON UPDATE CASCADE);
       INSERT INTO org VALUES (1, 'a', 'A', NULL), (2, 'b', 'B', 2); INSERT INTO tag VALUES (1, 'a');`,
      { org: OPEN, tag: READ },
    );
    expect(await resultOf(app, "db.org.update({ id = 1, code = 'a', name = 'New' }).name")).toBe("New");
    expect((await errorOf(app, "db.org.update({ id = 1, code = 'z' })")).code).toBe("forbidden");
    expect((await app.eval("db.org.delete({ id = 2 })")).writes).toEqual([
      { call: "db.org.delete", count: 1, status: "committed" },
    ]);
  });

  test("a new key is known along a chain of foreign keys, and in later rounds of an approval", async () => {
    const gated = { ...OPEN, approve: true };
    const { app, database } = await serve(
      dialect,
      `CREATE TABLE org (id AUTO); CREATE TABLE site (org_id INTEGER PRIMARY KEY REFERENCES org);
       CREATE TABLE page (id AUTO, site_id INTEGER REFERENCES site, n INTEGER);`,
      { org: OPEN, site: gated, page: gated },
    );
    const script = `local id = db.org.create({}).id assert(db.site.create({ org_id = id })) assert(db.page.create({ site_id = id }))
      assert(db.page.create({ n = db.org.read({ operation = "count" }) }))`;
    const { run, pending } = await errorOf(app, script);
    await database.run(`INSERT INTO org VALUES (${pending[0].input.org_id})`);
    const resume = async () => (await app.runs.approve(run)) && app.resume(run);
    expect((await resume()).error.pending).toMatchObject([{}, {}, { call: "db.page.create", input: { n: 2 } }]);
    expect((await resume()).error).toBeUndefined();
  });

  const SPELLINGS = {
    sqlite: [
      ["TEXT COLLATE NOCASE", "'Bob'", "TEXT", "'bob'"],
      ["TEXT COLLATE NOCASE", "'Bob'", "TEXT COLLATE NOCASE", "'BOB'"],
    ],
    postgres: [
      ["citext", "'Bob'", "citext", "'bob'"],
      ["numeric", "10", "numeric(10, 2)", "10"],
    ],
    mysql: [["TEXT COLLATE utf8mb4_general_ci", "'Bob'", "TEXT COLLATE utf8mb4_general_ci", "'bob '"]],
  };
  const linked = (keyType, key, linkType, link) =>
    serve(
      dialect,
      `${keyType === "citext" ? "CREATE EXTENSION citext;" : ""}
       CREATE TABLE account (k ${keyType} PRIMARY KEY, n INTEGER);
       CREATE TABLE note (id AUTO, k ${linkType} REFERENCES account ON DELETE CASCADE);
       INSERT INTO account VALUES (${key}, 7); INSERT INTO note VALUES (1, ${link});`,
      { account: OPEN, note: READ },
    );

  test.each(SPELLINGS[kindOf(dialect)])("the key %s %s is linked from %s %s", async (...spelling) => {
    const { app } = await linked(...spelling);
    const reads = `db.note.read({ fields = "account.n", filter = { account = { n = 7 } } }),
      db.account.read({ fields = "notes.id", filter = { notes = { id = 1 } } })`;
    expect(await resultOf(app, reads)).toEqual([[{ account: { n: 7 } }], [{ notes: [{ id: 1 }] }]]);
    expect((await errorOf(app, `db.account.delete({ k = ${spelling[1]} })`)).code).toBe("forbidden");
  });

  test.runIf(dialect === "sqlite")("a cascade into a column with no type is seen", async () => {
    const { app } = await linked("INTEGER", "2", "", "'2'");
    expect((await errorOf(app, "db.account.delete({ k = 2 })")).code).toBe("forbidden");
  });

  test("a table of only its key has no update, and a column named like an input key has a working example", async () => {
    const { app } = await serve(
      dialect,
      `CREATE TABLE pair (a INTEGER, b INTEGER, PRIMARY KEY (a, b)); CREATE TABLE form (id AUTO, fields TEXT NOT NULL);`,
      { pair: OPEN, form: OPEN },
    );
    expect((await errorOf(app, "db.pair.update({ a = 1, b = 1 })")).code).toBe("unknown_callable");
    const [example] = luaBlocks(await app.docs().page("db.form.create"));
    expect(await resultOf(app, example)).toMatchObject({ fields: expect.any(String) });
  });

  test("a page says by which field a self-reference goes", async () => {
    const { app } = await serve(dialect, "CREATE TABLE staff (id AUTO, boss INTEGER REFERENCES staff)", {
      staff: READ,
    });
    const page = await app.docs().page("db.staff");
    expect(page).toContain("| one | db.staff, by boss |");
    expect(page).toContain("| many | db.staff, by its boss |");
  });
});

test("on SQLite, each() finds rows whose key is NULL, and a masked column keeps its collation", async () => {
  const { app } = await serve(
    "sqlite",
    `CREATE TABLE tag (k TEXT PRIMARY KEY, name TEXT COLLATE NOCASE);
     INSERT INTO tag VALUES (NULL, 'C'), (NULL, 'b'), ('x', 'A'), ('y', 'a');`,
    { tag: { ...READ, fields: { name: { read: [{ where: { name: { ne: "z" } } }] } } } },
  );
  const walk = "local n = 0 for _ in each(db.tag.read, { page = { limit = 1 } }) do n = n + 1 end return n";
  expect(await resultOf(app, walk)).toBe(4);
  expect(await resultOf(app, "db.tag.read({ sort = 'name', operation = { 'list', 'name' } })")).toEqual([
    "A",
    "a",
    "b",
    "C",
  ]);
  const distinct = "#db.tag.read({ group_by = 'name' }), db.tag.read({ operation = { 'count_distinct', 'name' } })";
  expect(await resultOf(app, distinct)).toEqual([3, 3]);
});

describePostgres("on PostgreSQL", () => {
  test("partitions have their own row addresses and foreign keys", async () => {
    const { app } = await serve(
      "postgres",
      `CREATE TABLE parent (id AUTO); INSERT INTO parent VALUES (1);
       CREATE TABLE event (org INTEGER, parent_id INTEGER) PARTITION BY LIST (org);
       CREATE TABLE first (parent_id INTEGER REFERENCES parent ON DELETE CASCADE, org INTEGER);
       ALTER TABLE event ATTACH PARTITION first FOR VALUES IN (1);
       CREATE TABLE second PARTITION OF event FOR VALUES IN (2);
       INSERT INTO event VALUES (1, 1);`,
      { parent: OPEN, event: { allow: { read: true, create: true } } },
    );
    expect(await resultOf(app, "db.event.create({ org = 2 })")).toEqual({ org: 2 });
    expect((await errorOf(app, "db.parent.delete({ id = 1 })")).code).toBe("forbidden");
  });

  test("arrays of types with no order are read and compared, and JSON takes no NUL", async () => {
    const { app } = await serve(
      "postgres",
      `CREATE TABLE shape (corners point[], notes json[], extra json);
       INSERT INTO shape VALUES (ARRAY[point(1, 2)], ARRAY['{"a": 1}'::json], NULL);`,
      { shape: OPEN },
    );
    expect(await resultOf(app, "db.shape.read({ sort = 'notes', filter = { corners = { '(1,2)' } } })")).toEqual([
      { corners: ["(1,2)"], notes: [{ a: 1 }] },
    ]);
    expect((await errorOf(app, "db.shape.create({ extra = { 'a\\0' } })")).message).toContain("NUL");
    expect(await resultOf(app, "db.shape.create({ extra = { [[\\u0000]] } }).extra")).toEqual(["\\u0000"]);
  });
});
