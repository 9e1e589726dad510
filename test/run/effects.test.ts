import { beforeEach, expect, test } from "vitest";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines, kindOf } from "../support/suites.js";

const ME = { actor: { id: 1 } };
const OPEN = { allow: { read: true, write: true } };
const GATED = { ...OPEN, approve: true };
const where = (filter) => [{ where: filter }];

function asking(app) {
  const ask = async (script) => {
    const error = await errorOf(app, script, ME);
    expect(error.code, error.message).toBe("approval_required");
    return error;
  };
  const approve = async ({ run }) => (await app.runs.approve(run)) && app.resume(run, ME);
  const asksOnce = async (script) => {
    const question = await ask(script);
    expect((await approve(question)).error).toBeUndefined();
    return question;
  };
  return { ask, approve, asksOnce };
}

describeEngines("on %s, an approval is an ordered list of effects", async (dialect) => {
  const NOW = { sqlite: "(strftime('%Y-%m-%d %H:%M:%f'))", postgres: "clock_timestamp()", mysql: "now(6)" }[
    kindOf(dialect)
  ];
  const database = await createDatabase(
    dialect,
    `CREATE TABLE account (id AUTO, balance INTEGER, memo TEXT, pin TEXT); CREATE TABLE flag (id AUTO, n INTEGER);
     CREATE TABLE bill (id AUTO, made TIMESTAMP DEFAULT ${NOW}); CREATE TABLE stamp (id AUTO, at TIMESTAMP, made TIMESTAMP DEFAULT ${NOW});
     CREATE TABLE line (id AUTO, bill_id INTEGER REFERENCES bill ON DELETE CASCADE, note TEXT);
     CREATE TABLE tag (id AUTO, account_id INTEGER REFERENCES account ON DELETE SET NULL);`,
  );
  let calls = [];
  const actions = {
    pay: action((input) => calls.push(input), { kind: "call", approve: true }),
    export: action((input) => calls.push(input) && [1, 2]),
    report: action(() => calls.push("report")),
  };
  const resources = {
    account: { ...GATED, fields: { pin: { read: false, write: true } } },
    line: { approve: true, allow: { read: where({ note: { ne: "secret" } }), write: true } },
    stamp: GATED,
    flag: OPEN,
    bill: OPEN,
    tag: OPEN,
  };
  const app = await startApp({
    sources: { db: { sql: database.url, resources }, t: { actions, approve: ["export", "rep*"] } },
  });
  const { ask, approve, asksOnce } = asking(app);
  const balances = async () => (await database.rows("SELECT balance FROM account ORDER BY id")).flat();
  const IF_FLAG = "if db.flag.get({ id = 1 }).n == 0 then";
  const set = (id, balance) => `assert(db.account.update({ id = ${id}, balance = ${balance} }))`;

  beforeEach(async () => {
    calls = [];
    await database.run(`DELETE FROM tag; DELETE FROM account; DELETE FROM flag; DELETE FROM line; DELETE FROM bill;
      INSERT INTO account VALUES (1, 50, 'm', 'p'), (2, 50, NULL, 'p'); INSERT INTO flag VALUES (1, 0), (2, 0); INSERT INTO tag VALUES (1, 1);
      INSERT INTO bill (id) VALUES (1), (2); INSERT INTO line VALUES (7, 1, 'a'), (8, 2, 'b'), (9, 2, 'secret')`);
  });

  test("which shows what the caller may read of each row, before and after", async () => {
    const { pending } =
      await ask(`db.account.update({ id = 2, balance = 50, memo = "x", pin = "new" }) db.account.delete({ id = 1 })
      db.account.create({ id = 3, balance = 1 }) db.bill.delete({ id = 2 })`);
    const account = (action, id, values) => ({ resource: "db.account", action, key: { id }, ...values });
    expect(pending.map(({ changes }) => changes)).toEqual([
      [account("update", 2, { before: { memo: null }, after: { memo: "x" } })],
      [
        account("delete", 1, { before: { id: 1, balance: 50, memo: "m" } }),
        {
          resource: "db.tag",
          action: "update",
          key: { id: 1 },
          before: { account_id: 1 },
          after: { account_id: null },
        },
      ],
      [account("create", 3, { after: { id: 3, balance: 1 } })],
      [{ resource: "db.line", action: "delete", key: { id: 8 }, before: { id: 8, bill_id: 2, note: "b" } }],
    ]);
    expect(pending[3]).toMatchObject({ call: "db.line.delete", rows: 1 });
  });

  test.each([
    ["fewer", `${IF_FLAG} ${set(1, 0)} end ${set(2, 100)}`, 1],
    ["none, beside a write that needs no approval", `${IF_FLAG} ${set(1, 0)} end db.flag.update({ id = 2, n = 5 })`, 0],
    ["more", `${set(1, 0)} ${IF_FLAG} else ${set(2, 100)} end`, 2],
    ["reordered", `${IF_FLAG} ${set(1, 9999)} ${set(1, 100)} else ${set(1, 100)} ${set(1, 9999)} end`, 2],
    ["reordered on different rows", `${IF_FLAG} ${set(1, 1)} ${set(2, 2)} else ${set(2, 2)} ${set(1, 1)} end`, 2],
    ["fewer before a payment", `${IF_FLAG} ${set(1, 0)} end t.pay(5)`, 1],
  ])("a run asks again when its gated writes are %s", async (_, script, count) => {
    const question = await ask(script);
    await database.run("UPDATE flag SET n = 1 WHERE id = 1");
    const { error } = await approve(question);
    expect(error.code).toBe("approval_required");
    expect(error.pending.length).toEqual(count);
    expect(await balances()).toEqual([50, 50]);
    expect(calls).toEqual([]);
    expect((await approve(error)).error).toBeUndefined();
  });

  test.each([
    ["a value that it overwrites", set(1, 0), "UPDATE account SET balance = 51"],
    ["a row that it deletes", "db.account.delete({ id = 2 })", "UPDATE account SET memo = 'new'"],
    ["the rows of a cascade", "db.bill.delete({ id = 1 })", "UPDATE line SET bill_id = 3 - bill_id WHERE id < 9"],
    ["a cascade that is shown with its cause", "db.account.delete({ id = 1 })", "INSERT INTO tag VALUES (2, 1)"],
  ])("a run asks again after a change to %s", async (_, script, change) => {
    const question = await ask(script);
    await database.run(change);
    const { error } = await approve(question);
    expect(error.code).toBe("approval_required");
    expect(error.pending).not.toEqual(question.pending);
  });

  test("a run does not ask again after a change to what it neither shows nor overwrites", async () => {
    const question = await ask(set(1, 0));
    await database.run("UPDATE account SET memo = 'new', pin = 'other'");
    expect((await approve(question)).error).toBe(undefined);
    expect(await balances()).toEqual([0, 50]);
  });

  test("a script that now has nothing to commit just ends", async () => {
    const question = await ask(`${IF_FLAG} ${set(1, 0)} end return "done"`);
    await database.run("UPDATE flag SET n = 1");
    expect(await approve(question)).toEqual({ result: "done" });
  });

  test.each([
    ["in the new row", "assert(db.stamp.create({}))"],
    ["in a row that is made and deleted", "assert(db.stamp.delete({ id = db.stamp.create({}).id }))"],
    ["that is passed on", "assert(db.stamp.create({ at = db.bill.create({}).made }))"],
    ["that is passed on inside a text", "assert(t.pay('made ' .. db.bill.create({}).made))"],
  ])("a generated time %s is no difference", (_, script) => asksOnce(script));

  test("payments made side by side are one question", async () => {
    expect((await asksOnce("parallel({ 1, 2 }, function(n) return t.pay(n) end)")).pending).toHaveLength(2);
    expect(calls).toEqual([1, 2]);
  });

  test("a read that `approve` names exactly is asked about, and made once. A glob gates no read", async () => {
    const question = await ask(
      `local sum = 0 for n in each(t.export, { all = true }) do sum = sum + n end ${set(1, "sum")}`,
    );
    expect({ pending: question.pending, calls }).toEqual({
      pending: [{ call: "t.export", input: { all: true } }],
      calls: [],
    });
    expect((await approve((await approve(question)).error)).error).toBeUndefined();
    expect(calls.length).toBe(1);
    expect(await balances()).toEqual([3, 50]);
    expect((await errorOf(app, "t.export()", { dryRun: true })).message).toContain("approval");
    await resultOf(app, "t.report()");
  });
});

