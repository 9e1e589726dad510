import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { propertyRun } from "../support/properties.js";
import { seededChooser } from "../support/random-sql.js";
import { describeEngines } from "../support/suites.js";

const SCHEMA = `
  CREATE TABLE list (id AUTO, owner INTEGER);
  CREATE TABLE item (id AUTO, list_id INTEGER REFERENCES list (id) ON DELETE CASCADE, code TEXT UNIQUE, n INTEGER DEFAULT 7 CHECK (n < 50), seen TIMESTAMP, done BOOLEAN);
  CREATE TABLE node (id AUTO, parent_id INTEGER REFERENCES node (id), n INTEGER);
  INSERT INTO list VALUES (1, 1), (2, 1), (3, 2);
  INSERT INTO item (id, list_id, code, n) VALUES (1, 1, 'a', 1), (2, 1, 'b', 2), (3, 2, 'c', 3), (4, 3, 'd', 4), (5, 2, NULL, 5);
  INSERT INTO node VALUES (1, NULL, 1), (2, 1, 2), (3, 2, 3);`;
const own = (where) => ({ read: [{ where }], write: [{ where }] });
const me = { actor: { id: 1 } };

describeEngines("on %s", (dialect) => {
  async function start(item = {}) {
    const database = await createDatabase(dialect, SCHEMA);
    const resources = {
      list: { allow: own({ owner: "$actor.id" }) },
      item: { allow: own({ list: { owner: "$actor.id" }, n: { ne: 13 } }), ...item },
      node: { allow: { read: true, write: true } },
    };
    return { database, app: await startApp({ sources: { db: { sql: database.url, resources } } }) };
  }

  const { settings, timeout } = propertyRun(250);

  test("a batch gives what a loop of single calls gives", { timeout }, async () => {
    const { app } = await start();
    const { pick, below, chance } = seededChooser(settings.seed);
    const values = {
      list: () => ({ owner: pick(1, 1, 1, 2) }),
      node: () => ({ parent_id: pick(1, 2, 20, null), n: below(5) }),
      item: () => ({
        list_id: pick(1, 2, 1, 2, 1, 2, 3),
        code: chance(0.2) ? pick("a", "b", "x", null) : undefined,
        n: pick(1, 2, 3, 4, undefined, undefined, chance(0.2) ? pick(13, 99) : 5),
        seen: pick("2026-01-02T03:04:05Z", undefined),
        done: pick(true, undefined),
      }),
    };
    const ending = "return { results, db.item.read({}), db.list.read({}), db.node.read({}) }";
    const loop = `local results = {} for i, item in ipairs(args.items) do local result, err = db[args.name][args.action](item)
      if err then return { err.code, "Item " .. i .. ": " .. err.message } end results[i] = result end ${ending}`;
    const batch = `local results, err = db[args.name][args.action .. "_many"](args.items) if err then return { err.code, err.message } end ${ending}`;
    let succeeded = 0;
    for (let run = 0; run < settings.numRuns; run++) {
      const [name, action] = [pick("item", "item", "item", "list", "node"), pick("create", "update", "delete")];
      const items = Array.from({ length: below(4) }, (_, index) => ({
        id: action === "create" ? 20 + index : pick(1, 2, 3, 5, 1 + below(6)),
        ...(action !== "delete" && values[name]()),
      }));
      const options = { ...me, dryRun: true, args: JSON.parse(JSON.stringify({ name, action, items })) };
      const [looped, batched] = [await app.eval(loop, options), await app.eval(batch, options)];
      expect({ result: batched.result, error: batched.error }, JSON.stringify(options.args)).toEqual({
        result: looped.result,
        error: undefined,
      });
      if (looped.result.length === 2) continue;
      expect(batched.writes).toEqual(looped.writes);
      succeeded++;
    }
    expect(succeeded).toBeGreaterThan(settings.numRuns / 4);
  });

  test("thousands of rows are one call, in order, all or nothing", async () => {
    const { app, database } = await start();
    const script = `local items = {} for i = 1, 5000 do items[i] = { list_id = 1, code = "c" .. i } end
      items[4321].n = args.n
      local made, err = db.item.create_many(items)
      if err then return err.message end
      for i, item in ipairs(made) do assert(item.code == "c" .. i) items[i] = { id = item.id, n = i % 10 } end
      return assert(db.item.update_many(items))[4999].n`;
    expect(await resultOf(app, script, { ...me, args: { n: 99 } })).toMatch(/^Item 4321: /);
    expect(await database.rows("SELECT count(*) FROM item")).toEqual([[5]]);
    const answer = await app.eval(script, { ...me, args: {} });
    expect(answer).toMatchObject({
      result: 9,
      writes: [
        { call: "db.item.create", count: 5000 },
        { call: "db.item.update", count: 5000 },
      ],
    });
  });

  test("a batch obeys the single call's `approve` and `only`", async () => {
    const { app, database } = await start({ approve: ["delete"] });
    const script = "return #assert(db.item.delete_many({ { id = 1 }, { id = 2 } }))";
    expect((await errorOf(app, script, { ...me, only: ["db.item.delete_many", "db.item.read"] })).code).toBe(
      "unknown_callable",
    );
    const { pending, code } = await errorOf(app, script, { ...me, only: ["db.item.delete"] });
    expect([code, ...pending.map(({ call, input }) => [call, input.id])]).toEqual([
      "approval_required",
      ["db.item.delete", 1],
      ["db.item.delete", 2],
    ]);
    expect(await database.rows("SELECT count(*) FROM item")).toEqual([[5]]);
    expect((await errorOf(app, "assert(db.item.create_many({ code = 'x' }))", me)).message).toContain("takes a list");
  });
});
