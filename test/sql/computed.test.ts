import { createApp } from "tidelock";
import { beforeAll, expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, kindOf } from "../support/suites.js";

const SCHEMA = `
  CREATE TABLE sale (id AUTO, owner INTEGER);
  CREATE TABLE line (id AUTO, sale_id INTEGER REFERENCES sale (id), price NUMERIC(8, 2), quantity INTEGER, cost INTEGER, code TEXT);
  INSERT INTO sale VALUES (1, 1), (2, 1), (3, 2);
  INSERT INTO line VALUES (1, 1, 2.5, 2, 1, '1'), (2, 1, 10, 3, 4, '2'), (3, 3, 1, 1, 1, 'secret');`;
const me = { actor: { id: 1 } };

describeEngines("on %s", (dialect) => {
  let app, database;
  const configWith = (fields) => ({
    sources: {
      db: {
        sql: database.url,
        resources: {
          sale: { allow: { read: [{ where: { owner: "$actor.id" } }] } },
          line: { allow: { read: [{ where: { sale: { owner: "$actor.id" } } }], write: true }, fields },
        },
      },
    },
  });
  beforeAll(async () => {
    database = await createDatabase(dialect, SCHEMA);
    app = await startApp(
      configWith({
        cost: { read: [{ where: { quantity: 2 } }] },
        net: { sql: "price * quantity", description: "Before tax." },
        margin: { sql: "net - coalesce(cost, 0)" },
        number: {
          sql: {
            sqlite: "json_extract(code, '$')",
            postgres: "code::int",
            mysql: "cast(json_extract(code, '$') as signed)",
          }[kindOf(dialect)],
        },
      }),
    );
  });

  test("a computed field is in reads, filters, sorts, groups, select, results of writes and pages", async () => {
    const script = `return {
      db.line.read({ fields = { "net", "margin" }, filter = { net = { gt = 4 } }, sort = "-net" }),
      db.line.read({ group_by = "sale_id", aggregate = { net = { "sum", "net" } } }),
      db.select("select sum(net) as net, count(margin) as margins from line"),
      db.line.read({ filter = { number = 2 }, operation = "count" }),
      db.line.update({ id = 1, quantity = 4 }).net }`;
    expect(await resultOf(app, script, { ...me, dryRun: true })).toEqual([
      [{ net: 30 }, { net: 5, margin: 4 }],
      [{ sale_id: 1, net: 35 }],
      [{ net: 35, margins: 1 }],
      1,
      10,
    ]);
    expect((await errorOf(app, "assert(db.line.update({ id = 1, net = 1 }))", me)).message).toContain("computed");
    expect(await app.docs(me).page("db")).toMatch(/net \w+\? \(Before tax\.\)/);
  });

  test.each([
    ["prise * 2", "Did you mean `price`?"],
    ["sum(price)", "many rows"],
    ["(select 1)", "no subquery"],
    ["1 from sale", "one expression"],
    ["lower()", "lower"],
  ])("the formula %s stops the start", async (sql, message) => {
    const failure = await createApp({ log: "silent", ...configWith({ net: { sql } }) }).catch((error) => error.message);
    expect(failure).toContain("sources.db.resources.line.fields.net.sql: ");
    expect(failure).toContain(message);
  });

  test.each([
    ['operation = "count"', [2, 0]],
    ['operation = "exists", filter = { quantity = 3 }', [true, false]],
    ['operation = { "sum", "net" }', [35, undefined]],
    ['operation = { "sum", "quantity" }, sort = "-id", limit = 1', [3, undefined]],
    ['operation = { "list", "id" }, sort = "-id"', [[2, 1], []]],
    ['operation = { "first", "code" }', ["1", undefined]],
    ['operation = { "max", "cost" }', [1, undefined]],
  ])("a nested relationship takes %s", async (options, expected) => {
    const sales = await resultOf(
      app,
      `return assert(db.sale.read({ fields = { "id", { lines = { ${options} } } } }))`,
      me,
    );
    expect(sales.map((sale) => sale.lines)).toEqual(expected);
  });
});

test("date.trunc and date.weekday give the start of a period and the day of the week", async () => {
  const script = `local t = "2026-11-15T13:45:10.5Z"
    return { date.trunc(t, "hour"), date.trunc(t, "week"), date.trunc("2026-11-15", "week"), date.trunc("2026-11-15", "month"),
      date.trunc("2026-11-15", "quarter"), date.trunc("1969-11-15", "year"), date.weekday(t), date.weekday("2026-11-16") }`;
  expect(await resultOf(await startApp({}), script)).toEqual([
    "2026-11-15T13:00:00Z",
    "2026-11-09T00:00:00Z",
    "2026-11-09",
    "2026-11-01",
    "2026-10-01",
    "1969-01-01",
    7,
    1,
  ]);
});
