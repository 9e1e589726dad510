import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { beforeEach, expect, test } from "vitest";
import { action, errorOf, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient, recordingServer, tidelock } from "../support/processes.js";
import { describeOn, ENGINES, storeEngineFor } from "../support/suites.js";

const SCHEMA = `
  CREATE TABLE bill (id AUTO, amount INTEGER);
  CREATE TABLE line (id AUTO, bill_id INTEGER REFERENCES bill ON DELETE CASCADE, note TEXT);
  CREATE TABLE setting (id AUTO, n INTEGER);`;
const post = (operationId) => ({
  post: { operationId, tags: ["x"], requestBody: { content: { "application/json": {} } } },
});
const SPEC = {
  openapi: "3.1.0",
  paths: { "/notify": post("notify"), "/pay": post("pay"), "/dump": { get: { operationId: "dump", tags: ["x"] } } },
};
const ANN = { actor: { id: 1, role: "clerk", secret_claim: "claim-s3cret" }, context: { token: "context-s3cret" } };

describeOn(...ENGINES, "memory")("on %s", async (kind) => {
  const database = await createDatabase(kind === "memory" ? "sqlite" : kind, SCHEMA);
  const store = kind === "memory" ? undefined : await createDatabase(storeEngineFor(kind));
  let onRequest;
  const api = await recordingServer((request) => onRequest?.(request) ?? { receipt: api.requests.length });
  const folder = tempFolder({ "spec.json": JSON.stringify(SPEC) });
  const allow = { read: true, write: [{ when: { role: "clerk" } }] };
  const stored = {
    store: store?.url,
    sources: {
      db: { sql: database.url, allow, resources: { bill: {}, setting: {}, line: { approve: true } } },
      api: {
        openapi: join(folder, "spec.json"),
        baseUrl: api.url,
        allow,
        approve: ["x.pay", "x.dump"],
        headers: { authorization: "$context.token" },
      },
    },
  };
  let actionRuns = 0;
  const actions = {
    book: action((input, { call }) => ++actionRuns && call(input.path, input.input), { kind: "call" }),
  };
  const config = { ...stored, sources: { ...stored.sources, t: { actions } } };
  const app = await startApp(config);
  const flags = ["--config", join(tempFolder({ "c.json": JSON.stringify(stored) }), "c.json")];
  const lines = async () => (await database.rows("SELECT note FROM line ORDER BY id")).flat();
  const sent = () => api.requests.map(({ url, body }) => `${url} ${body}`);
  const ask = async (script, on = app) => {
    const error = await errorOf(on, script, ANN);
    expect(error.code, error.message).toBe("approval_required");
    return error;
  };
  const approveAndResume = async ({ run }, on = app) => {
    await on.runs.approve(run);
    return on.resume(run, ANN);
  };

  beforeEach(async () => {
    await database.run("DELETE FROM line; DELETE FROM bill; DELETE FROM setting; INSERT INTO setting VALUES (1, 10)");
    api.requests.length = 0;
    onRequest = undefined;
  });

  test("three gated writes in a loop cost one question, which pcall cannot dodge", async () => {
    const question = await ask("for i = 1, 3 do pcall(db.line.create, { note = 'n' .. i }) end return 'done'");
    expect(question.pending).toMatchObject(
      [1, 2, 3].map((n) => ({ call: "db.line.create", input: { note: `n${n}` } })),
    );
    expect((await app.resume(question.run, ANN)).error.code).toBe("approval_required");
    expect(await lines()).toEqual([]);
    expect(await approveAndResume(question)).toEqual({
      result: "done",
      writes: [{ call: "db.line.create", count: 3, status: "committed" }],
    });
    expect(await lines()).toEqual(["n1", "n2", "n3"]);
  });

  test("a GET that `approve` names is not sent unasked", async () => {
    const question = await ask("api.x.dump()");
    expect(sent()).toEqual([]);
    expect(await approveAndResume(question)).toEqual({ result: { receipt: 1 } });
    expect(sent()).toEqual(["/dump "]);
  });

  test("a declined run changes nothing", async () => {
    const { run, pending } = await ask(
      "db.bill.create({}) db.line.create({ note = 'a' }) pcall(api.x.notify, { body = 1 })",
    );
    await app.runs.decline(run);
    expect((await app.resume(run, ANN)).error.code).toBe("approval_declined");
    await expect(app.runs.approve(run)).rejects.toThrow("declined");
    expect(pending.length).toBe(1);
    expect(await lines()).toEqual([]);
    expect(await database.rows("SELECT * FROM bill")).toEqual([]);
    expect(sent()).toEqual([]);
  });

  test("an approval is used once, by its caller, with the rights that they then have", async () => {
    const { run } = await ask("api.x.pay({ body = 1 })");
    await app.runs.approve(run);
    expect((await app.resume(run, { ...ANN, actor: { id: 2, role: "clerk" } })).error.code).toBe("not_found");
    const replica = store ? await startApp(config) : app;
    const answers = await Promise.all([app, replica, app].map((each) => each.resume(run, ANN)));
    expect(answers.map(({ error }) => error?.code).sort()).toEqual(["conflict", "conflict", undefined]);
    const second = await ask("api.x.pay({ body = 2 })");
    await app.runs.approve(second.run);
    expect((await app.resume(second.run, { ...ANN, actor: { id: 1 } })).error.message).toContain(
      "Unknown callable `api.x.pay`",
    );
    expect(sent()).toEqual(["/pay 1"]);
  });

  test("time, random numbers and the order of pairs and parallel repeat", async () => {
    const question = await ask(`
      local keys = "" for key in pairs({ a = 1, b = 1, [{}] = 1, [{}] = 1 }) do keys = keys .. tostring(key) end
      local receipts = parallel({ 1, 2, 3 }, function(n) return api.x.notify({ body = { n, now(), os.clock(), math.random(1 << 40), keys } }) end)
      return assert(db.line.create({ note = json.encode(receipts) .. now() })).note`);
    await sleep(1100);
    expect((await approveAndResume(question)).result).toBe(question.pending[0].input.note);
    expect(sent().length).toBe(3);
  });

  test("a key that is generated anew asks no second question", async () => {
    const question = await ask(
      "local id = db.bill.create({}).id assert(db.line.create({ bill_id = id })) assert(api.x.pay({ body = { bill = id } })) return id",
    );
    await resultOf(app, "db.bill.create({ amount = 5 })", ANN);
    const { result } = await approveAndResume(question);
    expect(sent()).toEqual([`/pay {"bill":${result}}`]);
    expect(await database.rows("SELECT bill_id, amount FROM line JOIN bill ON bill.id = bill_id")).toEqual([
      [result, null],
    ]);
  });

  test.each([
    ["another resource's key", "db.line.update({ id = id, note = 'x' })"],
    ["an amount", "api.x.pay({ body = { amount = id } })"],
  ])("a key that is generated anew asks again where it stands for %s", async (_, gated) => {
    const next = (await resultOf(app, "db.bill.create({}).id", ANN)) + 1;
    await database.run(`INSERT INTO line (id) VALUES (${next}), (${next + 1})`);
    const question = await ask(`local id = db.bill.create({}).id assert(${gated})`);
    await resultOf(app, `db.bill.create({ id = ${next} })`, ANN);
    expect((await approveAndResume(question)).error.code).toBe("approval_required");
    expect(sent()).toEqual([]);
    expect(await lines()).toEqual([null, null]);
  });

  test("an outside system never holds the wrong key", async () => {
    const question = await ask(
      "local id = db.bill.create({}).id api.x.notify({ body = id }) assert(db.line.create({ bill_id = id })) return id",
    );
    await resultOf(app, "db.bill.create({ amount = 5 })", ANN);
    const { result, error } = await approveAndResume(question);
    // A server never hands a key out twice, so the row gets it again. SQLite has given it away.
    if (kind !== "sqlite" && kind !== "memory") expect(sent()).toEqual([`/notify ${result}`]);
    else {
      expect(error.code).toBe("conflict");
      expect(sent().length).toBe(1);
      expect(await lines()).toEqual([]);
    }
  });

  test("a gated call that now differs asks again; a journalled one fails the run", async () => {
    const gated = await ask("db.line.create({ note = db.setting.get({ id = 1 }).n })");
    const journalled = await ask("pcall(api.x.notify, { body = db.setting.get({ id = 1 }).n }) db.line.create({})");
    await database.run("UPDATE setting SET n = 11");
    const again = (await approveAndResume(gated)).error;
    expect(again).toMatchObject({ code: "approval_required", pending: [{ input: { note: 11 } }] });
    expect(await approveAndResume(journalled)).toMatchObject({
      error: { code: "conflict" },
      writes: [{ call: "api.x.notify", count: 1, status: "committed" }],
    });
    await approveAndResume(again);
    expect(await lines()).toEqual(["11"]);
    expect(sent()).toEqual(["/notify 10"]);
  });

  test("a cascade into a gated resource asks, and an undone write does not", async () => {
    await database.run("INSERT INTO bill VALUES (1, 1); INSERT INTO line VALUES (1, 1, 'a'), (2, 1, 'b')");
    expect((await ask("db.bill.delete({ id = 1 })")).pending).toMatchObject([
      { call: "db.line.delete", input: { id: 1 }, rows: 2 },
    ]);
    await resultOf(app, "transaction(function() db.line.create({}) error('x') end) return 1", ANN);
  });

  test("an action is no way around approval, and is not run twice", async () => {
    actionRuns = 0;
    const question = await ask("t.book({ path = 'db.line.create', input = { note = 'inner' } })");
    expect(await lines()).toEqual([]);
    await approveAndResume(question);
    expect(await lines()).toEqual(["inner"]);
    expect(actionRuns).toBe(1);
    expect((await errorOf(app, "t.book({ path = 'api.x.pay', input = { body = 1 } })", ANN)).code).toBe("forbidden");
    expect(sent()).toEqual([]);
  });

  test("a run that waits too long cannot be approved", async () => {
    const hasty = await startApp({ ...config, runs: { approvalMinutes: 1 / 600 } });
    const { run } = await ask("db.line.create({})", hasty);
    await sleep(150);
    await expect(hasty.runs.approve(run)).rejects.toThrow("expired");
  });

  test("an open VM waits and goes on", async () => {
    const session = app.open(ANN);
    await session.eval("count = 0 function add() count = count + 1 assert(db.line.create({})) return count end");
    const { error } = await session.call("add");
    await app.runs.approve(error.run);
    expect((await session.resume(error.run)).result).toBe(1);
  });

  test.skipIf(!store)("a run approved after a restart sends its earlier POST exactly once", async () => {
    const first = await startApp(config);
    const { run } = await ask(
      "local r = assert(api.x.notify({ body = 1 })) return db.line.create({ note = r.receipt }).note",
      first,
    );
    await first.close();
    expect(JSON.stringify(await store.rows("SELECT * FROM tidelock_approvals, tidelock_runs"))).not.toContain("s3cret");
    expect((await tidelock(["runs", "list", ...flags])).stdout).toMatch(new RegExp(`${run} .* waiting`));
    expect(await tidelock(["runs", "approve", run, ...flags])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('db.line.create {"note":1}'),
    });
    expect((await (await startApp(config)).resume(run, ANN)).result).toBe("1");
    expect(sent()).toEqual(["/notify 1"]);
    const { status, calls } = JSON.parse((await tidelock(["runs", "show", run, "--json", ...flags])).stdout);
    expect([status, ...calls.map((call) => `${call.decision} ${call.status}`)]).toEqual([
      "succeeded",
      "allowed committed",
      "held rolled_back",
      "replayed undefined",
      "allowed committed",
    ]);
  });

  test.skipIf(!store)("a run that dies in the middle of an outside write says unknown", async () => {
    const caller = ["--actor", JSON.stringify(ANN.actor), "--context", JSON.stringify(ANN.context)];
    const client = await connectClient(CLIENTS[0], { args: [...flags, ...caller] });
    onRequest = () => process.kill(client.transport.pid, "SIGKILL");
    await expect(client.eval("db.setting.read() api.x.notify({ body = 1 })")).rejects.toThrow();
    const [{ id }] = await app.runs.list();
    expect(await app.runs.show(id)).toMatchObject({
      status: "unknown",
      actor: "1",
      calls: [{ call: "db.setting.read" }, { call: "api.x.notify", status: "unknown" }],
    });
  });
});