describeEngines("on %s, an unapproved write gives no rights", async (dialect) => {
  const ADMIT = "INSERT INTO member (team_id, user_id) VALUES (NEW.team_id, 1);";
  const trigger = {
    sqlite: `CREATE TRIGGER admit AFTER INSERT ON invite BEGIN ${ADMIT} END;`,
    postgres: `CREATE FUNCTION admit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN ${ADMIT} RETURN NULL; END';
      CREATE TRIGGER admit AFTER INSERT ON invite FOR EACH ROW EXECUTE FUNCTION admit();`,
    mysql: `CREATE TRIGGER admit AFTER INSERT ON invite FOR EACH ROW ${ADMIT}`,
  }[kindOf(dialect)];
  const database = await createDatabase(
    dialect,
    `CREATE TABLE team (id AUTO, owner INTEGER, code TEXT); CREATE TABLE member (id AUTO, team_id INTEGER REFERENCES team, user_id INTEGER);
     CREATE TABLE doc (id AUTO, team_id INTEGER REFERENCES team ON DELETE CASCADE, body TEXT);
     CREATE TABLE invite (id AUTO, team_id INTEGER); CREATE TABLE ban (id AUTO, team_id INTEGER REFERENCES team);
     CREATE TABLE wiki (id AUTO, team_id INTEGER REFERENCES team, body TEXT); CREATE TABLE task (id AUTO, team_id INTEGER REFERENCES team, n INTEGER);
     CREATE VIEW shared AS SELECT body FROM doc JOIN member USING (team_id) WHERE user_id = 1; ${trigger}`,
  );
  const ofMine = where({ team: { members: { user_id: "$actor.id" } } });
  const owned = where({ team: { owner: "$actor.id" } });
  const resources = {
    team: { ...GATED, fields: { code: { read: where({ owner: "$actor.id" }) } } },
    member: GATED,
    invite: GATED,
    ban: GATED,
    shared: { allow: { read: true } },
    doc: { allow: { read: ofMine, update: ofMine, delete: true } },
    wiki: { allow: { read: where({ team: { not: { bans: {} } } }) } },
    task: { approve: true, allow: { read: owned, write: owned } },
  };
  const actions = {
    peek: action((_, { call }) => call("db.doc.read")),
    grab: action((_, { call }) => call("db.doc.read"), { kind: "call" }),
  };
  const app = await startApp({ sources: { db: { sql: database.url, resources, actions } } });
  const { ask, approve, asksOnce } = asking(app);
  const JOIN = "db.member.create({ team_id = 1, user_id = 1 })";

  beforeEach(() =>
    database.run(`${["task", "wiki", "ban", "invite", "doc", "member", "team"].map((table) => `DELETE FROM ${table};`).join(" ")}
      INSERT INTO team VALUES (1, 2, 'SECRET'), (2, 1, 'mine'); INSERT INTO doc VALUES (1, 1, 'SECRET'); INSERT INTO wiki VALUES (1, 1, 'SECRET');
      INSERT INTO ban VALUES (1, 1); INSERT INTO task VALUES (1, 2, 0), (2, 2, 0), (3, 2, 0)`),
  );

  test.each([
    `${JOIN} seen = db.doc.read({})`,
    `${JOIN} seen = db.doc.get({ id = 1 })`,
    `${JOIN} print(db.doc.read({}))`,
    `${JOIN} for doc in each(db.doc.read) do seen = doc end`,
    `${JOIN} seen = db.doc.update({ id = 1, team_id = 1 })`,
    `${JOIN} seen = db.team.read({ fields = { "docs" } })`,
    `${JOIN} seen = db.shared.read()`,
    `${JOIN} seen = db.peek()`,
    `${JOIN} seen = db.grab()`,
    `seen = parallel({ function() return ${JOIN} end, function() return db.doc.read() end })`,
    `seen = db.member.create({ team_id = 1, user_id = 1, fields = { { team = { "docs" } } } })`,
    "db.invite.create({ team_id = 1 }) seen = db.doc.read()",
    "db.ban.delete({ id = 1 }) seen = db.wiki.read()",
    "seen = db.team.update({ id = 1, owner = 1 })",
  ])("the script sees nothing hidden after %s", async (body) => {
    for (const script of [
      `local seen transaction(function() ${body} error("undo") end) return seen`,
      `local seen ${body} db.team.create({ code = json.encode(seen) })`,
    ])
      for (const dryRun of [false, true])
        expect(JSON.stringify(await app.eval(script, { ...ME, dryRun })), script).not.toContain("SECRET");
  });

  test("the run is held there, and goes on once the write is approved", async () => {
    const question = await ask(
      `local docs transaction(function() ${JOIN} docs = db.doc.read({}) error("undo") end) return docs[1].body`,
    );
    expect(question.pending).toMatchObject([{ call: "db.member.create" }]);
    expect((await approve(question)).result).toBe("SECRET");
    expect((await errorOf(app, `${JOIN} assert(db.doc.read())`, { ...ME, dryRun: true })).message).toContain(
      "A dry run asks nobody",
    );
  });

  test.each([
    [
      "a parent with its children",
      "local id = db.team.create({ owner = 1 }).id for n = 1, 3 do assert(db.task.get({ id = assert(db.task.create({ team_id = id })).id })) end",
    ],
    [
      "updates that change nothing a rule reads",
      "for id = 1, 3 do assert(db.task.update({ id = id, n = 1 })) end db.task.read()",
    ],
    ["deletes", "for id = 1, 3 do assert(db.task.delete({ id = id })) end db.task.read()"],
    [
      "writes, after one with a trigger, to rows that were in sight before",
      "db.invite.create({ team_id = 2 }) for id = 1, 3 do assert(db.task.update({ id = id, n = 1 })) end",
    ],
  ])("one question covers %s", (_, script) => asksOnce(script));
});
