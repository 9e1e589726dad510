// Random scripts that mix actions, external writes, refused calls, `parallel` and approvals, while another program
// changes the data between any two of their calls.

import fc from "fast-check";
import { expect } from "vitest";
import { z } from "zod";
import { action, startApp } from "./apps.js";
import { createDatabase } from "./databases.js";
import { auditing, readAudit, vacuuming } from "./properties.js";
import { isMysql, kindOf } from "./suites.js";

// Every writer adds exactly 1 to a counter, and keeps `total` equal to `part`. Each external write has its own label.
const SCRIPT = `
  local function perform(steps, path)
    for index, step in ipairs(steps) do
      local label = path .. "." .. index
      local function meddle() if step.change then t.meddle({ label = label, change = step.change }) end end
      if step.is == "raise" then
        local n = db.counter.get({ id = step.id }).n
        meddle()
        assert(db.counter.update({ id = step.id, n = n + 1 }))
      elseif step.is == "compute" or step.is == "peek" then
        local n = t[step.is]({ label = label, id = step.id })
        meddle()
        if n then assert(db.counter.update({ id = step.id, n = n })) end
      elseif step.is == "raise_in_action" or step.is == "raise_in_transaction" then
        t[step.is]({ label = label, id = step.id, change = step.change })
      elseif step.is == "store_in_transaction" then
      local n = db.counter.get({ id = step.id }).n
      meddle()
      assert(t.store({ id = step.id, n = n + 1 }))
    elseif step.is == "copy" then
        local n = db.part.get({ id = 1 }).n
        meddle()
        assert(db.total.update({ id = 1, n = n }))
      elseif step.is == "mail" then
        meddle()
        t.mail({ label = label, to = step.id == 1 and db.counter.get({ id = 1 }).n or "a" })
      elseif step.is == "mail_all" then
        for _, each in ipairs(db.customer.read()) do t.mail({ label = label .. " " .. each.id, to = each.email }) end
        meddle()
      elseif step.is == "confirm" then assert(db.gated.create({ n = step.id }))
      elseif step.is == "parallel" then
        local branches = {}
        for branch, inner in ipairs(step.branches) do branches[branch] = function() perform(inner, label .. "/" .. branch) return true end end
        assert(parallel(branches))
      end
    end
  end
  perform(args.steps, args.label)`;

const CHANGES = [
  ...[1, 2, 3].map((id) => `UPDATE counter SET n = n + 1 WHERE id = ${id}`),
  "UPDATE total SET n = n + 1; UPDATE part SET n = n + 1",
  "DELETE FROM customer WHERE id = 1",
  "UPDATE customer SET email = 'a' WHERE id = 1",
];
const KINDS = [
  "raise",
  "compute",
  "peek",
  "raise_in_action",
  "raise_in_transaction",
  "store_in_transaction",
  "mail",
  "mail_all",
];

export const changes = fc.constantFrom(...CHANGES);
const stepOf = (kinds, id) =>
  fc.record({ is: fc.constantFrom(...kinds), id, change: fc.option(changes, { nil: undefined, freq: 2 }) });

export function mixedSteps(extraKinds) {
  // Branches use counters of their own, since a script's branches can overwrite each other as any threads can.
  const branch = (id) => fc.array(stepOf(KINDS, fc.constant(id)), { maxLength: 2 });
  const parallel = fc.record({ is: fc.constant("parallel"), branches: fc.tuple(branch(1), branch(2), branch(3)) });
  const plain = stepOf([...KINDS, "copy", ...extraKinds], fc.integer({ min: 1, max: 3 }));
  return fc.array(fc.oneof({ arbitrary: plain, weight: 5 }, { arbitrary: parallel, weight: 1 }), {
    minLength: 1,
    maxLength: 5,
  });
}

const NO_WAITING = {
  sqlite: "PRAGMA busy_timeout = 0",
  postgres: "SET lock_timeout = 5",
  mysql: "SET innodb_lock_wait_timeout = 1",
};

/** MySQL waits at least a second for a lock, unless a query takes it first. */
const withoutWaiting = (change) =>
  change.replace(
    /(?:UPDATE|DELETE FROM) (\w+)[^;]*?( WHERE[^;]*)?(?=;|$)/g,
    "SELECT 1 FROM $1$2 FOR UPDATE NOWAIT; $&",
  );

