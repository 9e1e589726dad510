// The shop and the queries that the `select` benchmark times, and whose plans test/sql/select-plans.test.ts checks.

const series = (count) => `WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < ${count})`;

/** What each engine writes in its own way. */
const SPELLINGS = {
  sqlite: {
    types: { time: "DATETIME", json: "JSON" },
    placed: "datetime('2026-01-01', '+' || (i * 97 % 500000) || ' minutes')",
    meta: "json_object('ch', CASE WHEN i % 3 = 0 THEN 'web' ELSE 'shop' END)",
    channel: "o.meta ->> 'ch'",
    month: "strftime('%Y-%m', o.placed)",
    since: "datetime('2026-12-01', '+7 days')",
  },
  postgres: {
    types: { time: "TIMESTAMP", json: "JSONB" },
    placed: "timestamp '2026-01-01' + (i * 97 % 500000) * interval '1 minute'",
    meta: "jsonb_build_object('ch', CASE WHEN i % 3 = 0 THEN 'web' ELSE 'shop' END)",
    channel: "o.meta ->> 'ch'",
    month: "to_char(o.placed, 'YYYY-MM')",
    since: "timestamp '2026-12-01' + interval '7 days'",
  },
  mysql: {
    types: { time: "DATETIME", json: "JSON" },
    placed: "'2026-01-01' + interval (i * 97 % 500000) minute",
    meta: "json_object('ch', CASE WHEN i % 3 = 0 THEN 'web' ELSE 'shop' END)",
    channel: "json_unquote(json_extract(o.meta, '$.ch'))",
    month: "date_format(o.placed, '%Y-%m')",
    since: "'2026-12-01' + interval 7 day",
  },
};

/** Two tenants. Each customer has 25 orders, and each order three lines. MariaDB has no index on an expression. */
export function shopSchema(engine, orders, isMariadb = false) {
  const { types, placed, meta } = SPELLINGS[engine];
  const customers = orders / 25;
  return `
  CREATE TABLE customer (id INTEGER PRIMARY KEY, org INTEGER NOT NULL, country VARCHAR(9), email VARCHAR(99));
  CREATE TABLE orders (id INTEGER PRIMARY KEY, org INTEGER NOT NULL, customer_id INTEGER NOT NULL REFERENCES customer (id),
    placed ${types.time} NOT NULL, total INTEGER NOT NULL, meta ${types.json});
  CREATE TABLE line (id INTEGER PRIMARY KEY, org INTEGER NOT NULL, order_id INTEGER NOT NULL REFERENCES orders (id),
    qty INTEGER NOT NULL, price INTEGER NOT NULL);
  INSERT INTO customer ${series(customers)} SELECT i, i % 2, concat('c', i % 23), concat('User', i, '@example.com') FROM s;
  INSERT INTO orders ${series(orders)} SELECT i, i % 2, 1 + (i - 1) % ${customers}, ${placed}, i % 997, ${meta} FROM s;
  INSERT INTO line ${series(orders * 3)} SELECT i, i % 2, 1 + (i - 1) % ${orders}, 1 + i % 5, i % 97 FROM s;
  CREATE INDEX orders_customer ON orders (customer_id);
  CREATE INDEX orders_placed ON orders (placed);
  CREATE INDEX line_order ON line (order_id);
  ${isMariadb ? "" : "CREATE INDEX customer_email ON customer ((lower(email)));"}
  CREATE VIEW contact AS SELECT id, org, lower(email) AS email FROM customer;
  ANALYZE`;
}

const reads = (where) => ({ allow: { read: [{ where }] } });
const OWN = { org: "$actor.org" };

/** Each rule as Tidelock's settings, and as a condition on a table under an alias. The caller's `org` is 1. */
export const RULES = {
  "a tenant rule": {
    resources: { customer: reads(OWN), orders: reads(OWN), line: reads(OWN), contact: reads(OWN) },
    condition: (_table, alias) => `${alias}.org = 1`,
  },
  "a rule through relationships": {
    resources: {
      customer: reads(OWN),
      orders: reads({ customer: OWN }),
      line: reads({ order: { customer: OWN } }),
      contact: reads(OWN),
    },
    condition: function condition(table, alias) {
      const [parent, key] = { line: ["orders", "order_id"], orders: ["customer", "customer_id"] }[table] ?? [];
      if (!parent) return `${alias}.org = 1`;
      const inner = `${alias}_`;
      return `exists (select 1 from ${parent} ${inner} where ${inner}.id = ${alias}.${key} and ${condition(parent, inner)})`;
    },
  },
};

