import { expect, test } from "vitest";
import { action, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";

const actions = { whoami: action((_, { actor }) => actor.id), write: action(() => true, { kind: "call" }) };
const app = await startApp({ sources: { t: { actions } }, limits: { cpuMs: 1000 } });

test("globals last, and can be read, set and called by path", async () => {
  const session = app.open({ actor: { id: 7 } });
  await session.set("bot.items", [1, 2]);
  await session.eval(
    "function bot.add(a, b) table.insert(bot.items, a) return #bot.items, b == nil, t.whoami() end function top() end",
  );
  expect((await session.call("bot.add", 5, null)).result).toEqual([3, true, 7]);
  expect(await session.get("bot.items.3")).toBe(5);
  expect(await session.get("no.such.path")).toBe(undefined);
  expect(await session.functions()).toEqual(["bot.add", "top"]);
  await expect(session.get("top")).rejects.toMatchObject({ code: "invalid_result" });
  expect((await app.eval("bot")).error.message).toContain("Undefined global");
});

test("a fork goes its own way", async () => {
  const session = app.open();
  session.eval("n = 1");
  const fork = session.fork();
  await Promise.all([session.eval("n = n + 1"), fork.eval("n = n + 10")]);
  await session.close();
  expect((await session.eval("n")).error.code).toBe("cancelled");
  expect(await fork.get("n")).toBe(11);
});

test("the gate and the limits hold, and a failed use leaves the VM as it was", async () => {
  const session = app.open({ readOnly: true });
  // In steps, so that none nears `cpuMs` on a busy machine.
  await session.eval("n = 1 big = {}");
  for (let step = 0; step < 10; step++) await session.eval("big[#big + 1] = ('x'):rep(2e3):rep(1e3)");
  expect((await session.eval("n = 2 while true do end")).error.code).toBe("cpu_limit");
  expect((await session.eval("n = 3 assert(t.write())", { readOnly: false })).error.code).toBe("read_only");
  expect((await session.eval("n, #big * #big[10]")).result).toEqual([1, 2e7]);
});

test("a walk and an err are kept from one use to the next", async () => {
  const { url } = await createDatabase("sqlite", "CREATE TABLE n (id AUTO); INSERT INTO n VALUES (1), (2), (3)");
  const session = (await startApp({ sources: { db: { sql: url } } })).open();
  await session.eval("walk = each(db.n.read, { page = { limit = 1 } }) walk() _, missing = db.n.get({ id = 9 })");
  const other = "for _ in each(db.n.read, { sort = '-id', page = { limit = 1 } }) do end db.n.get({ zz = 1 })";
  expect((await session.eval(`${other} return walk().id`)).result).toBe(2);
  expect((await session.fork().eval("walk().id, walk() == nil")).result).toEqual([3, true]);
  expect((await session.eval(`${other} error(missing)`)).error.code).toBe("not_found");
});

test("an option that forbids writes is never ignored", async () => {
  expect((await app.open().eval("assert(t.write())", { readOnly: true })).error.code).toBe("read_only");
  expect(() => app.open({ dryRun: true })).toThrow("dryRun");
});
