import fc from "fast-check";
import { expect, test } from "vitest";
import { startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { changes as mixedChanges, mixedSteps, mixedWorld } from "../support/mixed-scripts.js";
import { auditing, propertyRun, readAudit, vacuuming } from "../support/properties.js";
import { describeEngines, kindOf } from "../support/suites.js";

const { settings, timeout } = propertyRun(120);
const ME = { actor: { id: 1 } };
const SCHEMA = `
  CREATE TABLE team (id AUTO, owner INTEGER, n INTEGER, code INTEGER); CREATE TABLE flag (id AUTO, n INTEGER);
  CREATE TABLE member (id AUTO, team_id INTEGER REFERENCES team, owner INTEGER, n INTEGER);
  CREATE TABLE ban (id AUTO, team_id INTEGER REFERENCES team, owner INTEGER, n INTEGER);
  CREATE TABLE doc (id AUTO, team_id INTEGER REFERENCES team, owner INTEGER, n INTEGER);
  CREATE TABLE line (id AUTO, member_id INTEGER REFERENCES member ON DELETE CASCADE, owner INTEGER, n INTEGER);`;
const LINKED = ["id", "team_id", "owner", "n"];
const GATED = {
  team: ["id", "owner", "n", "code"],
  member: LINKED,
  ban: LINKED,
  line: ["id", "member_id", "owner", "n"],
};

const OPEN = { allow: { read: true, write: true }, approve: true };
const mine = [{ where: { owner: "$actor.id" } }];
const ofMyTeams = [
  { where: { team: { members: { owner: "$actor.id" }, not: { bans: {} } } } },
  { where: { team: { owner: "$actor.id" } } },
];
const RESOURCES = {
  team: { ...OPEN, fields: { code: { read: mine, write: false } } },
  member: OPEN,
  ban: OPEN,
  line: { allow: { read: mine, write: true }, approve: true },
  doc: { allow: { read: ofMyTeams, update: true } },
  flag: { allow: { read: true, write: true } },
};

// What each call gives is printed, and feeds the next write, so any leak shows in the answer.
const SCRIPT = `
  local last = 0
  local function note(value, err)
    print(value, err)
    last = #json.encode(value or 0) + (type(value) == "table" and (value.code or value.n or (value[1] or {}).n) or 0)
  end
  local function perform(steps)
    for _, step in ipairs(steps) do
      local table, related = step.table and db[step.table], step.table == "member" and { "*", { team = { "*", "docs" } } } or nil
      if step.unless and db.flag.get({ id = step.unless }).n == 1 then
      elseif step.is == "read" then note(table.read({ fields = related }))
      elseif step.is == "get" then note(table.get({ id = step.id }))
      elseif step.is == "walk" then for row in each(table.read, { page = { limit = 2 } }) do note(row) end
      elseif step.is == "take" then note(table.update({ id = step.id, owner = 1, fields = related }))
      elseif step.is == "set" then note(table.update({ id = step.id, n = last }))
      elseif step.is == "join" then note(db.member.create({ team_id = step.id, owner = 1, n = last, fields = step.id == 2 and related or nil }))
      elseif step.is == "delete" and step.table ~= "team" and step.table ~= "doc" then note(table.delete({ id = step.id }))
      elseif step.is == "transaction" then transaction(function() perform(step.steps) if step.fails then error("undo") end end)
      end
    end
  end
  perform(args.steps)
  db.flag.update({ id = 3, n = last })
  return last`;

const id = fc.integer({ min: 1, max: 3 });
const plainStep = fc.record({
  is: fc.constantFrom("read", "read", "get", "walk", "take", "take", "set", "join", "delete", "delete"),
  table: fc.constantFrom("team", "member", "member", "ban", "doc", "doc", "line"),
  id,
  unless: fc.constantFrom(undefined, undefined, 1, 2),
});
const inTransaction = fc.record({
  is: fc.constant("transaction"),
  steps: fc.array(plainStep, { maxLength: 4 }),
  fails: fc.boolean(),
});
const scripts = fc.array(fc.oneof(plainStep, plainStep, inTransaction), { minLength: 2, maxLength: 6 });
const changes = fc.array(
  fc
    .tuple(
      fc.constantFrom(
        "UPDATE flag SET n = 1 - n WHERE id = ?",
        "UPDATE member SET n = n + 1 WHERE id = ?",
        "UPDATE team SET n = n + 1, owner = 3 - owner WHERE id = ?",
        "UPDATE line SET member_id = (SELECT max(id) FROM member) WHERE id = ?",
        "UPDATE line SET owner = 3 - owner WHERE id = ?",
        "INSERT INTO member (team_id, owner, n) VALUES (?, 2, 0)",
        "DELETE FROM ban WHERE id = ?",
      ),
      id,
    )
    .map(([statement, value]) => statement.replace("?", value)),
  { maxLength: 3 },
);

/** The caller owns team 1, is banned from team 2, and is no member of team 3. `secret` is in all that they cannot see. */
const dataWith = (
  secret,
) => `${["line", "doc", "ban", "member", "team", "flag"].map((name) => `DELETE FROM ${name};`).join(" ")}
  INSERT INTO team VALUES (1, 1, 0, 5), (2, 2, 0, ${secret}), (3, 2, 0, ${secret}); INSERT INTO flag VALUES (1, 0), (2, 0), (3, 0);
  INSERT INTO member VALUES (1, 1, 1, 0), (2, 2, 1, 0), (3, 3, 2, 0); INSERT INTO ban VALUES (1, 2, 2, 0);
  INSERT INTO doc VALUES (1, 1, 2, 7), (${secret % 2 ? 2 : 4}, 2, 2, ${secret}), (3, 3, 2, ${secret});
  INSERT INTO line VALUES (1, 1, 1, 0), (2, 1, 2, ${secret}), (3, 2, 1, 0);`;

describeEngines("on %s", { timeout }, (dialect) => {
  async function serve(extra = "") {
    const database = await createDatabase(dialect, SCHEMA + extra);
    const app = await startApp({ sources: { db: { sql: database.url, resources: RESOURCES } } });
    return { database, app, vacuum: vacuuming(dialect, database) };
  }

  test("what commits is exactly what was last approved, however the data changes meanwhile", async () => {
    const { database, app, vacuum } = await serve(auditing(dialect, GATED, [{ parent: "member", child: "line" }]));
    const only = (row, keep) =>
      row && Object.fromEntries(Object.entries(row).filter(([name, value]) => keep(name, value)));
    // A new row's key is generated, and so no difference. A masked field that is not written is not compared.
    const shown = ({ resource, action, key, before, after }) =>
      JSON.stringify([
        resource,
        action,
        action === "create" || key.id > 3 ? "new" : key.id,
        ...[before, after].map((row) => only(row, (name) => name !== "id")),
      ]);
    const audited = ({ table, action, before, after }) => {
      const keep = (name, value) => (action === "update" ? before[name] !== after[name] : value !== null);
      return shown({
        resource: `db.${table}`,
        action,
        key: before,
        before: only(before, keep),
        after: only(after, keep),
      });
    };
    let askedAgain = 0;
    const holds = async (steps, meanwhile) => {
      await database.run(`${dataWith(9)} DELETE FROM audit`);
      await vacuum();
      let [answer, approved] = [await app.eval(SCRIPT, { ...ME, args: { steps } }), []];
      for (let round = 0; answer.error?.code === "approval_required"; round++) {
        expect(round < 30).toBe(true);
        expect(await readAudit(database)).toEqual([]);
        await database.run(`${meanwhile[round]?.join(";") || "SELECT 1"}; DELETE FROM audit`);
        approved = answer.error.pending;
        askedAgain += Math.min(round, 1);
        await app.runs.approve(answer.error.run);
        answer = await app.resume(answer.error.run, ME);
      }
      expect(answer.error).toBeUndefined();
      const audit = (await readAudit(database)).filter(({ table, before }) => table !== "line" || before.owner === 1);
      const expected = approved.flatMap((each) => each.changes).map(shown);
      // The database records a cascade before or after its cause, as it likes.
      const [made, isCascade] = [audit.map(audited), (change) => change.startsWith('["db.line","delete"')];
      expect(made.filter((each) => !isCascade(each))).toEqual(expected.filter((each) => !isCascade(each)));
      expect(made.filter(isCascade).sort()).toEqual(expected.filter(isCascade).sort());
    };
    await fc.assert(fc.asyncProperty(scripts, fc.array(changes, { maxLength: 3 }), holds), settings);
    expect(askedAgain).toBeGreaterThan(5);
  });

  test("no answer before approval depends on what the caller could not see", async () => {
    const { database, app, vacuum } = await serve();
    const RESTART_KEYS = {
      sqlite: "",
      postgres: "ALTER TABLE member ALTER id RESTART;",
      mysql: "ALTER TABLE member AUTO_INCREMENT = 1",
    }[kindOf(dialect)];
    const answerWith = async (secret, steps, dryRun) => {
      await database.run(dataWith(secret) + RESTART_KEYS);
      const answer = await app.eval(SCRIPT, { ...ME, args: { steps }, dryRun });
      const run = answer.error?.run;
      if (run) await app.runs.decline(run);
      return JSON.parse(JSON.stringify(answer).replaceAll(run, "run"));
    };
    const holds = async (steps, dryRun) => {
      await vacuum();
      expect(await answerWith(11, steps, dryRun)).toEqual(await answerWith(2222, steps, dryRun));
    };
    await fc.assert(fc.asyncProperty(scripts, fc.boolean(), holds), settings);
  });
});

describeEngines("on %s, with actions, external writes and another program", { timeout }, (engine) => {
  test("no update is lost across approvals, and no external write is sent twice", async () => {
    const world = await mixedWorld(engine);
    let resumed = 0;
    const holds = async (steps, last, meanwhile) => {
      await world.reset();
      let answer = await world.start([...steps, { is: "confirm", id: 1 }, ...last.slice(0, 2)], "run");
      for (let round = 0; answer.error?.code === "approval_required"; round++) {
        expect(round).toBeLessThan(20);
        await world.meddle(meanwhile[round]);
        await world.app.runs.approve(answer.error.run);
        const { run } = answer.error;
        answer = await world.app.resume(run);
        if (!answer.error) resumed++;
        else if (answer.error.message.includes("keeps its approval")) await world.app.runs.decline(run);
      }
      await world.check([answer]);
    };
    const steps = mixedSteps(["confirm"]);
    await fc.assert(fc.asyncProperty(steps, steps, fc.array(mixedChanges, { maxLength: 3 }), holds), {
      ...settings,
      unbiased: true,
    });
    expect(resumed).toBeGreaterThan(settings.numRuns / 5);
  });
});
