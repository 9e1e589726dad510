import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, describePostgres, isMysql, testEngines } from "../support/suites.js";

const serve = (database, resources) =>
  startApp({ sources: { db: { sql: database.url, allow: { read: true, write: true }, resources } } });

describePostgres("a batch on PostgreSQL does what the loop does", () => {
  const COUNT =
    "CREATE FUNCTION filled() RETURNS bigint LANGUAGE plpgsql STABLE AS 'BEGIN RETURN (SELECT count(n) FROM t); END';";

  test.each([
    ["a check", "CREATE TABLE t (id AUTO, n INTEGER CHECK (n IS NULL OR filled() < 2))"],
    [
      "a domain",
      "CREATE DOMAIN seat AS INTEGER CHECK (VALUE IS NULL OR filled() < 2); CREATE TABLE t (id AUTO, n seat)",
    ],
  ])("when %s counts rows", async (_, schema) => {
    const app = await serve(
      await createDatabase("postgres", `${COUNT} ${schema}; INSERT INTO t (id) VALUES (1), (2), (3)`),
    );
    expect((await errorOf(app, "db.t.create_many({ { n = 1 }, { n = 2 }, { n = 3 } })")).message).toMatch(/^Item 3/);
    expect(
      (await errorOf(app, "db.t.update_many({ { id = 1, n = 1 }, { id = 2, n = 2 }, { id = 3, n = 3 } })")).message,
    ).toMatch(/^Item 3/);
  });

  test("when a default has changed since the schema was read", async () => {
    const database = await createDatabase("postgres", "CREATE TABLE t (id AUTO, m INTEGER, n INTEGER DEFAULT 1)");
    const app = await serve(database);
    await database.run("ALTER TABLE t ALTER n SET DEFAULT 2");
    expect(await resultOf(app, "db.t.create_many({ { n = 5 }, { m = 1 }, { m = 1 }, {}, {} })")).toMatchObject(
      [5, 2, 2, 2, 2].map((n) => ({ n })),
    );
  });
});

testEngines("on %s, a batch takes the values of a unique expression in the given order", async (engine) => {
  const unique = isMysql(engine)
    ? "ALTER TABLE t ADD m INTEGER AS (abs(n)) STORED UNIQUE"
    : "CREATE UNIQUE INDEX one ON t (abs(n))";
  const app = await serve(
    await createDatabase(engine, `CREATE TABLE t (id AUTO, n INTEGER); INSERT INTO t VALUES (1, 1), (2, 2); ${unique}`),
  );
  expect((await errorOf(app, "db.t.update_many({ { id = 2, n = -1 }, { id = 1, n = 3 } })")).message).toMatch(
    /^Item 1/,
  );
});

describeEngines("on %s, a record with computed fields", async (engine) => {
  const database = await createDatabase(
    engine,
    `CREATE TABLE t (id AUTO, n INTEGER, note TEXT, twice INTEGER GENERATED ALWAYS AS (n * 2) STORED);
    INSERT INTO t (id, n) VALUES (1, 1), (2, 2)`,
  );
  const app = await serve(database, { t: { fields: { thrice: { sql: "n * 3" } } } });

  test("can be read, changed and written back", async () => {
    expect(await resultOf(app, "local row = db.t.get({ id = 1 }) row.n = 5 return db.t.update(row)")).toEqual({
      id: 1,
      n: 5,
      twice: 10,
      thrice: 15,
    });
    await resultOf(app, "local rows = db.t.read() rows[1].note = 'a' return db.t.update_many(rows)");
  });

  test.each(["twice", "thrice"])("is refused if %s itself is changed", async (name) => {
    expect((await errorOf(app, `db.t.update({ id = 2, note = "a", ${name} = 1 })`)).message).toContain(
      "is computed by the database",
    );
  });
});
