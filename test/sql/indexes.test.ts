import { expect, test } from "vitest";
import { sql } from "../../dist/database/sql.js";
import { MysqlDatabase } from "../../dist/engines/mysql/driver.js";
import { PostgresDatabase } from "../../dist/engines/postgres/driver.js";
import { SqliteProcess } from "../../dist/engines/sqlite/process.js";
import { UnitOfWork } from "../../dist/sql/transaction/unit-of-work.js";
import { resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { rowsReadBy } from "../support/mysql.js";
import { describeEngines, isMysql, kindOf } from "../support/suites.js";

const ROWS = 30_000;

/** The statements that a script sends outside a transaction, each with the connection that can explain it. */
async function statementsOf(work) {
  const [sent, restore] = [[], []];
  const watch = (prototype, method, note) => {
    const original = prototype[method];
    prototype[method] = function (...given) {
      return note.call(this, original, ...given);
    };
    restore.push(() => Object.assign(prototype, { [method]: original }));
  };
  watch(SqliteProcess.prototype, "request", function (ask, request, ...rest) {
    sent.push(async () =>
      (await ask.call(this, { ...request, text: `EXPLAIN QUERY PLAN ${request.text}` })).map((row) => row[3]),
    );
    return ask.call(this, request, ...rest);
  });
  watch(PostgresDatabase.prototype, "checkOut", async function (link, signal) {
    const lent = await link.call(this, signal);
    const { query } = lent;
    const explain = async (statement) => (await this.query(sql`EXPLAIN (ANALYZE, TIMING OFF) ${statement}`)).flat();
    return Object.assign(lent, { query: (statement) => sent.push(() => explain(statement)) && query(statement) });
  });
  watch(UnitOfWork.prototype, "read", function (read, statement, ...rest) {
    if (this.database instanceof MysqlDatabase) sent.push(async () => [await rowsReadBy(this.database, statement)]);
    return read.call(this, statement, ...rest);
  });
  await work().finally(() => restore.map((each) => each()));
  return sent;
}

describeEngines("on %s, an index serves", async (dialect) => {
  const isSqlite = dialect === "sqlite";
  const own = (sqlite, postgres, mysql) => ({ sqlite, postgres, mysql })[kindOf(dialect)];
  const time = own(
    "datetime('2026-01-01', i || ' minutes')",
    "timestamp '2026-01-01' + i * interval '1 minute'",
    "'2026-01-01' + interval i minute",
  );
  const series = `WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < ${ROWS})`;
  const database = await createDatabase(
    dialect,
    `${own("", "CREATE EXTENSION citext;", "")} CREATE TABLE team (id INTEGER PRIMARY KEY, head INTEGER); INSERT INTO team ${series} SELECT i, i FROM s;
     CREATE TABLE t (id BIGINT PRIMARY KEY, at TIMESTAMP, sent_at TEXT, ms DATETIME_OR_NOT, name ${own("TEXT COLLATE NOCASE", "citext", "TEXT COLLATE utf8mb4_general_ci")}, owner INTEGER, team_id INTEGER REFERENCES team);
     INSERT INTO t ${series} SELECT 1000000000000000000 + i, ${time}, ${time}, 1767225600000 + CAST(i AS BIGINT) * 60000, 'n' || i, i, i FROM s;
     ${["at", "sent_at", "ms", "name", "owner", "team_id"].map((name) => `CREATE INDEX t_${name} ON t (${name});`).join(" ")} CREATE INDEX by_head ON team (head);
     CREATE VIEW joined AS SELECT t.owner AS "The Owner", team.head, t.owner / team.head AS share FROM t JOIN team ON team.id = t.team_id;
     CREATE VIEW nested AS SELECT * FROM joined;
     CREATE VIEW united AS SELECT owner, 1 AS head, abs(team_id) AS share FROM t UNION ALL SELECT team_id, 2, owner FROM t;
     CREATE VIEW wrapped AS SELECT * FROM (SELECT owner, 1 AS head FROM t UNION ALL SELECT team_id, 2 FROM t) AS parts;
     CREATE TABLE pair (a INTEGER, b INTEGER, PRIMARY KEY (a, b)); INSERT INTO pair ${series} SELECT i % 2, i FROM s;
     CREATE TABLE tick (at TIMESTAMP PRIMARY KEY, n INTEGER); INSERT INTO tick ${series} SELECT ${time}, i FROM s; ANALYZE`.replace(
      "DATETIME_OR_NOT",
      isSqlite ? "DATETIME" : "BIGINT",
    ),
  );
  const led = { where: { team: { head: "$actor.id" } } };
  const isLed = { allow: { read: [{ where: { head: { gt: 0 } } }] } };
  const resources = {
    t: {},
    pair: {},
    joined: isLed,
    nested: isLed,
    united: isLed,
    wrapped: isLed,
    tick: {},
    led: { table: "t", allow: { read: [led] } },
    either: { table: "t", allow: { read: [{ where: { owner: "$actor.id" } }, led] } },
  };
  const app = await startApp({ sources: { db: { sql: database.url, allow: { read: true }, resources } } });
  const deepPage = (table, sort) => [
    `db.${table}.read({ ${sort} page = { limit = 5, after = args.after } }).results[5]`,
    `db.${table}.read({ ${sort} page = { limit = 1, offset = ${ROWS - 1000} } }).next`,
  ];

  test.each([
    ["a key of 19 digits", "db.t.get({ id = 1000000000000000007 })"],
    ["a date as a key", 'db.tick.get({ at = "2026-01-10" })'],
    ["equality on text that ignores case", 'db.t.read({ filter = { name = "n7" } })[1]'],
    ["a list of such texts", 'db.t.read({ filter = { name = { ["in"] = { "n7", "n8" } } } })[2]'],
    ["a rule through a to-one relationship", "db.led.read()[1]"],
    ["a rule of two entries, one of them through a relationship", "db.either.read()[1]"],
    ["a key under that rule", "db.either.get({ id = 1000000000000000007 })"],
    ["a column that a view only passes on, under a rule", "db.joined.read({ filter = { the_owner = 7 } })[1]"],
    ["that column in a view of the view", "db.nested.read({ filter = { the_owner = 7 } })[1]"],
    [
      "that column beside one that is worked out",
      "db.joined.read({ filter = { the_owner = 7, share = { gte = 0 } } })[1]",
    ],
    ["a column that a union passes on", "db.united.read({ filter = { owner = 7 } })[1]"],
    ["a column of a union in a subquery", "db.wrapped.read({ filter = { owner = 7 } })[1]"],
    ["a deep page by a date", ...deepPage("t", 'sort = "at",')],
    // MySQL sorts all the remaining rows when the key, which breaks ties, runs the other way.
    ...(isMysql(dialect) ? [] : [["a deep page by a date, descending", ...deepPage("t", 'sort = "-at",')]]),
    ["a deep page by a composite key", ...deepPage("pair", "")],
    ...(isSqlite
      ? [
          [
            "a date filter on text",
            'db.t.read({ filter = { sent_at = { gte = "2026-01-10", lt = "2026-01-11" } }, operation = "count" })',
          ],
          [
            "a date filter on milliseconds",
            'db.t.read({ filter = { ms = { gte = "2026-01-10", lt = "2026-01-11" } }, operation = "count" })',
          ],
          ["a deep page by a date in text", ...deepPage("t", 'sort = "sent_at",')],
        ]
      : []),
  ])("an index serves %s", async (_, script, setUp = "nil") => {
    const options = { actor: { id: 7 }, args: { after: await resultOf(app, setUp) } };
    const explainers = await statementsOf(async () => expect(await resultOf(app, script, options)).toBeTruthy());
    expect(explainers.length).toBeGreaterThan(0);
    for (const explain of explainers) {
      const plan = (await explain()).join("\n");
      if (isMysql(dialect)) {
        expect(Number(plan)).toBeLessThan(100);
        continue;
      }
      expect(plan).toMatch(isSqlite ? /SEARCH/ : /Index/);
      // SQLite also calls it a scan to read what a subquery gave.
      if (isSqlite) expect(plan.split(/SCAN (?!CONSTANT)/).length, plan).toBe(plan.split("CO-ROUTINE").length);
      else expect(plan).not.toMatch(/Seq Scan|Removed by Filter: \d{3}/);
    }
  });
});
