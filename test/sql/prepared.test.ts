import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { describePostgres } from "../support/suites.js";

const allow = { read: true, write: true };

describePostgres("a statement that was sent many times", () => {
  test("carries no caller's settings to the next, though a policy's function claims never to change", async () => {
    const database = await createDatabase(
      "postgres",
      `CREATE FUNCTION uid() RETURNS text LANGUAGE sql IMMUTABLE AS $$ SELECT current_setting('app.uid', true) $$;
       CREATE TABLE t (id INTEGER PRIMARY KEY, owner TEXT, n INTEGER); INSERT INTO t VALUES (1, 'ann', 0);
       ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (owner = uid())`,
    );
    const { name } = await createRole(database);
    await database.run(`GRANT ALL ON t TO ${name}`);
    const session = { role: name, settings: { "app.uid": "$actor.id" } };
    const app = await startApp({ sources: { db: { sql: database.url, poolSize: 1, session, allow } } });
    for (const call of ["db.t.get({ id = 1 })", "db.t.update({ id = 1, n = 1 })"]) {
      await resultOf(app, `for _ = 1, 12 do assert(${call}) end`, { actor: { id: "ann" } });
      expect((await errorOf(app, call, { actor: { id: "bo" } })).code).toBe("not_found");
    }
  });

  test("stores a value in the type that its column has now", async () => {
    const database = await createDatabase(
      "postgres",
      "CREATE TABLE t (id INTEGER PRIMARY KEY, x REAL); INSERT INTO t VALUES (1, 0)",
    );
    const app = await startApp({ sources: { db: { sql: database.url, poolSize: 1, allow } } });
    await resultOf(app, "for i = 1, 12 do assert(db.t.update({ id = 1, x = i })) end");
    await database.run("ALTER TABLE t ALTER x TYPE float8");
    expect(await resultOf(app, "db.t.update({ id = 1, x = 1234567.891 }).x")).toBe(1234567.891);
  });
});
