import fc from "fast-check";
import { expect, test } from "vitest";
import { action, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { mixedSteps, mixedWorld } from "../support/mixed-scripts.js";
import { auditing, propertyRun, readAudit, vacuuming } from "../support/properties.js";
import { describeEngines, isMysql } from "../support/suites.js";

const AT_ONCE = 5;
const { settings, timeout } = propertyRun(200, AT_ONCE);
const COLUMNS = ["id", "bill_id", "owner", "n", "m"];
const CASCADES = [
  { parent: "bill", child: "line" },
  { parent: "bill", child: "tag", clears: true },
];
const TABLES = { bill: COLUMNS, line: COLUMNS, tag: COLUMNS };

// `n` is read and raised at once. `m` is read first and raised last.
const SCRIPT = `
  local function perform(steps)
    for _, step in ipairs(steps) do
      local table = step.table and db[step.table]
      if step.is == "raise" then
        local row = table.get({ id = step.id })
        if row then table.update({ id = step.id, n = row.n + 1 }) end
      elseif step.is == "walk" then
        for row in each(table.read, { sort = "n", page = { limit = 2 } }) do
          if row.id % 2 == step.id % 2 then table.update({ id = row.id, n = row.n + 1 }) end
        end
      elseif step.is == "create" then table.create({ bill_id = step.table ~= "bill" and step.id or nil, owner = args.me })
      elseif step.is == "delete" then table.delete({ id = step.id })
      elseif step.is == "count" then table.read({ operation = "count" })
      elseif step.is == "wait" then t.wait(step.id)
      else transaction(function() perform(step.steps) if step.fails then error("undo") end end)
      end
    end
  end
  local early = db.bills.read({ filter = { id = args.late } })[1]
  perform(args.steps)
  if early then db.bill.update({ id = early.id, m = early.m + 1 }) end
  assert(db.done.create({ script = args.number }))
  if args.fails then error("on purpose") end`;

const mine = [{ where: { owner: "$actor.id" } }];
const RULES = [
  { allow: { read: true, write: true }, sees: () => true },
  { allow: { read: mine, write: true }, sees: (row, me) => row.owner === me },
  { allow: { read: true, write: mine }, sees: () => true },
  {
    allow: { read: [{ where: { n: { lt: 2 } } }, ...mine], write: true },
    sees: (row, me) => row.n < 2 || row.owner === me,
  },
];

const id = fc.integer({ min: 1, max: 4 });
const plainStep = fc.record({
  is: fc.constantFrom("raise", "raise", "raise", "walk", "create", "delete", "delete", "count", "wait"),
  table: fc.constantFrom("bill", "bill", "line", "tag"),
  id,
});
const nesting = (step) =>
  fc.oneof(
    step,
    step,
    step,
    fc.record({ is: fc.constant("transaction"), steps: fc.array(step, { maxLength: 3 }), fails: fc.boolean() }),
  );
const script = fc.record({
  me: fc.integer({ min: 1, max: 2 }),
  late: fc.integer({ min: 1, max: 8 }),
  steps: fc.array(nesting(nesting(plainStep)), { maxLength: 5 }),
  fails: fc.integer({ min: 0, max: 9 }).map((n) => n === 0),
});

describeEngines("on %s", { timeout }, async (dialect) => {
  const table = (name, link = "") =>
    `CREATE TABLE ${name} (id AUTO, bill_id INTEGER ${link}, owner INTEGER, n INTEGER DEFAULT 0, m INTEGER DEFAULT 0);`;
  // A script's last write claims the audit rows of its transaction, which are the only unclaimed ones that it sees.
  const CLAIM = "UPDATE audit SET script = NEW.script WHERE script IS NULL;";
  // On MySQL that update would wait for the others' rows, so the claim is a row of its own, which is applied afterwards.
  const CLAIM_AFTERWARDS = `UPDATE audit SET script = (SELECT script FROM claim
    WHERE claim.session = audit.session AND last >= audit.id ORDER BY last, claim.id LIMIT 1)`;
  const claiming = isMysql(dialect)
    ? `CREATE TABLE claim (id AUTO, session BIGINT, last INTEGER, script INTEGER);
       CREATE TRIGGER note AFTER INSERT ON audit FOR EACH ROW SET @last = NEW.id;
       CREATE TRIGGER claim AFTER INSERT ON done FOR EACH ROW INSERT INTO claim VALUES (NULL, connection_id(), @last, NEW.script);`
    : dialect === "sqlite"
      ? `CREATE TRIGGER claim AFTER INSERT ON done BEGIN ${CLAIM} END;`
      : `CREATE FUNCTION claim() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${CLAIM} RETURN NULL; END';
         CREATE TRIGGER claim AFTER INSERT ON done FOR EACH ROW EXECUTE FUNCTION claim();
         DO 'BEGIN EXECUTE format(''ALTER DATABASE %I SET deadlock_timeout = 20'', current_database()); END';`;
  const database = await createDatabase(
    dialect,
    `${table("bill")} ${table("line", "REFERENCES bill ON DELETE CASCADE")} ${table("tag", "REFERENCES bill ON DELETE SET NULL")}
     CREATE VIEW bills AS SELECT id, m FROM bill; CREATE TABLE done (script INTEGER); ${auditing(dialect, TABLES, CASCADES)} ${claiming}`,
  );
  // Each choice of rules is a source of its own on the one database.
  const choices = RULES.flatMap((bill) => RULES.map((child) => ({ bill, line: child, tag: child })));
  const resourcesOf = (choice) => ({
    ...Object.fromEntries(Object.entries(choice).map(([name, { allow }]) => [name, { allow }])),
    bills: { allow: { read: true } },
    done: { allow: { create: true } },
  });
  const app = await startApp({
    sources: {
      ...Object.fromEntries(
        choices.map((choice, index) => [`db${index}`, { sql: database.url, resources: resourcesOf(choice) }]),
      ),
      t: { actions: { wait: action((ms) => new Promise((resolve) => setTimeout(resolve, ms))) } },
    },
  });
  const vacuum = vacuuming(dialect, database);

  test("concurrent scripts lose no update, and report what the database's audit saw", async () => {
    const seen = new Set();
    const holds = async (choice, scripts) => {
      await database.run(`DELETE FROM line; DELETE FROM tag; DELETE FROM bill; DELETE FROM done;
        INSERT INTO bill (id, owner) VALUES (1, 1), (2, 1), (3, 2), (4, 2);
        INSERT INTO line (id, bill_id, owner) VALUES (1, 1, 1), (2, 1, 2), (3, 2, 1), (4, 3, 2);
        INSERT INTO tag (id, bill_id, owner) VALUES (1, 2, 1), (2, 3, 1), (3, 3, 2), (4, 4, 2); DELETE FROM audit`);
      await vacuum();
      const answers = await Promise.all(
        scripts.map((args, number) =>
          app.eval(`local db = db${choice} ${SCRIPT}`, { actor: { id: args.me }, args: { ...args, number } }),
        ),
      );
      if (isMysql(dialect)) await database.run(`${CLAIM_AFTERWARDS}; DELETE FROM claim`);
      const audit = await readAudit(database);
      for (const { before, after } of audit.filter((each) => each.action === "update"))
        expect([after.n - before.n, after.m - before.m, Number(after.bill_id !== before.bill_id)].sort()).toEqual([
          0, 0, 1,
        ]);
      expect(audit.filter((each) => each.script === null)).toEqual([]);
      for (const [number, { error, writes = [] }] of answers.entries()) {
        const { me, fails } = scripts[number];
        expect(error?.message).toBe(fails ? "on purpose" : undefined);
        const counts = fails ? {} : { "done.create": 1 };
        for (const { table: name, action: done, before, after } of audit.filter((each) => each.script === number)) {
          const isSeen = choices[choice][name].sees(before ?? after, me);
          if (isSeen) counts[`${name}.${done}`] = (counts[`${name}.${done}`] ?? 0) + 1;
          seen.add(`${done} ${isSeen}`);
        }
        const committed = writes.filter(({ status }) => status === "committed");
        expect(Object.fromEntries(committed.map(({ call, count }) => [call.replace(/^\w+\./, ""), count]))).toEqual(
          counts,
        );
      }
    };
    const scripts = fc.array(script, { minLength: AT_ONCE, maxLength: AT_ONCE });
    await fc.assert(fc.asyncProperty(fc.nat(choices.length - 1), scripts, holds), { ...settings, unbiased: true });
    expect([...seen].sort()).toEqual(["create true", "delete false", "delete true", "update false", "update true"]);
  });
});

describeEngines("on %s, with actions, external writes and another program", { timeout }, (engine) => {
  test("no update is lost, and no external write is sent twice", async () => {
    const world = await mixedWorld(engine);
    let [succeeded, all] = [0, 0];
    const holds = async (scripts) => {
      await world.reset();
      const answers = await Promise.all(scripts.map((steps, index) => world.start(steps, String(index))));
      await world.check(answers);
      [succeeded, all] = [succeeded + answers.filter(({ error }) => !error).length, all + answers.length];
    };
    const scripts = fc.array(mixedSteps([]), { minLength: 1, maxLength: 3 });
    await fc.assert(fc.asyncProperty(scripts, holds), { ...propertyRun(150).settings, unbiased: true });
    expect(succeeded / all).toBeGreaterThan(0.4);
  });
});
