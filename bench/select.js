import { createApp } from "tidelock";
import { onBothDatabases, race, report, resultOf } from "./measure.js";

const series = (count) => `WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < ${count})`;
const SCHEMA = `
  CREATE TABLE customer (id INTEGER PRIMARY KEY, org INTEGER NOT NULL, country TEXT);
  CREATE TABLE sale (id INTEGER PRIMARY KEY, org INTEGER NOT NULL, customer_id INTEGER REFERENCES customer (id), price INTEGER, quantity INTEGER);
  INSERT INTO customer ${series(10_000)} SELECT i, i % 4, 'c' || i % 23 FROM s;
  INSERT INTO sale ${series(1_000_000)} SELECT i, i % 4, 1 + (i - 1) % 10000, i % 97, 1 + i % 5 FROM s;
  CREATE INDEX sale_customer ON sale (customer_id); ANALYZE`;

/** `RULE` marks where the hand-written query has the row rule, which `select` adds by itself. */
const JOIN = "from sale s join customer c on c.id = s.customer_id where RULE(s) and RULE(c)";
const QUERIES = [
  ["a lookup by key", 1000, "select s.id, s.price * s.quantity as net from sale s where RULE(s) and s.id = 500001"],
  ["a join of a few rows", 1000, `select s.id, c.country, s.price ${JOIN} and c.id = 41 order by s.id limit 20`],
  [
    "a join with a group-by",
    1,
    `select c.country, cast(sum(s.price * s.quantity) as integer) as net ${JOIN} group by 1 order by 1`,
  ],
  [
    "a window query",
    1,
    `select id, price from (select s.id, s.price, row_number() over (partition by s.quantity order by s.price desc, s.id) as place
      from sale s where RULE(s)) ranked where place <= 3 order by id`,
  ],
  [
    "a group-by whose filter could fail, behind fences",
    1,
    `select c.country, cast(count(*) as integer) as n ${JOIN} and abs(s.price / s.quantity) > 9 group by 1 order by 1`,
  ],
];

export const select = () =>
  onBothDatabases(async ({ name, url, run, rows }) => {
    await run(SCHEMA);
    const app = await createApp({ sources: { db: { sql: url, allow: { read: [{ where: { org: "$actor.org" } }] } } } });
    for (const [title, runs, query] of QUERIES) {
      const [sql, byHand] = [query.replace(/RULE\(\w\)/g, "true"), query.replace(/RULE\((\w)\)/g, "$1.org = 1")];
      const ask = (text) =>
        resultOf(app.eval("return assert(db.select(args.text))", { actor: { org: 1 }, args: { text } }));
      let sent = 0;
      const contenders = {
        select: () => ask(sql),
        "hand-written SQL on the driver": () => rows(byHand),
        ...(runs > 1 && { "select, with a text that is new each time": () => ask(`${sql} -- ${sent++}`) }),
      };
      report(`${name}, 1,000,000 rows: ${title}`, await race(contenders, await rows(byHand), runs, 5));
    }
    await app.close();
  });