const TABLES = { c: "customer", o: "orders", p: "orders", l: "line", v: "contact" };

/** `RULE(alias)` marks where hand-written SQL has the row rule. `select` and row security add it by themselves. */
export const withRules = (query, condition = () => "1 = 1") =>
  query.replace(/RULE\((\w)\)/g, (_, alias) => condition(TABLES[alias], alias));

/** `indexed` are the tables that must not be scanned whole. */
export function everydayQueries(engine) {
  const { channel, month, since } = SPELLINGS[engine];
  const lines = "from orders o join line l on l.order_id = o.id where RULE(o) and RULE(l)";
  const both = ["orders", "line"];
  return [
    ["a lookup by key", ["line"], "select l.id, l.qty * l.price as net from line l where RULE(l) and l.id = 5001"],
    [
      "one customer's lines over an amount",
      both,
      `select l.id ${lines} and o.customer_id = 41 and l.qty * l.price > 100 order by l.id`,
    ],
    [
      "one customer's sum by month",
      both,
      `select ${month} as month, sum(l.qty * l.price) as net ${lines} and o.customer_id = 41 group by 1 order by 1`,
    ],
    [
      "the same sum in a CTE",
      both,
      `with totals as (select o.id, sum(l.qty * l.price) as net ${lines} and o.customer_id = 41 group by o.id)
       select id, net from totals where net * 2 > 500 order by id`,
    ],
    [
      "a CTE with a formula, filtered outside",
      both,
      `with priced as (select o.customer_id, l.id, l.qty * l.price as net ${lines})
       select id, net from priced where customer_id = 41 and net > 100 order by id`,
    ],
    [
      "the latest orders with a JSON value",
      ["orders"],
      `select o.id from orders o where RULE(o) and ${channel} = 'web' order by o.placed desc limit 5`,
    ],
    [
      "an expression index in a view",
      ["customer"],
      "select v.id from contact v where RULE(v) and v.email = 'user41@example.com'",
    ],
    [
      "orders since a computed date",
      ["orders"],
      `select count(*) as n from orders o where RULE(o) and o.placed >= ${since}`,
    ],
    [
      "a key from a subquery",
      ["orders"],
      `select o.id from orders o where RULE(o) and o.customer_id = (select p.customer_id from orders p where RULE(p) and p.id = 41) order by o.id`,
    ],
    [
      "keys from a subquery with a formula",
      both,
      `select l.id from line l where RULE(l) and l.order_id in
         (select o.id from orders o where RULE(o) and o.customer_id = 41 and abs(o.total * 2) > 500) order by l.id`,
    ],
    [
      "orders above their customer's mean",
      ["orders"],
      `select o.id from orders o where RULE(o) and o.customer_id = 41
         and o.total > (select avg(p.total) from orders p where RULE(p) and p.customer_id = o.customer_id) order by o.id`,
    ],
    [
      "exists, with a formula",
      both,
      `select o.id from orders o where RULE(o) and o.customer_id = 41
         and exists (select 1 from line l where RULE(l) and l.order_id = o.id and abs(l.qty * l.price) > 80) order by o.id`,
    ],
    [
      "a left join with a formula, and having",
      both,
      `select o.id, count(l.id) as n from orders o left join line l on RULE(l) and l.order_id = o.id and l.qty * l.price > 100
       where RULE(o) and o.customer_id = 41 group by o.id having sum(l.qty) * 2 > 3 order by o.id`,
    ],
    [
      "all lines over an amount, summed",
      [],
      "select sum(l.qty * l.price) as net from line l where RULE(l) and abs(l.qty * l.price) > 100",
    ],
    ["the largest lines", [], "select l.id from line l where RULE(l) order by l.qty * l.price desc, l.id limit 5"],
    [
      "sums by country",
      [],
      `select c.country, sum(o.total * 2) as net from customer c join orders o on o.customer_id = c.id
       where RULE(c) and RULE(o) and o.total / 10 > 9 group by 1 order by 1`,
    ],
    [
      "orders by month",
      [],
      `select ${month} as month, count(*) as n from orders o where RULE(o) group by 1 order by 1`,
    ],
    [
      "a window",
      [],
      `select id from (select o.id, row_number() over (partition by o.total % 3 order by o.total * 2 desc, o.id) as place
         from orders o where RULE(o)) ranked where place <= 3 order by id`,
    ],
  ].map(([title, indexed, query]) => ({ title, indexed, query }));
}
