import { createApp } from "tidelock";
import { onSqliteAndPostgres, race, report, resultOf } from "./measure.js";

const ROWS = 500_000;
const CASES = [
  ["a table", "db.item.read", "{}"],
  ["a table with no key", "db.log.read", "{}"],
  ["groups", "db.log.read", '{ group_by = "id", aggregate = { n = { "sum", "n" } } }'],
];

export const walks = () =>
  onSqliteAndPostgres(async ({ name, url, run }) => {
    await run(`CREATE TABLE item (id INTEGER PRIMARY KEY, n INTEGER); CREATE TABLE log (id INTEGER, n INTEGER);
      INSERT INTO item WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < ${ROWS}) SELECT i, 1 FROM s;
      INSERT INTO log SELECT * FROM item; ANALYZE`);
    const app = await createApp({
      sources: { db: { sql: url, allow: { read: true, write: true } } },
      limits: { rows: ROWS, memoryMb: 512 },
    });
    const summing = (loop) => () => resultOf(app.eval(`local sum = 0 for ${loop} do sum = sum + row.n end return sum`));
    for (const [title, call, input] of CASES) {
      const contenders = {
        each: summing(`row in each(${call}, ${input})`),
        "one read": summing(`_, row in ipairs(${call}(${input}))`),
      };
      report(`${name}, 500,000 rows of ${title}`, await race(contenders, ROWS, 1, 3));
    }
    const leaving = {
      each: () => resultOf(app.eval("for row in each(db.item.read) do return row.n end")),
      "a read of 1,000 rows": () => resultOf(app.eval("db.item.read({ limit = 1000 })[1].n")),
    };
    report(`${name}, leaving a walk of that table at its first row`, await race(leaving, 1, 10));
    await app.close();
  });
