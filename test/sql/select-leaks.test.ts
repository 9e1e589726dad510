// Queries that try to learn a hidden value from an error.

import { beforeAll, expect, test } from "vitest";
import { startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeOn, ENGINES, isMysql, kindOf } from "../support/suites.js";

const schemaWith = (hiddenSalary) => `
  CREATE TABLE dept (id INTEGER PRIMARY KEY, owner INTEGER);
  CREATE TABLE emp (id INTEGER PRIMARY KEY, dept_id INTEGER REFERENCES dept (id), org INTEGER, salary INTEGER, grade INTEGER);
  CREATE TABLE note (id INTEGER PRIMARY KEY, emp_id INTEGER REFERENCES emp (id), n INTEGER);
  CREATE INDEX emp_salary ON emp (salary);
  INSERT INTO dept VALUES (1, 1), (2, 2);
  INSERT INTO emp VALUES (1, 1, 1, 10, 1), (2, 2, 2, ${hiddenSalary}, 1);
  INSERT INTO note VALUES (1, 1, 1), (2, 2, 100);
  ALTER TABLE emp ADD weight FLOAT DEFAULT 1; ALTER TABLE emp ADD name TEXT DEFAULT 'x';`;

const RULES = { "a column": { org: "$actor.id" }, "a relationship": { dept: { owner: "$actor.id" } } };

