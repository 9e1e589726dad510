import { beforeAll, expect, test, vi } from "vitest";
import { everydayQueries, RULES, shopSchema, withRules } from "../../bench/everyday-queries.js";
import { raw, sql } from "../../dist/database/sql.js";
import { StatementExecutor } from "../../dist/sql/transaction/executor.js";
import { resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { rowsReadBy } from "../support/mysql.js";
import { describeEngines, isMysql, kindOf } from "../support/suites.js";

const ORDERS = 20_000;
const ROWS = { customer: ORDERS / 25, orders: ORDERS, line: ORDERS * 3 };

const nodesOf = (plan) => [plan, ...(plan.Plans ?? []).flatMap(nodesOf)];

/** How each engine explains a statement, and the tables of which that plan reads a large part. */
const PLANS = {
  // The counters do not tell the tables apart. Where hand-written SQL reads as much, the planner has no better plan.
  mysql: { scanned: ({ own, peer }) => (own > Math.max(ROWS.orders / 4, 2 * peer) ? Object.keys(ROWS) : []) },
  sqlite: {
    prefix: "EXPLAIN",
    // A table is scanned where a cursor on it is rewound. An index that is read in order, up to a limit, is no scan.
    scanned(program, rootPages) {
      const opened = new Map(
        program.filter(([, opcode]) => opcode === "OpenRead").map(([, , cursor, page]) => [cursor, page]),
      );
      return program
        .filter(([, opcode]) => opcode === "Rewind")
        .flatMap(([, , cursor]) => rootPages.get(opened.get(cursor)) ?? []);
    },
  },
  postgres: {
    prefix: "EXPLAIN (ANALYZE, FORMAT JSON)",
    scanned: ([[text]]) =>
      nodesOf(JSON.parse(text)[0].Plan).flatMap((node) => {
        const read = (node["Actual Rows"] + (node["Rows Removed by Filter"] ?? 0)) * node["Actual Loops"];
        return read > ROWS[node["Relation Name"]] / 4 ? node["Relation Name"] : [];
      }),
  },
};

describeEngines("on %s", (engine) => {
  let database, rootPages;
  const apps = {};
  beforeAll(async () => {
    database = await createDatabase(engine);
    await database.run(shopSchema(kindOf(engine), ORDERS, database.isMariadb));
    if (engine === "sqlite") rootPages = new Map(await database.rows("SELECT rootpage, tbl_name FROM sqlite_master"));
    for (const [rule, { resources }] of Object.entries(RULES))
      apps[rule] = await startApp({ sources: { db: { sql: database.url, resources } } });
  }, 60_000);

  async function explained(rule, text, byHand = "select 1") {
    const { query } = StatementExecutor.prototype;
    let plan;
    const spy = vi.spyOn(StatementExecutor.prototype, "query").mockImplementation(async function (statement) {
      plan = isMysql(engine)
        ? {
            own: await rowsReadBy(this.unitOfWork.database, statement),
            peer: await rowsReadBy(this.unitOfWork.database, raw(byHand)),
          }
        : await query.call(this, sql`${raw(PLANS[engine].prefix)} ${statement}`);
      return query.call(this, statement);
    });
    const options = { actor: { org: 1 }, args: { text } };
    const rows = await resultOf(apps[rule], "return assert(db.select(args.text))", options).finally(() =>
      spy.mockRestore(),
    );
    return { rows, scanned: PLANS[kindOf(engine)].scanned(plan, rootPages) };
  }

  const cases = Object.keys(RULES).flatMap((rule) =>
    everydayQueries(kindOf(engine)).map((each) => ({ rule, ...each })),
  );
  test.each(cases)("$title, under $rule, gives the right rows through indexes", async ({ rule, query, indexed }) => {
    const { rows, scanned } = await explained(rule, withRules(query), withRules(query, RULES[rule].condition));
    const inAnyOrder = (values) => values.map(String).sort();
    const expected = await database.rows(withRules(query, RULES[rule].condition));
    expect(expected).not.toEqual([]);
    expect(rows.map((row) => inAnyOrder(Object.values(row)))).toEqual(expected.map(inAnyOrder));
    expect(scanned.filter((table) => indexed.includes(table))).toEqual([]);
  });

  test("a query that no index serves counts as a scan", async () => {
    const { scanned } = await explained("a tenant rule", "select count(*) as n from line where qty = 3");
    expect(scanned).toContain("line");
  });
});