export async function mixedWorld(engine) {
  const database = await createDatabase(
    engine,
    `${["counter", "part", "total", "gated"].map((name) => `CREATE TABLE ${name} (id AUTO, n INTEGER);`).join(" ")}
     CREATE TABLE customer (id AUTO, email TEXT); ${auditing(engine, { counter: ["id", "n"] })}`,
  );
  const other = await database.connect(NO_WAITING[kindOf(engine)]);
  let [sent, meddledCounters] = [[], 0];
  const meddled = new Set();
  // The other program gives up on a locked row, since the script that holds it is waiting for this call.
  const meddle = async (change) => {
    if (
      change &&
      (await other.tryInTransaction(isMysql(engine) ? withoutWaiting(change) : change)) &&
      change.includes("counter")
    )
      meddledCounters++;
  };
  const next = async ({ id }, { call }) => (await call("db.counter.get", { id })).n + 1;
  const raise = async (input, context) => {
    const n = await next(input, context);
    await meddle(input.change);
    await context.call("db.counter.update", { id: input.id, n });
  };
  const external = (run, extra) =>
    action((input, context) => sent.push(input.label) && run(input, context), { kind: "call", ...extra });
  const store = ({ id, n }, { client }) =>
    client.query("UPDATE counter SET n = $1 WHERE id = $2", [n, id]).then(() => true);
  const raiseBySql = async ({ id, change, label }, context) => {
    await context.client.query("BEGIN");
    const { rows } = await context.client.query("SELECT n FROM counter WHERE id = $1", [id]);
    // This action runs again in each attempt, and the other program acts only once.
    if (!meddled.has(label)) await meddle(meddled.add(label) && change);
    await store({ id, n: rows[0].n + 1 }, context);
    await context.client.query("COMMIT");
  };
  const actions = {
    store: action(store, { kind: "call", transaction: "db" }),
    raise_in_transaction: action(raiseBySql, { kind: "call", transaction: "db" }),
    meddle: action(({ change }) => meddle(change)),
    peek: action(next),
    compute: external(next),
    raise_in_action: external(raise),
    mail: external(() => true, { input: z.object({ label: z.string(), to: z.union([z.string(), z.number()]) }) }),
  };
  const resources = { counter: {}, part: {}, total: {}, customer: {}, gated: { approve: true } };
  const app = await startApp({
    sources: { db: { sql: database.url, allow: { read: true, write: true }, resources }, t: { actions } },
  });
  const vacuum = vacuuming(engine, database);
  return {
    app,
    meddle,
    start: (steps, label) => app.eval(SCRIPT, { args: { steps, label } }),
    async reset() {
      [sent, meddledCounters] = [[], 0];
      meddled.clear();
      await database.run(`${Object.keys(resources)
        .map((name) => `DELETE FROM ${name};`)
        .join(" ")}
        INSERT INTO counter VALUES (1, 0), (2, 0), (3, 0); INSERT INTO part VALUES (1, 0); INSERT INTO total VALUES (1, 0);
        INSERT INTO customer VALUES (1, NULL), (2, 'b'); DELETE FROM audit`);
      await vacuum();
    },
    async check(answers) {
      for (const { error } of answers) if (error) expect(error.code, error.message).toBe("conflict");
      const audit = await readAudit(database);
      expect(
        audit.filter(({ before, after }) => after.n !== before.n + 1),
        "a lost update",
      ).toEqual([]);
      expect(await database.rows("SELECT n FROM total"), "a lost total").toEqual(
        await database.rows("SELECT n FROM part"),
      );
      expect(sent, "an external write that was sent twice").toEqual([...new Set(sent)]);
      const reported = answers
        .flatMap(({ writes = [] }) => writes)
        .filter(
          ({ call, status }) =>
            ["db.counter.update", "t.store", "t.raise_in_transaction"].includes(call) && status === "committed",
        );
      expect(
        reported.reduce((sum, { count }) => sum + count, meddledCounters),
        "`writes`",
      ).toBe(audit.length);
    },
  };
}
