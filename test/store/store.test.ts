import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { action, checkpoint, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { inProject, luaBlocks } from "../support/processes.js";
import { describeStoreEngines } from "../support/suites.js";

describeStoreEngines("%s", async (dialect) => {
  const store = await createDatabase(dialect);
  const data = await createDatabase("sqlite", "CREATE TABLE note (id AUTO, text TEXT)");
  let pause = async () => {};
  const actions = {
    pause: action(() => pause()),
    secret: action(() => "top", { allow: [{ when: { role: "admin" } }] }),
    send: action(() => true, { kind: "call" }),
  };
  const sources = { t: { sql: data.url, allow: { read: true, write: true }, actions } };
  const app = await startApp({ store: store.url, sources, limits: { stateKeys: 5, stateBytes: 2000 } });
  let callers = 0;
  const newCaller = () => ({ actor: { id: ++callers }, tenant: "a" });

  test("state is private, exact and lasting", async () => {
    const me = newCaller();
    const value = { big: 2n ** 60n, text: "a\0b", none: [], empty: {}, no: false, $tidelock: ["integer", "1"] };
    await resultOf(app, "assert(state.set({ key = 'k\\0', value = args })) t.send()", { ...me, args: value });
    expect(await resultOf(await startApp({ store: store.url }), "state.list()", me)).toEqual([{ key: "k\0", value }]);
    for (const other of [newCaller(), { ...me, tenant: "b" }, {}])
      expect(await resultOf(app, "state.get({ key = 'k\\0' })", other)).toBeUndefined();
  });

  test("state commits and rolls back with the script", async () => {
    const me = newCaller();
    await app.eval("state.set({ key = 'failed', value = 1 }) error('x')", me);
    await app.eval("state.set({ key = 'dry', value = 1 })", { ...me, dryRun: true });
    await resultOf(
      app,
      "state.set({ key = 'a', value = 1 }) transaction(function() state.set({ key = 'a', value = 2 }) state.set({ key = 'b', value = 2 }) error('x') end)",
      me,
    );
    expect(await resultOf(app, "state.list()", me)).toEqual([{ key: "a", value: 1 }]);
    expect((await errorOf(app, "state.delete({ key = 'a' })", { ...me, readOnly: true })).code).toBe("read_only");
  });

  test("concurrent updates of one key all count, and the loser's rows are made once", async () => {
    const [me, gate] = [newCaller(), checkpoint()];
    const add = (middle) => `local n = state.get({ key = 'n' }) or 0 ${middle} state.set({ key = 'n', value = n + 1 })`;
    pause = gate.wait;
    const slow = app.eval(add("t.note.create({}) t.pause()"), me);
    await gate.reached;
    await resultOf(app, add(""), me);
    gate.release();
    expect(await slow).toMatchObject({
      writes: [
        { count: 1, status: "committed" },
        { count: 1, status: "committed" },
      ],
    });
    await Promise.all(Array.from({ length: 10 }, () => resultOf(app, add(""), me)));
    expect(await resultOf(app, "state.get({ key = 'n' })", me)).toBe(12);
  });

  test("state and saved scripts keep to their limits on keys and bytes", async () => {
    expect(
      (await errorOf(app, "for i = 1, 6 do assert(state.set({ key = 'k' .. i, value = i })) end", newCaller())).code,
    ).toBe("too_large");
    expect((await errorOf(app, "state.set({ key = 'k', value = ('x'):rep(2000) })", newCaller())).code).toBe(
      "too_large",
    );
  });

  test("a saved script is compiled, found by its owner, and runs with the runner's rights", async () => {
    const me = { actor: { id: "saver", role: "admin" } };
    expect(await errorOf(app, "scripts.save({ name = 'bad', script = '\\nreturn (' })", me)).toMatchObject({
      code: "syntax_error",
      message: expect.stringContaining("Line 2"),
    });
    await resultOf(
      app,
      "scripts.save({ name = 'peek', description = 'Quarterly zebra report', script = 'return t.secret() .. args.s' })",
      me,
    );
    const run = "scripts.run({ name = 'peek', args = { s = '!' } })";
    expect(await resultOf(app, run, { ...me, readOnly: true })).toBe("top!");
    expect((await errorOf(app, run, { actor: { id: "saver" } })).code).toBe("unknown_callable");
    expect((await errorOf(app, run, newCaller())).code).toBe("not_found");
    expect(await app.docs(me).search("zebras")).toMatchObject([{ name: "peek" }]);
    expect(await app.docs(newCaller()).search("zebras")).toMatchObject([]);
    expect(
      (
        await errorOf(app, "scripts.save({ name = 'loop', script = args.s }) return scripts.run({ name = 'loop' })", {
          ...me,
          args: { s: "scripts.run({ name = 'loop' })" },
        })
      ).code,
    ).toBe("call_limit");
  });

  test("the examples of state and scripts run", async () => {
    const docs = app.docs({ only: ["state", "scripts"] });
    const callables = await docs.listCallables();
    expect(callables.length).toBe(9);
    for (const { path } of callables) await resultOf(app, luaBlocks(await docs.page(path))[0], { dryRun: true });
  });

  test("the run log has each call in order, and forgets old runs", async () => {
    await app.eval("t.note.create({ text = 'x' }) t.note.read({ limit = 'x' }) t.nope()", { actor: { id: "logged" } });
    const [{ id }] = await app.runs.list({ limit: 1 });
    expect(await app.runs.show(id)).toMatchObject({
      status: "failed",
      actor: "logged",
      error: { code: "unknown_callable" },
      calls: [
        { call: "t.note.create", status: "rolled_back", input: { text: "x" } },
        { decision: "invalid" },
        { call: "t.nope", decision: "denied" },
      ],
    });
    await sleep(20);
    expect(await (await startApp({ store: store.url, runs: { retentionDays: 1e-7 } })).runs.list()).toEqual([]);
    expect(await store.rows("SELECT count(*) FROM tidelock_calls")).toEqual([[0]]);
  });

  test("a store of version 1 opens whole", async () => {
    const old = await createDatabase(dialect, readFileSync(inProject("test/fixtures/store-v1.sql"), "utf8"));
    const send = action(() => "sent twice", { kind: "call" });
    const pay = action(() => "paid", { kind: "call", approve: true });
    const opened = await startApp({
      store: old.url,
      runs: { retentionDays: 36_500 },
      sources: { t: { actions: { send, pay } } },
    });
    const me = { actor: { id: 1 }, tenant: "a" };
    const [waiting, finished] = await opened.runs.list();
    expect(await opened.runs.show(finished.id)).toMatchObject({
      status: "succeeded",
      calls: [{ call: "state.set" }, { call: "scripts.save" }],
    });
    expect(
      await resultOf(opened, "state.get({ key = 'k' }), scripts.run({ name = 'double', args = { n = 2 } })", me),
    ).toEqual([{ big: 2n ** 60n }, 4]);
    await opened.runs.approve(waiting.id);
    expect((await opened.resume(waiting.id, me)).result).toEqual(["sent", "paid"]);
  });

  test("a run that it left waiting on database writes asks once more, and repeats nothing", async () => {
    const fixtures = ["store-v1", "waiting-v1"].map((name) =>
      readFileSync(inProject(`test/fixtures/${name}.sql`), "utf8"),
    );
    const old = await createDatabase(dialect, fixtures.join("\n"));
    const bills = await createDatabase(
      dialect,
      "CREATE TABLE bill (id AUTO, note TEXT); INSERT INTO bill VALUES (1, 'old')",
    );
    const mail = action(() => "sent twice", { kind: "call", approve: false });
    const db = { sql: bills.url, allow: { read: true, write: true }, approve: true, actions: { mail } };
    const opened = await startApp({ store: old.url, sources: { db } });
    const { id } = (await opened.runs.list({ waiting: true })).find(({ script }) => script.includes("db.mail"));
    const approve = async () => (await opened.runs.approve(id)) && opened.resume(id, { actor: { id: 1 } });
    expect((await approve()).error.pending[0].changes).toMatchObject([{ before: { note: "old" } }]);
    expect((await approve()).result).toBe("receipt");
    expect(await bills.rows("SELECT note FROM bill")).toEqual([["receipt"]]);
  });

  test.each([
    ["as it was", "SELECT 1", undefined, [["first!"], ["note of 2"], ["receipt"]]],
    ["changed", "UPDATE bill SET note = 'other'", "conflict", [["other"]]],
  ])(
    "a run that the second release left waiting after an action resumes on data that is %s",
    async (_, change, code, notes) => {
      const fixtures = ["store-v1", "waiting-action-v1"].map((name) =>
        readFileSync(inProject(`test/fixtures/${name}.sql`), "utf8"),
      );
      const old = await createDatabase(dialect, fixtures.join("\n"));
      const bills = await createDatabase(
        dialect,
        `CREATE TABLE bill (id AUTO, note TEXT); CREATE TABLE gated (id AUTO); INSERT INTO bill VALUES (1, 'first'); ${change}`,
      );
      const actions = { book: action(() => "sent twice", { kind: "call" }) };
      const db = {
        sql: bills.url,
        allow: { read: true, write: true },
        resources: { bill: {}, gated: { approve: true } },
        actions,
      };
      const opened = await startApp({ store: old.url, sources: { db } });
      const { id } = (await opened.runs.list({ waiting: true })).find(({ script }) => script.includes("db.book"));
      await opened.runs.approve(id);
      expect((await opened.resume(id, { actor: { id: 1 } })).error?.code).toBe(code);
      expect(await bills.rows("SELECT note FROM bill ORDER BY id")).toEqual(notes);
    },
  );

  test("a store from a newer release is refused untouched", async () => {
    const newer = await createDatabase(
      dialect,
      "CREATE TABLE tidelock_version (version INTEGER); INSERT INTO tidelock_version VALUES (99)",
    );
    const contents = () =>
      dialect === "sqlite"
        ? readFileSync(newer.url)
        : newer.rows("SELECT tablename FROM pg_tables WHERE schemaname = 'public'");
    const before = await contents();
    await expect(createApp({ store: newer.url })).rejects.toThrow("newer Tidelock");
    expect(await contents()).toEqual(before);
  });

  test("a source on the store's database does not show the store", async () => {
    expect(await (await startApp({ sources: { db: { sql: store.url } } })).docs().listCallables()).toEqual([]);
  });
});
