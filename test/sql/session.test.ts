import { createApp } from "tidelock";
import { describe, expect, test } from "vitest";
import { errorOf, memoryLog, resultOf, startApp } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { describePooler, startPooler } from "../support/pooler.js";
import { describePostgres } from "../support/suites.js";

describePostgres("with `session`", async () => {
  const database = await createDatabase(
    "postgres",
    `CREATE TABLE note (id SERIAL PRIMARY KEY, owner TEXT DEFAULT current_setting('request.jwt.claims')::json ->> 'sub', body TEXT CHECK (body <> 'bad'));
     INSERT INTO note (owner, body) SELECT name, name FROM unnest('{ann,bo}'::text[]) AS name, generate_series(1, 3);
     ALTER TABLE note ENABLE ROW LEVEL SECURITY;
     CREATE POLICY own ON note USING (owner = nullif(current_setting('request.jwt.claims', true), '')::json ->> 'sub');
     CREATE TABLE log (id SERIAL PRIMARY KEY, who TEXT DEFAULT current_user, tenant TEXT DEFAULT current_setting('app.tenant', true));
     CREATE VIEW me AS SELECT current_user::text AS who, nullif(current_setting('app.tenant', true), '') AS tenant;`,
  );
  const [member, exempt] = [await createRole(database), await createRole(database, "BYPASSRLS")];
  // As PostgREST signs in: a role that can do nothing but take another.
  const login = await createRole(database, `NOINHERIT IN ROLE ${member.name}, ${exempt.name}`);
  await database.run(`REVOKE ALL ON note FROM ${login.name}`);
  const allow = { read: true, write: true };
  const session = { role: member.name, settings: { "request.jwt.claims": "$actor", "app.tenant": "$tenant" } };
  const as = (id, role) => ({ actor: { id, role }, tenant: `of ${id}` });

  describe("directly", () => policySuite(login.url));
  describePooler("behind PgBouncer", async () => policySuite((await startPooler(login.url)).url));

  async function policySuite(sql) {
    const app = await startApp({
      sources: {
        db: { sql, session, allow, poolSize: 2 },
        plain: { sql, allow },
        any: { sql, allow, session: { ...session, role: "$actor.role" } },
      },
    });
    const OWNERS = 'db.note.read({ group_by = "owner" })';

    test("every read and write of many callers runs under each one's policies", async () => {
      const script = `local walked = {} for row in each(db.note.read, { page = { limit = 1 } }) do walked[row.owner] = true end
        local before = ${OWNERS} local made = assert(db.note.create({})) assert(db.note.delete({ id = made.id }))
        return walked, before, ${OWNERS}, made.owner, plain.me.read()[1]`;
      const callers = Array.from({ length: 12 }, (_, index) => (index % 2 ? "ann" : "bo"));
      const answers = await Promise.all(callers.map((id) => resultOf(app, script, as(id))));
      expect(answers).toEqual(
        callers.map((owner) => [{ [owner]: true }, [{ owner }], [{ owner }], owner, { who: login.name }]),
      );
    });

    test("two sources that share a transaction keep their own roles, after savepoints roll back too", async () => {
      const script = `local seen = {}
        local function look() seen[#seen + 1] = db.me.read()[1] seen[#seen + 1] = plain.me.read()[1] seen[#seen + 1] = db.me.read()[1] end
        plain.log.create({}) db.note.create({ body = "bad" }) look()
        plain.log.create({}) transaction(function() db.log.create({}) error("undo") end) look()
        transaction(function() plain.log.create({}) error("undo") end) seen[#seen + 1] = plain.me.read()[1]
        return seen`;
      const [dressed, bare] = [{ who: member.name, tenant: "of ann" }, { who: login.name }];
      expect(await resultOf(app, script, as("ann"))).toEqual([dressed, bare, dressed, dressed, bare, dressed, bare]);
      expect(await resultOf(app, "plain.me.read()")).toEqual([bare]);
    });

    test("a policy's refusal, a missing value and a role that bypasses are forbidden", async () => {
      expect(await resultOf(app, "#any.note.read()", as("ann", member.name))).toBe(3);
      expect(
        (await errorOf(app, "db.note.get({ id = 1 }), db.note.get({ id = 2 }), db.note.get({ id = 6 })", as("ann")))
          .code,
      ).toBe("not_found");
      const refused = [
        ['db.note.create({ owner = "bo" })', as("ann")],
        ["db.note.read()", { actor: { id: "ann" } }],
        ["db.note.read()", { tenant: "a" }],
        ...[exempt.name, "none", "postgres", `${member.name}'; --`, undefined].map((role) => [
          "any.note.read()",
          as("ann", role),
        ]),
      ];
      for (const [script, caller] of refused)
        expect((await errorOf(app, script, caller)).code, JSON.stringify(caller)).toBe("forbidden");
    });
  }

  test.each([
    [{ role: exempt.name }, "session.role: .*bypasses row security"],
    [{ settings: { "app.x": "1" } }, "session.role: .*bypasses row security"],
    [{ role: "nobody_at_all" }, "there is no role"],
    [{ role: member.name, settings: { tenant: "$tenant" } }, "needs a dot"],
    [{ role: member.name, settings: { "app.x": "$actr.id" } }, "no reference"],
  ])("the session %j stops the start", async (wrong, message) => {
    await expect(createApp({ sources: { db: { sql: database.url, session: wrong } } })).rejects.toThrow(
      new RegExp(message),
    );
  });

  test.each([
    [database.url, "bypasses its row policies"],
    [member.url, "may leave it nothing"],
    [login.url, "`public.note` was skipped: the role"],
  ])("without `session`, the log warns of row policies", async (sql, warning) => {
    const log = memoryLog();
    await startApp({ log, sources: { db: { sql } } });
    expect(log.lines.map(({ message }) => message).join("\n")).toContain(warning);
  });
});
