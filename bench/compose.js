import { createWriteStream, mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { stringify } from "csv-stringify";
import { createApp } from "tidelock";
import { onSqliteAndPostgres, race, report, resultOf } from "./measure.js";

const MAKE_ROWS = `rows = {}
  for i = 1, 100000 do
    rows[i] = { id = i, status = i % 4 == 0 and "open" or "done", region = "r" .. i % 20, total = i % 400 / 4, on = "2026-0" .. i % 9 + 1 .. "-15" }
  end`;
// Each repeats its work, so that restoring the rows' VM is a small part of the time.
const repeating = (body) => `local answer for _ = 1, 20 do ${body} end return #answer, answer[1].n, answer[1].sum`;
const byHand = (test) => `local groups = {} answer = {}
  for _, row in ipairs(rows) do
    if ${test} then
      local group = groups[row.region]
      if not group then group = { region = row.region, n = 0, sum = 0 } groups[row.region] = group answer[#answer + 1] = group end
      group.n, group.sum = group.n + 1, group.sum + row.total
    end
  end
  table.sort(answer, function(a, b) return a.region < b.region end)`;
const FILTERS = [
  ["text and a number", 'status = "done", total = { gt = 10 }', 'row.status == "done" and row.total > 10'],
  ["a date", 'on = { gte = "2026-03-01" }', 'row.on >= "2026-03-01"'],
];

export async function query() {
  const app = await createApp({ sources: {} });
  const session = app.open();
  await resultOf(session.eval(MAKE_ROWS));
  for (const [title, filter, test] of FILTERS) {
    const input = `{ filter = { ${filter} }, group_by = "region", aggregate = { n = "count", sum = { "sum", "total" } } }`;
    const run = (body) => () => resultOf(session.eval(repeating(body)));
    const contenders = { query: run(`answer = query(rows, ${input})`), "a Lua loop": run(byHand(test)) };
    const times = await race(contenders, await contenders["a Lua loop"](), 1, 5);
    report(`Filtering 100,000 rows by ${title}, and grouping them, 20 times`, times);
  }
  await app.close();
}

const ROWS = 1_000_000;
const COLUMNS = ["id", "name", "total", "note"];

export const exporting = () =>
  onSqliteAndPostgres(async ({ name, url, run, stream }) => {
    await run(`CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT, total INTEGER, note TEXT);
      INSERT INTO item WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < ${ROWS})
      SELECT i, 'Customer ' || i, i % 1000, 'Leave it at the door, please' FROM s; ANALYZE`);
    const dir = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
    const app = await createApp({
      sources: { db: { sql: url, allow: { read: true, write: true } } },
      files: { dir },
      limits: { fileBytes: 2 ** 30, timeoutMs: 120_000 },
    });
    const exported = async () => (await resultOf(app.eval('file("items.csv", db.item.read, {})'))).bytes;
    const bare = async () => {
      const csv = stringify({ header: true, columns: COLUMNS, record_delimiter: "windows" });
      await pipeline(stream("SELECT * FROM item ORDER BY id"), csv, createWriteStream(join(dir, "bare.csv")));
      return statSync(join(dir, "bare.csv")).size;
    };
    await resultOf(app.eval('file("few.csv", db.item.read, { limit = 10 })'));
    globalThis.gc();
    const before = process.memoryUsage.rss();
    let peak = before;
    const watching = setInterval(() => {
      peak = Math.max(peak, process.memoryUsage.rss());
    }, 10);
    const bytes = await exported();
    clearInterval(watching);
    report(
      `${name}, 1,000,000 rows to a CSV file`,
      await race({ file: exported, "the driver and csv-stringify": bare }, bytes, 1, 3),
    );
    console.log(`  extra memory: ${Math.round((peak - before) / 2 ** 20)} MB`);
    await app.close();
    rmSync(dir, { recursive: true });
  });
