// Cuts or silences the connection to the data or the store at each message in turn.

import { expect, test } from "vitest";
import { startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { FaultPlan, withFaults } from "../support/faults.js";
import { describeEngines, storeEngineFor } from "../support/suites.js";

/** Half of it is the store's own limit, within which a busy machine must start a SQLite process. */
const TIMEOUT_MS = 5000;
/** The promised second, and as much again for a machine that runs other suites meanwhile. */
const LATEST_MS = TIMEOUT_MS + 2000;
/** Most cases only wait, so several servers share them. */
const SERVERS = 6;
const script = (table) => `
  assert(db.${table}.update({ id = 1, n = assert(db.${table}.get({ id = 1 })).n + 1 }))
  assert(state.set({ key = "last", value = args.tag }))`;

async function inTime(answering) {
  const began = performance.now();
  const answer = await answering;
  expect(performance.now() - began, JSON.stringify(answer)).toBeLessThan(LATEST_MS);
  return answer;
}

describeEngines("on %s", { timeout: 600_000 }, (engine) => {
  async function startServer() {
    const plan = new FaultPlan();
    const database = await createDatabase(
      engine,
      `CREATE TABLE plain (id AUTO, n INTEGER); CREATE TABLE gated (id AUTO, n INTEGER);
      INSERT INTO plain VALUES (1, 0); INSERT INTO gated VALUES (1, 0)`,
    );
    const store = await createDatabase(storeEngineFor(engine));
    const allow = { read: true, write: true };
    const app = await startApp({
      sources: {
        db: {
          sql: (await withFaults(engine, database.url, plan)).url,
          allow,
          resources: { plain: {}, gated: { approve: true } },
        },
      },
      store: (await withFaults(storeEngineFor(engine), store.url, plan)).url,
      limits: { timeoutMs: TIMEOUT_MS },
    });
    return { plan, app, count: async (table) => (await database.rows(`SELECT n FROM ${table}`))[0][0] };
  }

  /** Plays the script to its end as a careful client would, and gives every answer. */
  async function play({ app }, table, tag) {
    const answers = [await inTime(app.eval(`${script(table)} -- ${tag}`, { args: { tag } }))];
    const run = answers[0].error?.run;
    if (!run) return answers;
    // The first try may fail although it was stored.
    await app.runs.approve(run).catch(() => app.runs.approve(run).catch(() => {}));
    do answers.push(await inTime(app.resume(run)));
    while (answers.at(-1).error?.message.includes("keeps its approval") && answers.length < 5);
    return answers;
  }

  async function check(server, table, mode, at) {
    const { app, plan, count } = server;
    const tag = `${table} ${mode} ${at}.`;
    const before = await count(table);
    plan.arm(mode, at);
    const answers = await play(server, table, tag);
    plan.disarm();
    const { error, writes = [] } = answers.at(-1);
    const status = writes.find(({ call }) => call === `db.${table}.update`)?.status;
    const context = `${tag} ${JSON.stringify(answers)}`;

    expect(error?.code, context).not.toBe("internal");
    expect(error?.message ?? "", context).not.toMatch(/already been resumed|keeps its approval/);
    if (writes.some((write) => write.status === "unknown"))
      expect(error.message, context).toContain("check before repeating");
    if (["committed", "unknown"].includes(status))
      expect(error?.message ?? "", context).not.toMatch(/try again|retry/i);

    const next = await play(server, table, "next");
    expect(next.at(-1).error, context).toBeUndefined();
    expect({ committed: [1], unknown: [0, 1] }[status] ?? [0], context).toContain((await count(table)) - before - 1);
    // A question whose reply was lost may be stored without its caller having heard of it.
    const logged = async () => (await app.runs.list({ limit: 5 })).find((run) => run.script.endsWith(tag))?.writes;
    if (writes.length) await expect.poll(logged, { timeout: 10_000, message: context }).toEqual(writes);
    return plan.hasFired;
  }

  test.each(["plain", "gated"])(
    "a script with a %s write is answered in time and truly, and the next succeeds",
    async (table) => {
      let cases = 0;
      const sweep = async (_, first) => {
        const server = await startServer();
        await play(server, table, "warm-up");
        for (let at = first; await check(server, table, "cut", at); at += SERVERS) {
          await check(server, table, "silence", at);
          cases += 2;
        }
      };
      await Promise.all(Array.from({ length: SERVERS }, sweep));
      expect(cases).toBeGreaterThan(50);
    },
  );
});
