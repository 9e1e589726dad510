import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { createApp } from "tidelock";
import { POSTGRES_URL, race, report, resultOf, withPostgres } from "./measure.js";

const schema = (minutesLater) => `
  CREATE TABLE sale (id INTEGER PRIMARY KEY, rep_id INTEGER NOT NULL, region TEXT NOT NULL, amount INTEGER NOT NULL, sold_at TIMESTAMP NOT NULL);
  INSERT INTO sale WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1000000)
    SELECT i, i % 3, 'r' || (i % 20), i % 100, ${minutesLater} FROM n;
  CREATE INDEX sale_by_time ON sale (sold_at);
  ANALYZE;`;

const QUESTIONS = [
  ["the whole table", "amount = { gt = 10 }", "amount > 10"],
  [
    "a year, by the date's index",
    'sold_at = { gte = "2024-06-01", lt = "2025-06-01" }',
    "sold_at >= '2024-06-01' AND sold_at < '2025-06-01'",
  ],
  [
    "a week, by the date's index",
    'sold_at = { gte = "2024-06-01", lt = "2024-06-08" }',
    "sold_at >= '2024-06-01' AND sold_at < '2024-06-08'",
  ],
  ["50,000 keys, by the key's index", "id = { gte = 500000, lt = 550000 }", "id >= 500000 AND id < 550000"],
];

async function compare(name, url, query) {
  const app = await createApp({
    sources: { db: { sql: url, resources: { sale: { allow: { read: [{ where: { rep_id: "$actor.id" } }] } } } } },
  });
  for (const [title, filter, where] of QUESTIONS) {
    const script = `db.sale.read({ filter = { ${filter} }, group_by = "region", aggregate = { n = "count", total = { "sum", "amount" } } })`;
    const driver = () =>
      query(
        `SELECT region, CAST(count(*) AS INTEGER) AS n, CAST(sum(amount) AS INTEGER) AS total FROM sale WHERE rep_id = 1 AND ${where} GROUP BY region ORDER BY region`,
      );
    const tidelock = () => resultOf(app.eval(script, { actor: { id: 1 } }));
    report(
      `${name}, a group-by on 1,000,000 rows under a row rule: ${title}`,
      await race(
        { tidelock, "the same SQL on the driver": driver },
        await driver(),
        title.includes("week") ? 30 : 3,
        5,
      ),
    );
  }
  await app.close();
}

export async function sqlite() {
  const folder = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
  const file = new Sqlite(join(folder, "sales.sqlite"));
  file.exec(schema("datetime('2024-01-01', i || ' minutes')"));
  await compare("SQLite", file.name, (text) => file.prepare(text).all());
  file.close();
  rmSync(folder, { recursive: true });
}

export async function postgres() {
  if (!POSTGRES_URL) return console.log("  skipped: TEST_POSTGRES_URL is not set");
  await withPostgres(async (url, client) => {
    await client.query(schema("timestamp '2024-01-01' + i * interval '1 minute'"));
    await client.query("VACUUM");
    await compare("PostgreSQL", url, async (text) => (await client.query(text)).rows);
  });
}
