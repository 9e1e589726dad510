import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { describeEngines } from "../support/suites.js";
import { ADMIN, ANN, createTracker, RESOURCES } from "../support/tracker.js";

describeEngines("%s", async (dialect) => {
  const { url } = await createTracker(dialect);
  const withResources = (resources) => ({ sources: { db: { sql: url, resources } } });
  const app = await startApp(withResources(RESOURCES));
  const asAnn = { ...ANN, dryRun: true };
  const taskIds = "db.task.read({ operation = { 'list', 'id' } })";

  test("each caller reads their own rows", async () => {
    expect(await resultOf(app, taskIds, ANN)).toEqual([1, 3, 5]);
    expect(await resultOf(app, taskIds, { ...ANN, actor: { id: "1" } })).toEqual([1, 3, 5]);
    expect(await resultOf(app, taskIds, ADMIN)).toEqual([1, 2, 3, 5]);
    expect(await resultOf(app, taskIds, { ...ADMIN, tenant: "b" })).toEqual([4]);
    expect((await errorOf(app, taskIds, { actor: ADMIN.actor })).code).toBe("forbidden");
  });

  test.each([
    ["an aggregate", "db.member.read({ operation = { 'sum', 'salary' } })", 100],
    ["a list", "db.member.read({ operation = { 'list', 'salary' } })", [100, null]],
    ["a filter", "db.member.read({ filter = { salary = { gt = 150 } } })", []],
    [
      "a sort",
      "db.member.read({ sort = 'salary', operation = { 'first', 'id' } }), db.member.read({ sort = '--salary', operation = { 'first', 'id' } })",
      [1, 1],
    ],
    ["a group", "db.member.read({ group_by = 'salary' })", [{ salary: 100 }, {}]],
    [
      "a count through a relationship",
      "db.member.read({ filter = { tasks = { title = 'Theirs' } }, operation = 'count' })",
      0,
    ],
    [
      "exists through two",
      "db.project.read({ filter = { tasks = { owner = { name = 'Bo' } } }, operation = 'exists' })",
      false,
    ],
    [
      "nested fields",
      "db.member.read({ fields = { 'salary', { tasks = { 'id' } }, { projects = { 'id' } } }, offset = 1 })",
      [{ tasks: [], projects: [] }],
    ],
    ["a write's result", "db.member.update({ id = 1, name = 'An' })", { id: 1, org: "a", name: "An", salary: 100 }],
  ])("the script %s shows nothing hidden", async (_, script, expected) => {
    expect(await resultOf(app, script, asAnn)).toEqual(expected);
  });

  test.each([
    "filter = { FIELD = 'p1' }",
    "sort = 'FIELD'",
    "fields = { 'FIELD' }",
    "group_by = 'FIELD'",
    "operation = { 'list', 'FIELD' }",
  ])("a hidden field looks like a missing one in %s", async (input) => {
    const errorFor = async (field) =>
      JSON.stringify(await errorOf(app, `db.member.read({ ${input.replace("FIELD", field)} })`, ADMIN)).replaceAll(
        field,
        "X",
      );
    expect(await errorFor("password")).toBe(await errorFor("passwork"));
  });

  test("docs, search and suggestions follow the caller's rights", async () => {
    expect(await app.docs(ADMIN).full()).not.toContain("password");
    expect(await app.docs(ADMIN).search("password")).toEqual([]);
    const stranger = app.docs({ tenant: "a" });
    expect((await stranger.listCallables()).map(({ path }) => path)).toEqual([
      "db.member.get",
      "db.member.read",
      "db.select",
    ]);
    expect(await stranger.page("db.member")).not.toMatch(/task|salary/);
    await expect(stranger.page("db.tasks")).rejects.toThrow(/^(?!.*`db\.task`)/);
    expect((await app.docs({ ...ADMIN, readOnly: true }).listCallables()).map(({ kind }) => kind)).not.toContain(
      "update",
    );
  });

  test("`only` also closes relationships", async () => {
    expect(
      (await errorOf(app, "db.member.read({ fields = { 'tasks' } })", { ...ADMIN, only: ["db.member.*"] })).code,
    ).toBe("unknown_field");
  });

  test("a cursor carries nothing hidden, and a forged one shows nothing", async () => {
    const page = (after) =>
      `db.member.read({ sort = '-salary', fields = { 'id', 'salary' }, page = { limit = 1, after = ${after} } })`;
    const [stamp, ...values] = JSON.parse(Buffer.from((await resultOf(app, page("nil"), ANN)).next, "base64url"));
    expect(values.map(String)).toEqual(["null", "2"]);
    const forged = (...content) => ({
      ...ANN,
      args: { cursor: Buffer.from(JSON.stringify([stamp, ...content])).toString("base64url") },
    });
    for (const guess of [150, 250])
      expect((await resultOf(app, page("args.cursor"), forged(guess, 0))).results).toEqual([{ id: 1, salary: 100 }]);
    expect((await errorOf(app, page("args.cursor"), forged({ gt: 1 }, 0))).code).toBe("invalid_input");
  });

  test.each([
    ["db.task.get({ id = 2 })", "not_found"],
    ["db.task.update({ id = 2, title = 'x' })", "not_found"],
    ["db.task.delete({ id = 4 })", "not_found"],
    ["db.member.update({ id = 2, name = 'x' })", "forbidden"],
    ["db.task.delete({ id = { gt = 0 } })", "invalid_input"],
    ["db.task.delete({})", "required"],
    ["db.task.update({ filter = { id = 1 }, title = 'x' })", "unknown_field"],
    ["db.task.update({ id = 1, org = 'b' })", "forbidden"],
    ["db.task.create({ title = 'x', org = 'b' })", "forbidden"],
    ["db.task.create({ title = 'x', owner_id = 2 })", "forbidden"],
    ["db.task.update({ id = 1, owner_id = 2 })", "forbidden"],
    ["db.task.update({ id = 1, input = { id = 9 } })", "invalid_input"],
    ["db.project.create({ name = 'x', lead_id = 2 })", "forbidden"],
    ["db.member.update({ id = 1, salary = 999 })", "forbidden"],
    ["db.member.update({ id = 1, password = 'x' })", "unknown_field"],
    ["db.project.delete({ id = 1 })", "forbidden"],
  ])("the script %s is refused as %s", async (script, code) => {
    expect((await errorOf(app, script, asAnn)).code).toBe(code);
  });

  test("another tenant's parent, a hidden one and a missing one look alike", async () => {
    const errors = await Promise.all(
      [3, 4, 99].map((id) => errorOf(app, `db.task.update({ id = 1, project_id = ${id} })`, asAnn)),
    );
    expect(errors[0]).toMatchObject({ code: "invalid_input", errors: [{ fields: ["project_id"] }] });
    expect(errors).toEqual([errors[0], errors[0], errors[0]]);
  });

  test("a cascade that the rules allow shows in writes", async () => {
    expect((await app.eval("db.project.delete({ id = 2 })", asAnn)).writes).toEqual([
      { call: "db.project.delete", count: 1, status: "rolled_back" },
      { call: "db.task.delete", count: 2, status: "rolled_back" },
    ]);
    const withoutTasks = await startApp(withResources({ project: RESOURCES.project }));
    expect(await errorOf(withoutTasks, "db.project.delete({ id = 2 })", asAnn)).toMatchObject({
      code: "forbidden",
      message: expect.not.stringContaining("task"),
    });
  });

  test.each([
    [[{ where: { project: { lead: { name: "$actor.name" } } } }], { name: "Cy" }, [4]],
    [[{ where: { id: { in: "$actor.ids" } } }], { ids: [2, "3"] }, [2, 3]],
    [[{ when: { roles: "x", level: { gte: 2 } }, where: { points: 1 } }], { roles: ["x"], level: 3 }, [1]],
    [({ actor }) => ({ where: { points: { gt: actor.least } } }), { least: 4 }, [5]],
    [[{ where: { not: { owner_id: "$actor.id" } } }], {}, undefined],
    [[{ where: { parent_id: "$actor.id" } }], { id: null }, undefined],
    [[{ where: { owner_id: "$actor.id" } }], { id: { gt: 0 } }, undefined],
    [[{ where: { owner_id: "$actor.id" } }], { id: "1 OR 1=1" }, undefined],
    [[{ when: { role: { ne: "guest" } } }], {}, undefined],
    [[{ when: { not: { role: "guest" } } }], {}, undefined],
    [({ actor }) => ({ where: { owner_id: actor.id } }), {}, undefined],
    [({ actor }) => actor.missing.deeper, {}, undefined],
    [() => Promise.resolve(true), {}, undefined],
  ])("the rule %j for %j gives %j", async (read, actor, expected) => {
    const ruled = await createApp({ ...withResources({ task: { allow: { read } } }), log: "silent" });
    const { result, error } = await ruled.eval(taskIds, { actor }).finally(() => ruled.close());
    expect({ result, class: error?.class }).toEqual({ result: expected, class: expected ? undefined : "script" });
  });

  test.each([
    [{ task: { allow: { read: [{ where: { ownr_id: "$actor.id" } }] } } }, /allow\.read.*Did you mean `owner_id`/],
    [{ task: { allow: { read: [{ where: { title: "$user.name" } }] } } }, /is no reference/],
    [{ task: { fields: { titel: "hidden" } } }, /Did you mean `title`/],
    [{ task: { tenant: "tenant" } }, /resources\.task\.tenant/],
    [{ tasc: {} }, /Did you mean `task`/],
  ])("the resources %j stop the start", async (resources, message) => {
    await expect(createApp(withResources(resources))).rejects.toThrow(message);
  });
});
