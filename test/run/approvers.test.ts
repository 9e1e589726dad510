import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { Webhook } from "standardwebhooks";
import { beforeAll, beforeEach, describe, expect, test } from "vitest";
import { action, atEnd, errorOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { BIN, run as runProgram } from "../support/processes.js";
import { describeEngines, storeEngineFor } from "../support/suites.js";

const person = (id, role, tenant = "a") => ({ actor: { id, role }, tenant });
const [ann, max, cy, eve] = [
  person("ann", "manager"),
  person("max", "manager"),
  person("cy", "clerk"),
  person("eve", "manager", "b"),
];
const approvers = [{ when: { role: "manager" } }];
const pay = { t: { actions: { pay: action(() => "paid", { kind: "call", approve: true }) } } };

describeEngines("`approve` as a rule, on %s", (engine) => {
  let app, database;
  beforeAll(async () => {
    database = await createDatabase(
      engine,
      `CREATE TABLE customer (id AUTO, vip INTEGER);
       CREATE TABLE orders (id AUTO, customer_id INTEGER, total INTEGER, note TEXT, FOREIGN KEY (customer_id) REFERENCES customer (id) ON DELETE CASCADE)`,
    );
    const large = { where: { total: { gt: 100 } } };
    const approve = {
      write: [large],
      update: [large, { when: { role: "trainee" } }, { where: { customer: { vip: 1 } } }],
    };
    app = await startApp({
      sources: {
        db: { sql: database.url, allow: { read: true, write: true }, resources: { customer: {}, orders: { approve } } },
      },
    });
  });
  beforeEach(() =>
    database.run(`DELETE FROM orders; DELETE FROM customer; INSERT INTO customer VALUES (1, 0), (2, 0), (3, 1), (4, NULL);
      INSERT INTO orders VALUES (1, 1, 50, NULL), (2, 2, 500, NULL), (3, 2, NULL, NULL), (4, 3, 5, NULL), (5, 4, 5, NULL), (6, NULL, 5, NULL)`),
  );

  test.each([
    ["a small order", "db.orders.update({ id = 1, note = 'x' })", 0],
    ["a large order", "db.orders.update({ id = 2, note = 'x' })", 1],
    ["a move into the condition", "db.orders.update({ id = 1, total = 101 })", 1],
    ["a move out of the condition", "db.orders.update({ id = 2, total = 1 })", 1],
    ["a null, for which the condition is unknown", "db.orders.update({ id = 3, note = 'x' })", 1],
    ["a related record that matches", "db.orders.update({ id = 4, note = 'x' })", 1],
    ["a null in a related record", "db.orders.update({ id = 5, note = 'x' })", 1],
    ["no related record", "db.orders.update({ id = 6, note = 'x' })", 1],
    ["a small create", "db.orders.create({ id = 9, customer_id = 1, total = 1 })", 0],
    ["a large create", "db.orders.create({ id = 9, customer_id = 1, total = 999 })", 1],
    ["a batch", "db.orders.update_many({ { id = 1, note = 'x' }, { id = 2, note = 'x' } })", 1],
    [
      "a batch of creates",
      "db.orders.create_many({ { id = 8, total = 1 }, { id = 9, total = 999 }, { id = 10, total = 999 } })",
      2,
    ],
    ["a cascade into small orders", "db.customer.delete({ id = 1 })", 0],
    ["a cascade into a large order", "db.customer.delete({ id = 2 })", 1],
  ])("%s: %s asks about %i writes", async (_, call, count) => {
    const { error } = await app.eval(`assert(${call})`, cy);
    expect({ code: error?.code, asked: error?.pending.length ?? 0 }).toEqual({
      code: count ? "approval_required" : undefined,
      asked: count,
    });
    if (!error) return;
    await app.runs.approve(error.run);
    expect((await app.resume(error.run, cy)).error).toBeUndefined();
  });

  test("an entry matches a caller that it names, and one who lacks its attribute", async () => {
    for (const actor of [{ id: 1, role: "trainee" }, { id: 1 }])
      expect((await errorOf(app, "assert(db.orders.update({ id = 1, note = 'x' }))", { actor })).code).toBe(
        "approval_required",
      );
  });

  test("a decision holds only for its question, and every decision stays in the log", async () => {
    const store = (await createDatabase(storeEngineFor(engine))).url;
    const config = {
      store,
      runs: { approvers },
      sources: { db: { sql: database.url, allow: { read: true, write: true }, approve: true } },
    };
    const own = await startApp(config);
    const { run } = await errorOf(
      own,
      "for _, row in ipairs(db.orders.read({ filter = { total = 50 } })) do assert(db.orders.delete({ id = row.id })) end",
      ann,
    );
    const { question: first } = await own.runs.show(run);
    await own.runs.approve(run, { question: first, by: max, reason: "One is fine" });
    await database.run("UPDATE orders SET total = 50");
    expect((await own.resume(run, ann)).error.pending).toHaveLength(6);
    await expect(own.runs.approve(run, { question: first, by: max })).rejects.toMatchObject({ code: "conflict" });
    const { question: second } = await own.runs.approve(run);
    await own.resume(run, ann);
    const decisions = [
      {
        question: first,
        decision: "approved",
        by: "max",
        reason: "One is fine",
        at: expect.stringMatching(/^\d{4}-.*Z$/),
        via: "library",
      },
      { question: second, decision: "approved", at: expect.any(String), via: "library" },
    ];
    const later = await startApp(config);
    expect(await later.runs.list()).toMatchObject([{ status: "succeeded", decisions }]);
    expect((await later.runs.show(run)).decisions).toEqual(decisions);
  });
});

test("an `approve` rule that names no field stops the start", async () => {
  const { url } = await createDatabase("sqlite", "CREATE TABLE t (id AUTO)");
  await expect(
    startApp({ sources: { db: { sql: url, approve: { update: [{ where: { totl: 1 } }] } } } }),
  ).rejects.toThrow("approve.update");
});

test.each([
  ["a promise", () => Promise.resolve(false), "approval_required"],
  ["a number", () => 1, "approval_required"],
  ["false", () => false, undefined],
])("an `approve` rule that returns %s gives the code %s", async (_, rule, code) => {
  const { url } = await createDatabase("sqlite", "CREATE TABLE t (id AUTO)");
  const app = await startApp({
    sources: { db: { sql: url, allow: { read: true, write: true }, approve: { create: rule } } },
  });
  expect((await app.eval("assert(db.t.create({ id = 1 }))")).error?.code).toBe(code);
});

describe.each(["in memory", "in a store"])("deciding %s", (where) => {
  const start = (runs) =>
    startApp({ sources: pay, runs, store: where === "in a store" ? `${tempFolder()}/store.db` : undefined });
  const outcomesOf = async (app, people) => {
    const outcomes = {};
    for (const [name, by] of Object.entries(people)) {
      const { run } = await errorOf(app, "assert(t.pay({}))", ann);
      outcomes[name] = await app.runs.approve(run, { by }).then(
        ({ status }) => status,
        ({ code }) => code,
      );
    }
    return outcomes;
  };

  test("with `approvers`, only another matching actor of the tenant decides", async () => {
    const nameless = { actor: { role: "manager" }, tenant: "a" };
    expect(await outcomesOf(await start({ approvers }), { ann, max, cy, eve, nameless, nobody: undefined })).toEqual({
      ann: "forbidden",
      max: "approved",
      cy: "not_found",
      eve: "not_found",
      nameless: "not_found",
      nobody: "not_found",
    });
  });

  test("only the operator decides for an actor who has no id", async () => {
    const app = await start({ approvers });
    const { run } = await errorOf(app, "assert(t.pay({}))", { actor: { sub: "max" }, tenant: "a" });
    await expect(app.runs.approve(run, { by: max })).rejects.toMatchObject({ code: "not_found" });
    expect((await app.runs.approve(run)).status).toBe("approved");
  });

  test("without `approvers`, only the requester decides", async () => {
    expect(await outcomesOf(await start(), { ann, max })).toEqual({ ann: "approved", max: "not_found" });
  });

  test("`list` is narrowed by tenant and by approver", async () => {
    const app = await start({ approvers });
    for (const caller of [ann, cy, eve]) await errorOf(app, "assert(t.pay({}))", caller);
    const actorsIn = async (options) => (await app.runs.list(options)).map(({ actor }) => actor).sort();
    expect({
      tenant: await actorsIn({ tenant: "a" }),
      waiting: await actorsIn({ tenant: "b", waiting: true }),
      manager: await actorsIn({ approver: ann }),
      clerk: await actorsIn({ approver: cy }),
    }).toEqual({ tenant: ["ann", "cy"], waiting: ["eve"], manager: ["cy"], clerk: [] });
  });
});

test("the command decides one question, with a reason", async () => {
  const cwd = tempFolder({ "tidelock.yaml": "store: store.db" });
  const app = await startApp({ sources: pay, store: `${cwd}/store.db` });
  const { run } = await errorOf(app, "assert(t.pay({}))", ann);
  const approve = (...flags) => runProgram(process.execPath, [BIN, "runs", "approve", run, ...flags], { cwd });
  expect((await approve("--question", "other")).stderr).toContain("has asked a new question");
  const { stdout } = await approve("--question", (await app.runs.show(run)).question, "--reason", "Checked");
  expect(stdout).toContain("Approved by the operator, on the command line: Checked");
});

describe("notify", () => {
  const secret = `whsec_${Buffer.from("a secret for the webhook").toString("base64")}`;
  async function startReceiver(statuses) {
    const received = [];
    const server = createServer(async (request, response) => {
      received.push({ headers: request.headers, body: await text(request) });
      if (statuses.length) response.writeHead(statuses.shift()).end();
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    atEnd(() => server.close().closeAllConnections());
    return { url: `http://127.0.0.1:${server.address().port}`, received };
  }

  test("the webhook is signed, holds no input, and is sent again after a failure", async () => {
    const { url, received } = await startReceiver([500, 204]);
    const app = await startApp({
      sources: pay,
      runs: { notify: { url, secret }, approvalUrl: "https://app.example/runs/{run}" },
    });
    const error = await errorOf(app, "assert(t.pay({ card = 'private' }))", ann);
    await expect.poll(() => received.length, { timeout: 10_000 }).toBe(2);
    const [first, second] = received;
    expect(new Webhook(secret).verify(second.body, second.headers)).toMatchObject({
      type: "run.waiting",
      data: {
        run: error.run,
        tenant: "a",
        requester: "ann",
        url: `https://app.example/runs/${error.run}`,
        writes: [{ call: "t.pay", count: 1 }],
      },
    });
    expect(second.body).not.toContain("private");
    expect(first.headers["webhook-id"]).toBe(second.headers["webhook-id"]);
  });

  test("a receiver that never answers, or a function that throws, does not hold up or fail a run", async () => {
    const told = [];
    const throwing = (run) => {
      told.push(run.id);
      throw new Error("down");
    };
    for (const notify of [{ url: (await startReceiver([])).url, secret }, throwing]) {
      const app = await startApp({ sources: pay, runs: { notify }, limits: { timeoutMs: 2000 } });
      const { run } = await errorOf(app, "return assert(t.pay({}))");
      await app.runs.approve(run);
      expect((await app.resume(run)).result).toBe("paid");
      if (notify === throwing) await expect.poll(() => told[0]).toBe(run);
    }
  });
});
