import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { Statement } from "../../dist/sql/select/statement.js";
import { startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { literal, propertyRun } from "../support/properties.js";
import { choices, chooserFrom, FAILING_CONSTANTS, POISON, queryMaker, seededChooser } from "../support/random-sql.js";
import { describeOn, ENGINES, isMysql, kindOf } from "../support/suites.js";

const QUERIES_A_WORLD = 25;
const TABLES = ["team", "person", "task", "tag", "staff"];
const columns = (parent = "") =>
  `(id INTEGER PRIMARY KEY, ref INTEGER ${parent}, n INTEGER, s TEXT, owner INTEGER, created_at TEXT)`;
const FAILS_ON_100 = {
  postgres: "7 / (n - 100)",
  sqlite: "abs(-9223372036854775708 - min(n, 100)) % 7",
  mysql: "(9223372036854775708 + least(n, 100)) % 7",
};
const failingOn = (engine) => FAILS_ON_100[kindOf(engine)];
/** PostgreSQL has virtual generated columns since version 18, and MySQL refuses a row on which one fails. */
const addGenerated = (engine) =>
  `ALTER TABLE task ADD g INTEGER GENERATED ALWAYS AS ${engine === "postgres" || isMysql(engine) ? "(n + 1) STORED" : `(${failingOn(engine)}) VIRTUAL`}`;
const DATE_LIKE = ["2", "2026-01-02 03:04:05", "2026-01-02T03:04:05Z", null];
const ACTIVE_STAFF = "FROM staff WHERE EXISTS (SELECT 1 FROM tag WHERE tag.id = staff.owner)";
/** Statistics choose the plan, and so whether a step that fails on a visible row is reached. Copies must plan alike. */
const noStatistics = (engine) =>
  ({ sqlite: "", postgres: "WITH (autovacuum_enabled = false)", mysql: "STATS_AUTO_RECALC = 0" })[kindOf(engine)];
/** MariaDB gives wrong results for some windows over a view or a subquery that it has merged. */
const UNMERGED = "ALGORITHM = TEMPTABLE";
const schemaFor = (
  engine,
  viewOptions = "",
) => `${TABLES.map((name) => `CREATE TABLE ${name} ${columns()} ${noStatistics(engine)};`).join("")}
  CREATE INDEX ON_person_ref ON person (ref);
  ${addGenerated(engine)};
  CREATE ${viewOptions} VIEW active AS SELECT id, ref, n, s, created_at ${ACTIVE_STAFF};
  CREATE ${viewOptions} VIEW rated AS SELECT id, ref, coalesce(${failingOn(engine)}, 0) AS n, s, created_at ${ACTIVE_STAFF}`;

/** Each rule, and the rows that it lets the actor with id 1 see. The actor's attributes choose among them. */
const ownedByParent = (parent) => (row, world) => world[parent].some(({ id, owner }) => id === row.ref && owner === 1);
const RULES = {
  all: [undefined, () => true],
  own: [{ owner: "$actor.id" }, ({ owner }) => owner === 1],
  team: [{ team: { owner: "$actor.id" } }, ownedByParent("team")],
  person: [{ person: { owner: "$actor.id" } }, ownedByParent("person")],
};
const CHOICES = {
  team: ["all", "own"],
  person: ["all", "own", "team", "team"],
  task: ["own", "person"],
  mask: ["all", "own", "team"],
};
const ruleFor = (name) =>
  [...new Set(CHOICES[name])].map((rule) => ({ when: { [name]: rule }, where: RULES[rule][0] }));
const RESOURCES = {
  team: { allow: { read: ruleFor("team") } },
  person: {
    allow: { read: ruleFor("person") },
    relationships: { team: { to: "team", by: "ref" } },
    fields: { n: { read: ruleFor("mask") } },
  },
  task: { allow: { read: ruleFor("task") }, relationships: { person: { to: "person", by: "ref" } } },
  tag: { allow: { read: true } },
  active: { allow: { read: true } },
  rated: { allow: { read: true } },
};

/** The data twice, with different values wherever the actor cannot see, and once with only what they can. */
function worldsFor(actor, { pick, below, chance }) {
  const isHarmless = chance(0.6);
  const row = (id) => ({
    id,
    ref: pick(1, 2, 3, 4, null),
    n: pick(0, 1, 2, 3, 5, null, isHarmless ? 4 : POISON.n),
    s: pick("1", "2", "3", null),
    owner: pick(1, 1, 9),
    created_at: DATE_LIKE[id % DATE_LIKE.length],
  });
  const world = Object.fromEntries(
    TABLES.map((name) => [name, Array.from({ length: 2 + below(5) }, (_, index) => row(index + 1))]),
  );
  const sees = (rule, each) => RULES[actor[rule] ?? "all"][1](each, world);
  const isSeen = (name, each) => (name === "staff" ? each.owner === 1 : sees(name, each));
  const variant = (hide, masked) =>
    Object.fromEntries(
      TABLES.map((name) => [
        name,
        world[name].flatMap((each) => {
          if (!isSeen(name, each)) return hide(each);
          return name === "person" && !sees("mask", each) ? { ...each, n: masked } : each;
        }),
      ]),
    );
  return {
    isHarmless,
    worlds: [
      variant((each) => ({ ...each, n: 1, s: "1" }), 1),
      variant((each) => ({ ...each, ...POISON }), POISON.n),
      variant(() => [], null),
    ],
  };
}

const load = (dialect, database, world, clearing = "DELETE FROM") =>
  database.run(
    [
      ...TABLES.map((name) => `${clearing} ${name}`),
      // SQLite would refuse a row whose generated column fails, so the column is added to the rows.
      ...(dialect === "sqlite" ? ["ALTER TABLE task DROP COLUMN g"] : []),
      ...TABLES.filter((name) => world[name].length).map(
        (name) =>
          `INSERT INTO ${name} (${Object.keys(world[name][0])}) VALUES ${world[name].map((row) => `(${Object.values(row).map(literal)})`)}`,
      ),
      ...(dialect === "sqlite" ? [addGenerated(dialect)] : []),
    ].join(";"),
  );

const inAnyOrder = (rows) =>
  rows.map((row) => row.map((value) => (value === null ? null : Number(value))).join()).sort();

describeOn(...ENGINES, "postgres18")("on %s", (dialect) => {
  const SCHEMA = schemaFor(dialect);
  // Given `n = 100`, MySQL's planners put that 100 into the formulas on `n`, and evaluate them before any row.
  const failingConstants = [...FAILING_CONSTANTS[kindOf(dialect)], ...(isMysql(dialect) ? ["= 100"] : [])];
  async function startChecker() {
    const databases = [];
    for (let count = 0; count < 2; count++) databases.push(await createDatabase(dialect, SCHEMA));
    const { isMariadb } = databases[0];
    databases.push(await createDatabase(dialect, schemaFor(dialect, isMariadb ? UNMERGED : "")));
    if (isMariadb) await databases[2].run("SET optimizer_switch = 'derived_merge=off'");
    // With no statistics, PostgreSQL would spend most of the run compiling the reference queries.
    if (dialect.startsWith("postgres")) await databases[2].run("SET jit = off");
    const source = (database) => ({ sql: database.url, resources: RESOURCES });
    const app = await startApp({ sources: { tame: source(databases[0]), wild: source(databases[1]) } });
    const tally = { rows: 0, errors: 0 };
    const holds = async (choose, queryChoosers, isBasic) => {
      const actor = {
        id: 1,
        ...Object.fromEntries(Object.entries(CHOICES).map(([name, rules]) => [name, choose.pick(...rules)])),
      };
      const { isHarmless, worlds } = worldsFor(actor, choose);
      await Promise.all(worlds.map((world, index) => load(dialect, databases[index], world)));
      // A statement with a parameter is repeated, since PostgreSQL changes its plan after five runs.
      const cases = queryChoosers.flatMap((chooser) => {
        const sql = queryMaker(dialect, chooser, isBasic)();
        const values = sql.includes("$1") && chooser.chance(0.15) ? [1, 2, 3, 1, 2, 3, 100] : [2];
        return values.map((param) => ({ sql, param }));
      });
      for (const { sql, param } of cases) {
        const about = `${sql} with ${param} as ${JSON.stringify(actor)} on ${JSON.stringify(worlds[1])}`;
        const ask = async (name) => {
          const args = { sql, params: [param] };
          const { result, error } = await app.eval(`return assert(${name}.select(args))`, { actor, args });
          return error ? `${error.code}: ${error.message}` : inAnyOrder(result.map(({ a = null, b = null }) => [a, b]));
        };
        const askAll = () =>
          Promise.all([
            ask("tame"),
            ask("wild"),
            databases[2].rows(sql.replaceAll("$1", `(${param})`)).then(inAnyOrder, String),
          ]);
        let [tame, wild, own] = await askAll();
        // InnoDB's estimates count deleted rows until it purges them, so two copies can get different plans. Truncating is slow.
        if (isMysql(dialect) && String(tame) !== String(wild)) {
          await Promise.all(worlds.map((world, index) => load(dialect, databases[index], world, "TRUNCATE")));
          [tame, wild, own] = await askAll();
        }
        expect(wild, `hidden data changed the answer, ${about}`).toEqual(tame);
        // Whether a failing step is reached on a row that the caller does see is up to the planner.
        const hasFailed = typeof tame === "string" || typeof own === "string";
        const cannotFail = isHarmless && !failingConstants.some((constant) => sql.includes(constant));
        if (!hasFailed || (cannotFail && typeof own !== "string")) expect(tame, `${tame} for ${about}`).toEqual(own);
        if (typeof tame === "string") expect(tame, about).toMatch(/^invalid_query/);
        tally[hasFailed ? "errors" : "rows"] += hasFailed || tame.length > 0;
      }
    };
    return { holds, tally };
  }

  async function check(settings) {
    const { holds, tally } = await startChecker();
    const queries = fc.array(choices, { minLength: 1, maxLength: 2 * QUERIES_A_WORLD - 1, size: "max" });
    await fc.assert(
      fc.asyncProperty(choices, queries, (world, each) => holds(chooserFrom(world), each.map(chooserFrom))),
      {
        ...settings,
        unbiased: true,
        includeErrorInReport: true,
      },
    );
    return tally;
  }

  const { settings, timeout } = propertyRun(400, QUERIES_A_WORLD);

  test("a query gives what it gives on a copy of the visible data, and hidden data changes no result and no error", {
    timeout,
  }, async () => {
    const { rows, errors } = await check(settings);
    expect(rows).toBeGreaterThan(settings.numRuns * QUERIES_A_WORLD * 0.3);
    expect(errors).toBeGreaterThan(0);
  });

  test.skipIf(isMysql(dialect))("a full join may be on a subquery's value", async () => {
    const database = await createDatabase(dialect, SCHEMA);
    const app = await startApp({ sources: { db: { sql: database.url, resources: RESOURCES } } });
    const sql = `select t.id from tag t full join (select (select max(7 / (p.ref - 100)) from person p where p.id = m.id) as a from team m) x
      on t.id = x.a`;
    expect(await app.eval("db.select(args)", { actor: { id: 1, person: "own", team: "own" }, args: { sql } })).toEqual({
      result: [],
    });
  });

  test("a union of right and full joins keeps its conditions", async () => {
    const { holds, tally } = await startChecker();
    const choose = seededChooser(20261394);
    await holds(choose, Array(QUERIES_A_WORLD).fill(choose), true);
    expect(tally.rows).toBeGreaterThan(0);
  });

  test("the property fails when the protection against errors from hidden rows is removed", { timeout }, async () => {
    const { defer } = Statement.prototype;
    const spy = vi.spyOn(Statement.prototype, "defer").mockImplementation(function (print) {
      return defer.call(this, (protection) => print(Object.assign(protection, { isNeeded: false })));
    });
    await expect(
      check({ ...settings, numRuns: 40, endOnFailure: true }).finally(() => spy.mockRestore()),
    ).rejects.toThrow("hidden data changed the answer");
  });

  const fuzz = propertyRun(1000);

  test("any text gives rows or a clear refusal", { timeout: fuzz.timeout }, async () => {
    const database = await createDatabase(
      dialect,
      `${SCHEMA}; INSERT INTO tag VALUES (1, 1, 1, 'x', 1, NULL), (2, 1, 0, '2', 1, '2')`,
    );
    const app = await startApp({ sources: { db: { sql: database.url, resources: RESOURCES } } });
    const words =
      `( ) , * . ; ' " $1 $2 $9 $0 :: ::date ::int[] [1] -- /* 1e999 -1 0 0x1F 1.5 '' 'é😀' null true all any array[] array[1] as by case cast collate
      distinct on (1) escape filter over() window w lateral limit offset natural using(id) order group rollup(1) () values recursive row(1,2) (1,2) similar
      to like ilike interval '1' day current_date current_user pg_sleep(1) count(*) sum(id) rank() generate_series(1,2) unnest(id) json_each('[1]') tag tag.* id s
      -> ->> || ~ @> ^ % = for update into only like_escape(s,s) nullif(1,1) coalesce() lower() max(1,2) lag(id) repeat(s,2) with within ordinality ntile(0)`.split(
        /\s+/,
      );
    const codes = new Set();
    const holds = async (choose) => {
      const tokens = (
        choose.chance(0.5) ? queryMaker(dialect, choose)() : "select id , s from tag where id = 1 order by id"
      ).split(" ");
      for (let edits = 1 + choose.below(2); edits > 0; edits--)
        tokens.splice(choose.below(tokens.length + 1), choose.below(2), choose.pick(...words, ...tokens.slice(0, 20)));
      const args = { sql: tokens.join(" "), params: [choose.pick(1, "a", true, 2.5), choose.pick([1], { a: 1 }, [])] };
      const { error } = await app.eval("return assert(db.select(args))", {
        actor: { id: 1, team: "own", person: "team", task: "own", mask: "own" },
        args,
      });
      expect([undefined, "invalid_query"], `${args.sql}: ${error?.message}`).toContain(error?.code);
      codes.add(error?.code);
    };
    await fc.assert(
      fc.asyncProperty(choices, (numbers) => holds(chooserFrom(numbers))),
      { ...fuzz.settings, unbiased: true },
    );
    expect(codes.size).toBe(2);
  });
});
