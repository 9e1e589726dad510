import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describePooler, startPooler } from "../support/pooler.js";
import { describePostgres } from "../support/suites.js";

const refusalOf = (sql) =>
  createApp({ sources: { db: { sql } } }).then(
    () => "it connected",
    (error) => error.message,
  );

test.each([
  ["postgres://ann:pa#ss@127.0.0.1:1/shop", "write # as %23"],
  ["host=127.0.0.1 port=1 dbname=shop user=ann password=pa#ss", "Use postgres://ann:***@127.0.0.1:1/shop"],
  ["postgresql+asyncpg://ann:pa%23ss@127.0.0.1:1/shop", "Use postgres://ann:***@127.0.0.1:1/shop"],
  ["postgres://ann:pa%23ss@127.0.0.1:1,127.0.0.1:2/shop", "Use postgres://ann:***@127.0.0.1:1/shop"],
])("%s is answered with what to write, and without its password", async (location, advice) => {
  const message = await refusalOf(location);
  expect(message.includes(advice), message).toBe(true);
  expect(/pa(#|%23)ss/.test(message), message).toBe(false);
});

test("Prisma's URL of a SQLite file works", async () => {
  const { url } = await createDatabase("sqlite", "CREATE TABLE t (n); INSERT INTO t VALUES (1)");
  expect(
    await resultOf(await startApp({ sources: { db: { sql: `file:${url}?connection_limit=1` } } }), "db.t.read()"),
  ).toEqual([{ n: 1 }]);
});

describePostgres("PostgreSQL", async () => {
  const database = await createDatabase(
    "postgres",
    `CREATE SCHEMA shop; CREATE TABLE t AS SELECT 'public' AS place; CREATE TABLE shop.t AS SELECT 'shop' AS place;
     CREATE VIEW slow AS SELECT 1 AS one FROM pg_sleep(600);`,
  );
  const placeThrough = async (sql, script = "db.t.read()") =>
    (await resultOf(await startApp({ sources: { db: { sql } } }), script))[0].place;

  test.each(["schema=shop&connection_limit=5", "search_path=shop,public", "options=-c%20search_path%3Dshop"])(
    "?%s names the schema",
    async (options) => {
      expect(await placeThrough(`${database.url}?${options}`)).toBe("shop");
    },
  );

  test("a table keeps the long name that it had, and a schema that does not exist stops the start", async () => {
    expect(await placeThrough(`${database.url}?schema=shop`, "db.shop_t.read()")).toBe("shop");
    expect(await refusalOf(`${database.url}?schema=shpo`)).toContain("`shpo`, which the database does not have");
  });

  describePooler("behind PgBouncer", async () => {
    const [plain, secure] = [await startPooler(database.url), await startPooler(database.url, { tls: true })];
    const password = new URL(database.url).password;
    const advisedIn = (message) => /use (postgres:\S+)$/.exec(message)?.[1].replace("***", password);

    test.each([
      "",
      "?sslmode=prefer",
      "?sslmode=require",
      "?sslmode=verify-ca",
      "?sslmode=verify-full",
      "?sslaccept=accept_invalid_certs",
    ])("a self-signed certificate is not trusted with %j, and the error has a URL that connects", async (options) => {
      const message = await refusalOf(secure.url + options);
      expect(message).toContain("self-signed certificate");
      expect(await placeThrough(advisedIn(message))).toBe("public");
    });

    test("as it has for a host's name that does not match, and for a server without TLS", async () => {
      const message = await refusalOf(`${secure.url}?sslmode=verify-ca&sslrootcert=${secure.certificate}`);
      expect(advisedIn(message)).toContain("sslmode=verify-ca");
      for (const each of [message, await refusalOf(`${plain.url}?sslmode=prefer`)])
        expect(await placeThrough(advisedIn(each))).toBe("public");
    });

    test.each([plain.url, `${secure.url}?sslmode=no-verify`])("a query that overruns is stopped", async (sql) => {
      const app = await startApp({ sources: { db: { sql } }, limits: { timeoutMs: 1500 } });
      expect((await errorOf(app, "db.slow.read()")).code).toBe("timeout");
      const sleeping =
        "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'PgSleep'";
      await expect.poll(() => database.rows(sleeping), { timeout: 10_000 }).toEqual([[0]]);
    });
  });
});