describeOn(...ENGINES, "postgres18")("on %s", (engine) => {
  const isPostgres = engine.startsWith("postgres");
  const own = (sqlite, postgres, mysql) => ({ sqlite, postgres, mysql })[kindOf(engine)];
  const failsOn100 = (value) =>
    own(`abs(-9223372036854775708 - ${value})`, `(7 / (${value} - 100))`, `(9223372036854775708 + ${value})`);
  const CONSTANT = own("abs(-9223372036854775807 - 1)", "1 / case when (1,2) < (3,4) then 0 else 1 end", "exp(1000)");
  // MySQL computes a virtual column for every row that it reads, whatever the query says.
  const VIRTUAL =
    engine === "postgres" || isMysql(engine)
      ? ""
      : `ALTER TABLE emp ADD ratio INTEGER GENERATED ALWAYS AS (${failsOn100("salary")}) VIRTUAL`;

  const COLLATED = isPostgres
    ? `ALTER TABLE emp ADD c TEXT COLLATE "C" DEFAULT 'a', ADD posix TEXT COLLATE "POSIX" DEFAULT 'b';`
    : "";

  /** Each has one source whose hidden row earns 100, and one where it earns 7. */
  const apps = {};
  beforeAll(async () => {
    const urls = [];
    for (const salary of [100, 7])
      urls.push((await createDatabase(engine, schemaWith(salary) + COLLATED + VIRTUAL)).url);
    for (const [name, where] of Object.entries(RULES)) {
      const resources = {
        emp: {
          allow: { read: [{ where }] },
          fields: isPostgres ? { in_c: { sql: "lower(c)" }, in_posix: { sql: "lower(posix)" } } : {},
        },
        note: { allow: { read: true }, fields: { risky: { sql: failsOn100("n") } } },
      };
      apps[name] = await startApp({
        sources: { rich: { sql: urls[0], resources }, poor: { sql: urls[1], resources } },
      });
    }
  });

  async function expectSameAnswer(call, args) {
    const answers = [];
    for (const app of Object.values(apps)) {
      const ask = async (source) => {
        const { result, error } = await app.eval(`return assert(${source}.${call}(args.input))`, {
          actor: { id: 1 },
          args: { input: args },
        });
        return error ? { error: error.message } : { result };
      };
      answers.push(await ask("rich"));
      expect(answers.at(-1)).toEqual(await ask("poor"));
    }
    return answers;
  }

  test.each([
    `select id from emp where salary = 100 and grade = ${CONSTANT}`,
    ...["intersect", "union all"].map(
      (word) =>
        `select id from emp where id = 2 and salary = 100 and exists (select cast('1' as float8) where salary < 0 ${word} select 1e400)`,
    ),
    `select id from emp where salary = 100 and case when grade = 1 then ${CONSTANT} end = 1`,
    `select id from emp where salary = 100 and grade in (select ${failsOn100("n")} from note)`,
    `select id from emp where salary = 100 and exists (select 1 from note where n > grade and ${failsOn100("n")} > 0)`,
    `select e.id from emp e join note n on n.emp_id = e.id where e.salary = 100 and ${failsOn100("n.n")} > 0`,
    `select e.id from note n join emp e on e.grade = ${failsOn100("n.n")} where e.salary = 100 and n.id = 2`,
    `select n.id from note n left join emp e on e.salary = 100 and ${failsOn100("n.n")} > 0`,
    `select 1 from note n, emp e where ${failsOn100("n.n")} = n.emp_id and n.emp_id = e.id and e.salary = 100`,
    `select id from (select id, ${failsOn100("salary")} as x from emp) d where x > 0`,
    `select x from (select ${failsOn100("salary")} as x from emp group by 1) d where x > 0`,
    `select x from (select salary as x from emp union all select 1) d where ${failsOn100("x")} > 0`,
    `select salary from emp group by salary having ${failsOn100("salary")} > 0`,
    `select id from emp where org = 1 and salary = 100 and ${failsOn100("salary")} > 0`,
    `select id from emp order by ${failsOn100("salary")} limit 1`,
  ])("a hidden salary changes neither the rows nor the error of %s", async (sql) => {
    for (const { error } of await expectSameAnswer("select", sql))
      expect(error ?? "The database refused").toMatch(/^The database refused/);
  });

  test
    .runIf(isPostgres)
    .each([
      "select id from emp where id = 2 and case when salary > 50 then 1e400 end = round(5)",
      "select id from emp where salary = 100 and weight = (select 1e400 / 1)",
      "select id from emp where salary = 100 and length('a', name) = 1",
      "select id from emp where id = 2 and case when salary > 50 then 1e400 end = (array_replace(array[1], 1, 1::float8))[1]",
      "select id from emp where salary = 100 and in_c < in_posix",
      "select id from emp where salary = 100 and id = any(array(select n from note))",
      "select id from emp where salary = 100 and exists (select 1 from note where note.id >= emp.grade order by (n > 0, '{}'::json) offset 1)",
      `select id from emp where salary = 100 and (grade = 5 or (select 'a' collate "C") < (select name collate "POSIX" from emp limit 1))`,
      `select e.id from emp e, (select max(name collate "C") as a, max(name collate "POSIX") as b from emp) d where salary = 100 and (grade = 5 or a < b)`,
    ])("a step that only looks leakproof raises no error from a hidden row: %s", async (sql) => {
    expect(await expectSameAnswer("select", sql)).toEqual([{ result: [] }, { result: [] }]);
  });

  test.runIf(VIRTUAL).each([
    ["select", "select id from emp where ratio <> 5"],
    ["select", "select e.id from note n join emp e on e.ratio <> n.n and e.grade = n.id"],
    ["emp.read", { filter: { ratio: { ne: 5 } }, fields: ["id"] }],
    ["note.read", { filter: { emp: { ratio: { ne: 5 } } }, fields: ["id"] }],
  ])("a virtual generated column that fails on a hidden row raises no error in %s of %j", async (call, input) => {
    expect(await expectSameAnswer(call, input)).toEqual([{ result: [{ id: 1 }] }, { result: [{ id: 1 }] }]);
  });

  test("a hidden row does not decide whether a related record's computed field is evaluated", async () => {
    const filter = { salary: 100, notes: { risky: { gt: 0 }, id: { gt: 0 } } };
    await expectSameAnswer("emp.read", { filter, fields: ["id"] });
    const answers = await expectSameAnswer("note.read", {
      filter: { emp: { salary: 100 }, risky: { gt: 0 } },
      fields: ["id"],
    });
    expect(answers).toEqual([{ result: [] }, { result: [] }]);
  });

  test("a view's formula is not computed for the rows that the view leaves out", async () => {
    const formula = isPostgres ? "100 / qty" : "abs(-9223372036854775807 - 1 + qty) % 7";
    const database = await createDatabase(
      engine,
      `CREATE TABLE sale (id INTEGER PRIMARY KEY, stock_id INTEGER);
       CREATE TABLE stock (id INTEGER PRIMARY KEY, qty INTEGER, shelf INTEGER);
       CREATE TABLE shelf (id INTEGER PRIMARY KEY);
       INSERT INTO sale VALUES (1, 1), (2, 2); INSERT INTO stock VALUES (1, 4, 1), (2, 0, 9);
       INSERT INTO shelf VALUES (1);
       CREATE VIEW stocked AS SELECT id, coalesce(${formula}, 0) AS share FROM stock WHERE shelf IN (SELECT id FROM shelf)`,
    );
    const resources = { sale: { relationships: { stock: { to: "stocked", by: "stock_id" } } }, stocked: { key: "id" } };
    const app = await startApp({ sources: { db: { sql: database.url, allow: { read: true }, resources } } });
    const { result, error } = await app.eval(`return {
      joined = #assert(db.select("select s.id, v.share from sale s left join stocked v on v.id = s.stock_id")),
      sorted = #assert(db.sale.read({ sort = "stock.share" })),
    }`);
    expect(error ?? result).toEqual({ joined: 2, sorted: 2 });
  });
});
