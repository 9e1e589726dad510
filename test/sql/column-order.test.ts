import { expect, test } from "vitest";
import { startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines } from "../support/suites.js";

describeEngines("column order on %s", async (engine) => {
  const { url } = await createDatabase(
    engine,
    "CREATE TABLE t (id INTEGER PRIMARY KEY, b INTEGER, a INTEGER); INSERT INTO t VALUES (1, NULL, 2), (2, 3, 4)",
  );
  const app = await startApp({ sources: { db: { sql: url } } });
  const textOf = async (script) => JSON.stringify(await app.eval(script));

  test.each([
    ['db.select("select b, a from t order by id")', '[{"a":2},{"b":3,"a":4}]'],
    ['db.select("select b, a from t order by id")[2]', '{"b":3,"a":4}'],
    [
      '{ db.select("select 1 as b, 2 as a")[1], db.select("select 1 as a, 2 as b")[1] }',
      '[{"b":1,"a":2},{"a":1,"b":2}]',
    ],
    ['db.t.read({ fields = { "id", "a" }, limit = 1 })', '[{"id":1,"a":2}]'],
    ["db.t.read({ page = { offset = 1 } }).results", '[{"id":2,"b":3,"a":4}]'],
    ['db.t.read({ group_by = "id", aggregate = { a = "count" }, limit = 1 })', '[{"id":1,"a":1}]'],
    ['for row in each(db.select, "select id, a from t order by id") do return row end', '{"id":1,"a":2}'],
    ['local row = db.select("select 1 as z, 2 as y")[1] row.b, row.a = 3, 4 return row', '{"z":1,"y":2,"a":4,"b":3}'],
    ['json.encode(db.select("select 1 as b, 2 as a"))', JSON.stringify('[{"a":2,"b":1}]')],
  ])("%s", async (script, result) => {
    expect(await textOf(script)).toBe(`{"result":${result}}`);
  });

  test("a warning names the columns that are null in every returned row", async () => {
    const sum = 'db.select("select sum(a) as total from t where id > 9")';
    expect(await app.eval(sum)).toEqual({
      result: [{}],
      warnings: ["`total` is null in every row, so it is left out."],
    });
    expect(await app.eval(`${sum}[1].total or 0`)).toEqual({ result: 0 });
    expect(await app.eval(`local row = ${sum}[1] row.total = 0 return row`)).toEqual({ result: { total: 0 } });
    expect(await app.eval('db.select("select a from t where id > 9")')).toEqual({ result: [] });
  });
});
