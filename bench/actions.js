import { createApp, defineAction } from "tidelock";
import { z } from "zod";
import { onSqliteAndPostgres, race, report, resultOf } from "./measure.js";

const update = defineAction({
  description: "For the benchmark",
  input: z.object({ id: z.int(), n: z.int() }),
  allow: true,
  transaction: "db",
  run: async ({ id, n }, { client }) =>
    (await client.query("UPDATE t SET n = $1 WHERE id = $2 RETURNING *", [n, id])).rows[0],
});

export const actions = () =>
  onSqliteAndPostgres(async ({ name, url, run }) => {
    await run("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 0)");
    const app = await createApp({
      sources: { db: { sql: url, allow: { read: true, write: true } }, own: { actions: { update } } },
    });
    let n = 0;
    const calling = (path) => () =>
      resultOf(app.eval(`return assert(${path}({ id = 1, n = args.n })).id`, { args: { n: ++n } }));
    const contenders = {
      "an action with `transaction`": calling("own.update"),
      "the table's update": calling("db.t.update"),
    };
    report(`${name}: a script that updates one row`, await race(contenders, 1, 200));
    await app.close();
  });
