// A server's own configuration changes no answer and no write.

import { once } from "node:events";
import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createNativeDatabase } from "../support/databases.js";
import { startMysqlProxy } from "../support/mysql-proxy.js";
import { describeMysql } from "../support/suites.js";

const DEFAULTS = `SET SESSION sql_mode = 'NO_BACKSLASH_ESCAPES,PIPES_AS_CONCAT,PAD_CHAR_TO_FULL_LENGTH,HIGH_NOT_PRECEDENCE',
  lc_messages = 'de_DE', time_zone = '+05:00', auto_increment_increment = 7, autocommit = 0, completion_type = 2,
  foreign_key_checks = 0, sql_select_limit = 1, sql_safe_updates = 1, sql_auto_is_null = 1, sql_quote_show_create = 0,
  group_concat_max_len = 4, div_precision_increment = 0, character_set_client = latin1, character_set_results = latin1`;

/** Starts each session with these settings. `SET GLOBAL` would do that for the other suites too. */
const startProxyWithDefaults = (url, statements) =>
  startMysqlProxy(url, (client, upstream) => {
    upstream.pipe(client);
    client.on("data", async function signIn(packet) {
      const isCommand = packet[3] === 0;
      if (!isCommand) return upstream.write(packet);
      client.off("data", signIn).pause();
      upstream.unpipe(client);
      const header = packet.subarray(0, packet.toString("latin1", 4).search(/[A-Z]/) + 4);
      for (const statement of statements) {
        const command = Buffer.concat([header, Buffer.from(statement)]);
        command.writeUIntLE(command.length - 4, 0, 3);
        upstream.write(command);
        const [reply] = await once(upstream.resume(), "data");
        if (reply[4] !== 0) return client.end(reply);
      }
      upstream.write(packet);
      client.pipe(upstream).pipe(client);
    });
  });

describeMysql("on %s", async (engine) => {
  const database = await createNativeDatabase(
    engine,
    `CREATE TABLE bill (id int PRIMARY KEY AUTO_INCREMENT, code char(5), note varchar(9), at timestamp NULL, UNIQUE KEY one_code (code));
     INSERT INTO bill VALUES (1, 'a', 'é', '2026-01-02 03:04:05'), (2, 'b', NULL, NULL);
     CREATE TABLE line (id int PRIMARY KEY, bill_id int, FOREIGN KEY (bill_id) REFERENCES bill (id) ON DELETE CASCADE);
     INSERT INTO line VALUES (1, 2), (2, 2)`,
  );
  const sql = await startProxyWithDefaults(database.url, [
    "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED",
    DEFAULTS,
  ]);
  const app = await startApp({ sources: { db: { sql, allow: { read: true, write: true } } } });
  const dryRun = (script, args) => resultOf(app, script, { args, dryRun: true });

  test("reads give every row, with its text and its instant", async () => {
    expect(await resultOf(app, "db.bill.read({})")).toEqual([
      { id: 1, code: "a", note: "é", at: "2026-01-02T03:04:05Z" },
      { id: 2, code: "b" },
    ]);
    expect(
      await resultOf(
        app,
        `db.select("select group_concat(code order by id separator ' and ') as s, 1 / 8 as q from bill")`,
      ),
    ).toEqual([{ s: "a and b", q: 0.125 }]);
  });

  test("reads do not see what another transaction has not committed", async () => {
    await database.run("BEGIN; UPDATE bill SET code = 'z' WHERE id = 1");
    const code = await resultOf(app, "db.bill.get({ id = 1 }).code").finally(() => database.run("ROLLBACK"));
    expect(code).toBe("a");
  });

  test("new rows are found again where the counter steps by seven, and text stays text", async () => {
    const notes = ["\\'; -- ", "😀", "\\"];
    const rows = await dryRun("db.bill.create_many(args.rows)", { rows: notes.map((note) => ({ note })) });
    expect(rows).toEqual(notes.map((note, at) => ({ id: rows[0].id + 7 * at, note })));
  });

  test("rows are counted, and a constraint is named, where the server's messages are German", async () => {
    expect(
      await dryRun("db.bill.update({ id = 2, code = 'b' }).code, db.bill.update({ id = 2, code = 'c' }).code"),
    ).toEqual(["b", "c"]);
    expect(await errorOf(app, "db.bill.create({ code = 'a' })")).toMatchObject({
      code: "conflict",
      message: expect.stringContaining("`code`"),
    });
  });

  test("a value that does not fit is refused where the server's mode would cut it", async () => {
    expect(await errorOf(app, "db.bill.update({ id = 1, at = '1960-01-01T00:00:00Z' })")).toMatchObject({
      code: "invalid_input",
      message: expect.stringContaining("out of range for `at`"),
    });
  });

  test("a cascade runs, and a commit leaves the connection usable", async () => {
    await resultOf(app, "assert(db.bill.create({ id = 100 })) assert(db.line.create({ id = 3, bill_id = 100 }))");
    await resultOf(app, "assert(db.bill.delete({ id = 100 }))");
    expect(await database.rows("SELECT id FROM line ORDER BY id")).toEqual([[1], [2]]);
  });
});
