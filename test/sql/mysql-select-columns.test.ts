// In `select`, a column of an odd type acts as it does for the server, with or without a mask.

import { describe, expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createNativeDatabase } from "../support/databases.js";
import { describeMysql } from "../support/suites.js";

const SCRIPT = "return assert(db.select(args.sql))";

describeMysql("on %s", async (engine) => {
  const database = await createNativeDatabase(
    engine,
    `CREATE TABLE t (id int PRIMARY KEY, score float, fixed float(7, 2), zip int(5) zerofill, fee decimal(5, 2) zerofill,
       status tinyint(1), is_on bit(1), born year, role enum('user', 'admin'), tags set('a', 'b'), team int, KEY (team));
     INSERT INTO t VALUES (1, 1.1, 1.1, 42, 1.5, 0, 1, 2001, 'user', 'a', 1), (2, 1.1, 20, 1234567, 0, 1, 0, 2001, 'admin', 'a,b', 2),
       (3, 0.3, 3.25, 7, 20, 2, 1, 1999, 'admin', '', 3)`,
  );
  const names = ["score", "fixed", "zip", "fee", "status", "is_on", "born", "role", "tags"];
  const fields = Object.fromEntries(names.map((name) => [name, { read: [{ where: { id: { gt: 0 } } }] }]));
  const app = await startApp({
    sources: { db: { sql: database.url, allow: { read: true }, resources: { t: {}, masked: { table: "t", fields } } } },
  });
  const asTexts = (rows) => rows.map((row) => Object.values(row).map(String));

  describe.each(["t", "masked"])("from %s", (table) => {
    const args = (sql) => ({ args: { sql: sql.replaceAll("from t", `from ${table}`) } });

    test.each([
      "select concat(score, '/', fixed, '/', zip, '/', fee) as a, cast(score as char) as b, length(zip) as c from t order by id",
      "select group_concat(score order by id) as a, group_concat(zip order by id) as b from (select * from t) d",
      "select id from t where score like '1.1' and left(zip, 3) = '000' or zip like '0000%' order by id",
      "select elt(1, zip) as a, length(binary zip) as b from t order by id",
      "select id from t y where (id > 1) in (select status from t x where x.id = y.id) order by id",
      "select id from t where status = 2 or status in (3, 4)",
      "select sum(status) as a, sum(status > 1) as b, sum(status = 1) as c, max(status + 0) as d from (select status from t) d",
      "select case status when 2 then 'two' else 'few' end as a from t order by status desc",
      "select if(status, 'on', 'off') as a, count(*) as n from t group by status order by 1",
      "select if(is_on, 'on', 'off') as a, count(*) as n from t group by is_on order by 1",
      "select born + 1 as a, round(score * 2, 1) as b, count(*) as n from t group by born, score order by 1",
      "select born, born + 1 as a, zip + 0 as b from t group by 1, zip order by 3",
    ])("%s", async (sql) => {
      expect(asTexts(await resultOf(app, SCRIPT, args(sql)))).toEqual(asTexts(await database.rows(sql)));
    });

    test("groups of an indexed column are in their `order by` after a window has sorted them otherwise", async () => {
      const sql = "select team, rank() over (order by sum(zip)) as r from t group by team order by team";
      expect(asTexts(await resultOf(app, SCRIPT, args(sql))).join(" ")).toBe("1,2 2,3 3,1");
    });

    test("a TINYINT(1) that holds 2 is true, as a value and beside a boolean", async () => {
      const sql = "select id, status from t where status = true and status in (true) and status <> false order by id";
      expect(await resultOf(app, SCRIPT, args(sql))).toEqual([2, 3].map((id) => ({ id, status: true })));
    });

    test("an answer warns where it shows another number than 1 as true", async () => {
      const warningsOf = async (where) =>
        (await app.eval(SCRIPT, args(`select status, count(*) as n from t ${where} group by status`))).warnings;
      expect(await warningsOf("")).toEqual([expect.stringMatching(/^`status` .* `type: integer`/)]);
      expect(await warningsOf("where id < 3")).toBe(undefined);
    });

    test.each([
      "role + 0",
      "tags & 2",
      "cast(role as unsigned)",
      "sum(tags)",
      "-role",
      "abs(role)",
      "stddev_pop(tags)",
    ])("%s is refused, since a mask would change it", async (value) => {
      expect((await errorOf(app, SCRIPT, args(`select ${value} from t`))).message).toContain("find_in_set");
    });
  });
});
