import { createApp } from "tidelock";
import { everydayQueries, RULES, shopSchema, withRules } from "./everyday-queries.js";
import { duration, onAllDatabases, race, resultOf } from "./measure.js";

const ORDERS = 250_000;
const TABLES = ["customer", "orders", "line"];
const ROLE = "pg_read_all_data";

/** The same SQL under PostgreSQL's own row security, with the same policy. */
async function underRowSecurity({ run, rows }, condition) {
  await run("RESET ROLE; ALTER VIEW contact SET (security_invoker)");
  for (const table of TABLES) {
    // A policy's subquery is itself under the other table's policy, so it needs only the first step of the rule.
    const policy = condition(table, table).replace(/ and (exists .*|\w+\.org = 1)\)$/, ")");
    await run(`ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY; DROP POLICY IF EXISTS own ON ${table};
      CREATE POLICY own ON ${table} USING (${policy})`);
  }
  await run(`SET ROLE ${ROLE}; SET jit = off`);
  return (query) => rows(withRules(query));
}

const asText = (rows) =>
  rows.map((row) =>
    Object.keys(row)
      .sort()
      .map((name) => String(row[name])),
  );

export const select = () =>
  onAllDatabases(async (database) => {
    const { name, engine, url, run, rows } = database;
    await run(shopSchema(engine, ORDERS, name === "MariaDB"));
    if (engine === "postgres") await run("VACUUM");
    for (const [rule, { resources, condition }] of Object.entries(RULES)) {
      const app = await createApp({ log: "silent", sources: { db: { sql: url, resources } } });
      const peer =
        engine === "postgres"
          ? await underRowSecurity(database, condition)
          : (query) => rows(withRules(query, condition));
      console.log(
        `${name}, 1,000,000 rows, ${rule}: select, and ${engine === "postgres" ? "row security" : "hand-written SQL"}`,
      );
      for (const { title, indexed, query } of everydayQueries(engine)) {
        const args = { text: withRules(query) };
        const contenders = {
          own: async () =>
            asText(await resultOf(app.eval("return assert(db.select(args.text))", { actor: { org: 1 }, args }))),
          peer: async () => asText(await peer(query)),
        };
        const began = performance.now();
        const expected = await contenders.peer();
        // MySQL and MariaDB scan the table for some queries that have an index, and those are too slow to repeat.
        const isQuick = indexed.length > 0 && performance.now() - began < 200;
        const times = await race(contenders, expected, isQuick ? 150 : 1, 3);
        const verdict = times.own <= 2 * times.peer + 3 ? "" : "   over twice the peer's time plus 3 ms";
        console.log(
          `  ${title.padEnd(44)} ${duration(times.own).padStart(9)} ${duration(times.peer).padStart(9)}${verdict}`,
        );
      }
      await app.close();
    }
  });
