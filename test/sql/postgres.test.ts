import { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, PostgresDialect } from "kysely";
import pg from "pg";
import { describe, expect, test } from "vitest";
import { action, atEnd, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { tidelock } from "../support/processes.js";
import { describePostgres } from "../support/suites.js";

const SCHEMA = `
  CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
  CREATE DOMAIN short AS varchar(5);
  CREATE SCHEMA sales;
  CREATE TABLE sales.deal (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, code char(3), label short, span interval, place point);
  CREATE TABLE thing (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), mood mood, exact numeric, big bigint, ratio real, day date,
    plain timestamp, zoned timestamptz, doc jsonb, text_doc json, tags text[], grid int[], moods mood[], days date[], data bytea,
    twice bigint GENERATED ALWAYS AS (big - 1) STORED, deal_id bigint REFERENCES sales.deal);
  CREATE VIEW slow AS SELECT 1 AS one FROM pg_sleep(600);
  DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET timezone = ''Asia/Kolkata''', current_database());
    EXECUTE format('ALTER DATABASE %I SET datestyle = ''German''', current_database()); END $$;`;

const THING = {
  mood: "glad",
  exact: "12345678901234567890.123456789",
  big: 9223372036854775807n,
  ratio: 1.1,
  day: "2024-02-29",
  plain: "2024-02-29T23:30:00.123456Z",
  zoned: "2024-02-29T23:30:00Z",
  doc: { n: 9007199254740993n, list: [1, null], empty: {} },
  text_doc: ["x"],
  tags: ['a "b"', "c,\\d", null, "NULL", ""],
  grid: [
    [1, 2],
    [3, 4],
  ],
  moods: ["sad"],
  days: ["2024-01-01"],
};
const allow = { read: true, write: true };

describePostgres("PostgreSQL", async () => {
  const database = await createDatabase("postgres", SCHEMA);
  const pool = new pg.Pool({ connectionString: database.url }).on("error", () => {});
  const kysely = new Kysely({
    dialect: new PostgresDialect({ pool }),
    plugins: [new CamelCasePlugin(), new ParseJSONResultsPlugin()],
  });
  atEnd(() => kysely.destroy());

  describe.each([
    ["a URL", database.url],
    ["a Kysely instance", kysely],
  ])("through %s", async (_, sql) => {
    const app = await startApp({ sources: { db: { sql, allow } } });

    test("every type survives a write, a read and a filter", async () => {
      const script = `
        local made = assert(db.thing.create(args))
        for name, value in pairs(args) do
          assert(db.thing.read({ filter = { id = made.id, [name] = { eq = value } }, sort = name, operation = "count" }) == 1, name)
        end
        assert(db.thing.read({ filter = { tags = { contains = "NULL" }, mood = { gt = "fine" } }, operation = "count" }) == 1)
        return made, db.thing.update({ id = made.id, data = "\\255", fields = "data" }), db.thing.read({ group_by = "zoned:day" })`;
      expect(await resultOf(app, script, { args: THING, dryRun: true })).toEqual([
        { ...THING, id: expect.stringMatching(/^[\da-f-]{36}$/), twice: 9223372036854775806n },
        { data: { base64: "/w==" } },
        [{ zoned_day: "2024-02-29" }],
      ]);
    });

    test("other schemas, identity columns and types with no class of their own", async () => {
      const script = `local deal = assert(db.sales_deal.create({ code = "abc", span = "1 day", place = "(1,2)" }))
        assert(db.thing.create({ deal_id = deal.id }))
        return db.thing.read({ filter = { deal = { code = "abc", span = { gt = "1 hour" } } }, sort = "deal.place", fields = "deal.place" })`;
      expect(await resultOf(app, script, { dryRun: true })).toEqual([{ deal: { place: "(1,2)" } }]);
      for (const input of ["id = 5", "code = 'long'", "label = 'too long'", "span = 'soon'", "code = '\\0'"]) {
        expect((await errorOf(app, `db.sales_deal.create({ ${input} })`)).code, input).toBe("invalid_input");
      }
    });

    test("a query is cancelled with its script", async () => {
      expect(
        (await errorOf(app, "db.thing.create({}) db.slow.read()", { signal: AbortSignal.timeout(500) })).code,
      ).toBe("cancelled");
      expect(await resultOf(app, "db.thing.read({ operation = 'count' })")).toBe(0);
    });
  });

  test("a script that overruns on all of a Kysely pool gives it back as it was", async () => {
    const small = new pg.Pool({ connectionString: database.url, max: 2, statement_timeout: 700_000 });
    const sql = new Kysely({ dialect: new PostgresDialect({ pool: small }) });
    atEnd(() => sql.destroy());
    const app = await startApp({ sources: { db: { sql } }, limits: { timeoutMs: 1500 } });
    expect((await errorOf(app, "parallel({ 1, 2, 3 }, function() return db.slow.read() end)")).code).toBe("timeout");
    expect((await small.query("SHOW statement_timeout")).rows).toEqual([{ statement_timeout: "700s" }]);
    expect(await resultOf(app, "db.thing.read({ operation = 'count' })")).toBe(0);
  });

  test("enums have pages, and a wrong value names the right ones", async () => {
    const app = await startApp({ sources: { db: { sql: database.url } } });
    expect(await app.docs().page("db.mood")).toContain('"sad" or "fine" or "glad"');
    expect((await errorOf(app, "db.thing.read({ filter = { mood = 'happy' } })")).message).toContain(
      '"sad", "fine", "glad"',
    );
  });

  test("results do not depend on the process's time zone", async () => {
    await database.run("CREATE TABLE moment AS SELECT date '2024-01-01' AS day, timestamp '2024-01-01 00:30' AS plain");
    const { stdout } = await tidelock(["eval", "--db", database.url, "db.moment.read()"], {
      env: { TZ: "Pacific/Kiritimati" },
    });
    expect(JSON.parse(stdout).result).toEqual([{ day: "2024-01-01", plain: "2024-01-01T00:30:00Z" }]);
  });

  test("a lost connection is unavailable, commits nothing, and the next script works", async () => {
    const cut = action(() =>
      database.run(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'tidelock'",
      ),
    );
    const app = await startApp({ sources: { db: { sql: database.url, allow, actions: { cut } } } });
    const { error, writes } = await app.eval(
      "assert(db.thing.create({})) db.cut() db.thing.read() return 'ignored the failure'",
    );
    expect({ code: error.code, status: writes[0].status }).toEqual({ code: "unavailable", status: "rolled_back" });
    expect(await resultOf(app, "db.thing.read({ operation = 'count' })")).toBe(0);
  });
});
