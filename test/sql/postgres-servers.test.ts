// Values and constraints that depend on a PostgreSQL server's settings or version.

import { expect, test } from "vitest";
import { memoryLog, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describePooler, startPooler } from "../support/pooler.js";
import { describeOn, describePostgres } from "../support/suites.js";

const IN_PAGES = `local ids, after = {}, nil
  for _ = 1, 9 do
    local page = assert(db.t.read({ sort = "x", page = { limit = 1, after = after } }))
    for _, row in ipairs(page.results) do ids[#ids + 1] = row.id end
    after = page.next
    if not page.more then break end
  end
  return ids`;

describePostgres("with extra_float_digits = 0", () => {
  async function expectExactFloats(connect) {
    const database = await createDatabase(
      "postgres",
      `CREATE TABLE t (id INT PRIMARY KEY, x FLOAT8, r REAL);
       INSERT INTO t VALUES (1, 0.1::float8 + 0.2, 1234567), (2, 0.7::float8 + 0.1, 0), (3, 0.9, 0);
       DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET extra_float_digits = 0', current_database()); END $$`,
    );
    const app = await startApp({
      sources: { db: { sql: await connect(database.url), allow: { read: true, write: true } } },
    });
    expect(await resultOf(app, IN_PAGES)).toEqual([1, 2, 3]);
    expect(await resultOf(app, "return db.select('select x from t where id = 1')")).toEqual([{ x: 0.1 + 0.2 }]);
    await resultOf(app, "assert(db.t.update({ id = 1, r = db.t.get({ id = 1 }).r + 1 }))");
    expect(await database.rows("SELECT r::int FROM t WHERE id = 1")).toEqual([[1234568]]);
  }

  test("floats are exact", () => expectExactFloats((url) => url));

  describePooler("behind PgBouncer", () => {
    test("floats are exact", () => expectExactFloats(async (url) => (await startPooler(url)).url));
  });
});

describeOn("postgres18")("on PostgreSQL 18", (engine) => {
  test("a column whose NOT NULL is not validated may hold nulls, and pages find them", async () => {
    const database = await createDatabase(
      engine,
      `CREATE TABLE t (id INT PRIMARY KEY, x INT); INSERT INTO t VALUES (1, 1), (2, 2), (3, 3), (4, NULL), (5, NULL);
       ALTER TABLE t ADD CONSTRAINT filled NOT NULL x NOT VALID`,
    );
    expect(await resultOf(await startApp({ sources: { db: { sql: database.url } } }), IN_PAGES)).toEqual([
      1, 2, 3, 4, 5,
    ]);
  });

  test("a foreign key by PERIOD is left out, with a warning", async () => {
    const database = await createDatabase(
      engine,
      `CREATE EXTENSION btree_gist;
       CREATE TABLE room (id INT, open DATERANGE, PRIMARY KEY (id, open WITHOUT OVERLAPS));
       CREATE TABLE stay (id INT PRIMARY KEY, room_id INT, days DATERANGE, FOREIGN KEY (room_id, PERIOD days) REFERENCES room (id, PERIOD open))`,
    );
    const log = memoryLog();
    const app = await startApp({ log, sources: { db: { sql: database.url } } });
    expect(JSON.stringify(log.lines)).toContain("matches by PERIOD");
    expect(await resultOf(app, "return select(2, db.stay.read({ fields = { 'room' } })).code")).toBe("unknown_field");
  });
});
