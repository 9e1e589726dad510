import { beforeAll, expect, test } from "vitest";
import { specFile } from "../support/apis.js";
import { CLERK, startShop, typed } from "../support/console.js";
import { createDatabase } from "../support/databases.js";
import { tidelock } from "../support/processes.js";
import { describeEngines } from "../support/suites.js";

describeEngines("on %s", (dialect) => {
  let shop;
  beforeAll(async () => {
    shop = await startShop(dialect);
  });
  const clerk = { preset: 0 };

  test("access says what each caller may do and see, and by which rule", async () => {
    const callers = [
      clerk,
      typed({ id: 2, item: 3 }),
      typed({ role: "admin" }),
      typed({ role: "guest" }),
      typed({ id: 1 }, ""),
    ];
    const { rows, lacks } = await shop.ask("access", { callers, filter: "ITEM", page: 0 });
    const [{ cells }] = rows;
    const allowed = cells.map(({ actions }) =>
      actions
        .filter((each) => each.isAllowed)
        .map(({ name }) => name)
        .join(),
    );
    expect(allowed).toEqual(["read,get,update", "read,get,update", "read,get,update", "", ""]);
    expect(cells.map(({ fields }) => fields[0]?.state)).toEqual(["hidden", "masked", undefined, "hidden", "hidden"]);
    expect(cells[0].actions[0].clauses).toEqual([
      { text: "when: { role: admin }", grants: "none" },
      { text: "where: { owner_id: $actor.id }", grants: "some" },
    ]);
    expect(cells[2].actions[0].clauses.map(({ grants }) => grants)).toEqual(["all", "none"]);
    expect(cells[4].remarks[0]).toContain("tenant");
    expect(lacks[4]).toContain("$tenant");
    const counts = await Promise.all(
      callers.slice(0, 4).map((caller) => shop.ask("count", { caller, path: "shop.item" })),
    );
    expect(counts).toEqual([{ count: 2 }, { count: 1 }, { count: 3 }, { fault: expect.any(String) }]);
    expect((await shop.ask("runs")).runs).toEqual([]);
  });

  test("a script is a dry run unless told otherwise, and the log says where it came from", async () => {
    const script = 'assert(state.set({ key = "k", value = 1 }))';
    expect((await shop.ask("eval", { caller: clerk, script })).answer.writes[0].status).toBe("rolled_back");
    const { answer, calls } = await shop.ask("eval", { caller: clerk, script, dryRun: false });
    expect(answer.writes[0].status).toBe("committed");
    expect(calls).toEqual([{ call: "state.set", decision: "allowed", durationMs: expect.any(Number) }]);
    const [latest] = await shop.app.runs.list();
    expect((await tidelock(["runs", "show", latest.id, "--config", shop.file])).stdout).toContain(
      "1@a, from the console",
    );
  });

  test("a decision counts only for the question that was shown", async () => {
    const { run: id } = (await shop.app.eval('assert(shop.item.update({ id = 2, name = "Quill" }))', CLERK)).error;
    const first = await shop.ask("question", { id });
    expect(first.tables).toMatchObject([
      {
        columns: ["id", "name"],
        rows: [{ cells: [{ after: "2" }, { before: '"Pen"', after: '"Quill"', isGenerated: false }] }],
      },
    ]);
    await shop.ask("decide", { id, round: first.round, decision: "approved" });
    await shop.database.run("UPDATE item SET name = 'Biro' WHERE id = 2");
    expect((await shop.app.resume(id, CLERK)).error.code).toBe("approval_required");
    for (const decision of ["approved", "declined"])
      await expect(shop.ask("decide", { id, round: first.round, decision })).rejects.toThrow("a new question");
    await expect(shop.ask("decide", { id, decision: "approved" })).rejects.toThrow("round: is required");
    await shop.ask("decide", { id, round: (await shop.ask("question", { id })).round, decision: "declined" });
    expect((await shop.app.resume(id, CLERK)).error.code).toBe("approval_declined");
  });

  test("the log is searched by caller and outcome, and its pages skip no run", async () => {
    const busy = { actor: { id: 'b"usy' }, tenant: 5 };
    for (const script of ["error('no')", "return 1", "return 2"])
      await Promise.all(Array.from({ length: 40 }, () => shop.app.eval(script, busy)));
    const caller = { actor: 'b"usy', tenant: "5" };
    expect(await shop.ask("runCallers")).toContainEqual(caller);
    const first = await shop.ask("runs", { caller, status: "succeeded" });
    const { id, startedAt } = first.runs.at(-1);
    const second = await shop.ask("runs", {
      caller,
      status: "succeeded",
      after: { id, startedAt: Date.parse(startedAt) },
    });
    expect(first.hasMore).toBe(true);
    expect(second.hasMore).toBe(false);
    expect([...first.runs, ...second.runs]).toHaveLength(80);
    expect(new Set([...first.runs, ...second.runs].map((run) => run.id)).size).toBe(80);
    expect((await shop.ask("runs", { status: "declined" })).runs).toMatchObject([{ actor: "1" }]);
    expect((await shop.ask("runs", { status: "waiting" })).runs).toEqual([]);
  });

  test("an action that could only fail is not shown as allowed", async () => {
    const { url } = await createDatabase(
      dialect,
      `CREATE TABLE stamped (id AUTO, owner INTEGER, n INTEGER); CREATE TABLE sealed (id AUTO, code TEXT NOT NULL);
       CREATE TABLE vault (id AUTO, n INTEGER); CREATE TABLE linked (id AUTO, vault_id INTEGER NOT NULL REFERENCES vault (id))`,
    );
    const resources = {
      stamped: { set: { owner: "$actor.id" } },
      sealed: { fields: { code: { write: false } } },
      vault: { allow: {} },
      linked: {},
    };
    const openapi = specFile({ openapi: "3.0.3", paths: { "/me": { get: { operationId: "get" } } } });
    const sources = {
      odd: { sql: url, allow: { read: true, write: true }, resources },
      odd_api: { openapi, baseUrl: "http://127.0.0.1:1", headers: { key: "$context.key" }, allow: { read: true } },
    };
    const { ask } = await startShop("sqlite", { sources });
    const { rows } = await ask("access", { callers: [typed({})], filter: "odd", page: 0 });
    const denied = rows.map(({ path, cells }) => [
      path,
      cells[0].actions.flatMap((each) => (each.isAllowed ? [] : each.name)).join(),
    ]);
    expect(Object.fromEntries(denied)).toMatchObject({
      "odd.stamped": "create",
      "odd.sealed": "create,update",
      "odd.linked": "create",
      "odd_api.me.get": "read",
    });
  });

  test.each([
    [{ actor: "{id: 1}", tenant: "", context: "" }, "The actor is not valid JSON"],
    [{ actor: "[1]", tenant: "", context: "" }, "The actor must be a JSON object"],
    [{ token: "a.b.c" }, "token"],
    [{ token: "two\nlines" }, "That is no token"],
    [{ preset: 9 }, "no such caller"],
  ])("the caller %j is refused", (caller, message) =>
    expect(shop.ask("identify", { caller })).rejects.toThrow(message),
  );
});
