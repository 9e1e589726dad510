import { chmodSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { createApp } from "tidelock";
import { describe, expect, test } from "vitest";
import { atEnd, errorOf, memoryLog, resultOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { BIN, run } from "../support/processes.js";

async function serve(schema, source = {}) {
  const [database, log] = [await createDatabase("sqlite", schema), memoryLog()];
  const app = await startApp({
    log,
    sources: { db: { sql: database.url, allow: { read: true, write: true }, ...source } },
  });
  const ids = (filter, table = "t") =>
    resultOf(app, `db.${table}.read({ filter = { ${filter} }, operation = { "list", "id" } })`);
  return { app, database, ids, log };
}

describe("on SQLite, value by value", () => {
  test.each([
    ["1767323045000", "2026-01-02T03:04:05Z"],
    ["1767323045123456", "2026-01-02T03:04:05.123456Z"],
    ["1767323045123456000", "2026-01-02T03:04:05.123456Z"],
    ["1767323045.25", "2026-01-02T03:04:05.250Z"],
    ["'2026-01-02T04:04:05+0100'", "2026-01-02T03:04:05Z"],
    ["'2026-01-02 03:04:05.5 +0000 UTC'", "2026-01-02T03:04:05.500Z"],
    ["'2026-01-02 10:00:00.123678'", "2026-01-02T10:00:00.123678Z"],
  ])("the date %s is %s, in a table that was empty at the start and in a view", async (stored, instant) => {
    const { app, database, ids } = await serve(
      "CREATE TABLE t (id AUTO, at DATETIME); CREATE INDEX i ON t (at); CREATE VIEW v AS SELECT * FROM t",
    );
    await database.run(`INSERT INTO t VALUES (1, NULL), (2, ${stored}), (3, 'never')`);
    for (const table of ["t", "v"]) {
      const tests = ["eq", "gte", "lte", "gt", "lt"].map((operator) =>
        ids(`at = { ${operator} = "${instant}" }`, table),
      );
      expect(await Promise.all([...tests, ids('at = { gte = "2026-01-01" }', table)])).toEqual([
        [2],
        [2],
        [2],
        [],
        [],
        [2],
      ]);
      const script = `db.${table}.read({ filter = { id = 2 }, group_by = "at:month", aggregate = { last = { "max", "at" }, first = { "first", "at" } } })`;
      expect(await resultOf(app, script)).toEqual([{ at_month: "2026-01", last: instant, first: instant }]);
    }
  });

  test("a write keeps to its column's spelling", async () => {
    const { app, database } = await serve("CREATE TABLE t (id AUTO, at DATETIME, sent_at TEXT, flag BOOLEAN)");
    await database.run("INSERT INTO t VALUES (1, NULL, NULL, NULL), (2, 1767323045000, '2026-01-02T03:04:05Z', 't')");
    await resultOf(
      app,
      `local at = "2026-02-01T00:00:00Z" db.t.update({ id = 1, at = at, sent_at = "2026-02-01 00:00:00", flag = false }) db.t.create({ at = at, flag = true })`,
    );
    expect(await database.rows("SELECT at, sent_at, flag FROM t WHERE id <> 2")).toEqual([
      [1769904000000, "2026-02-01T00:00:00Z", "f"],
      [1769904000000, null, "t"],
    ]);
  });

  test("`stored` decides how a small number is read, in a view too", async () => {
    const resources = { t: { fields: { at: { stored: "milliseconds" } } }, v: {} };
    const { app } = await serve(
      "CREATE TABLE t (id AUTO, at DATETIME); INSERT INTO t VALUES (1, 86400000); CREATE VIEW v AS SELECT at AS moment FROM t",
      { resources },
    );
    expect(await resultOf(app, 'db.v.read({ filter = { moment = { lt = "1971-01-01" } } })')).toEqual([
      { moment: "1970-01-02T00:00:00Z" },
    ]);
  });

  test("keys that differ by microseconds are different keys", async () => {
    const { app, database } = await serve(
      "CREATE TABLE t (k DATETIME PRIMARY KEY); INSERT INTO t VALUES ('2026-01-01 00:00:00.123100'), ('2026-01-01 00:00:00.123400')",
    );
    await resultOf(app, "db.t.delete({ k = db.t.read()[1].k })");
    expect(await database.rows("SELECT k FROM t")).toEqual([["2026-01-01 00:00:00.123400"]]);
  });

  test("text that is named like a date is one where it is spelled as one", async () => {
    const { app, ids } = await serve(`CREATE TABLE t (id AUTO, due TEXT, created_by TEXT);
      INSERT INTO t VALUES (1, 'soon', 'ann'), (2, '2026-01-02', 'bo'), (3, '2026-01-02T01:00:00+02:00', 'cy')`);
    expect(await ids('due = { lt = "2026-01-02" }')).toEqual([3]);
    expect(await ids('due = { ["in"] = { "soon", "2026-01-02T00:00:00Z" } }')).toEqual([1, 2]);
    expect(await ids('created_by = { gt = "b" }')).toEqual([2, 3]);
    expect(await resultOf(app, 'db.t.read({ sort = "due", operation = { "list", "due" } })')).toEqual([
      "2026-01-01T23:00:00Z",
      "2026-01-02",
      "soon",
    ]);
    expect(await resultOf(app, 'db.t.read({ filter = { id = { gt = 1 } }, operation = { "max", "due" } })')).toBe(
      "2026-01-02",
    );
  });

  test("booleans match as they read", async () => {
    const { app, ids } = await serve(
      "CREATE TABLE t (id AUTO, b BOOLEAN); INSERT INTO t (b) VALUES ('t'), ('f'), (-1), (0), ('TRUE'), (NULL), ('maybe')",
    );
    expect(await resultOf(app, 'db.t.read({ operation = { "list", "b" } })')).toEqual([
      true,
      false,
      true,
      false,
      true,
      null,
      "maybe",
    ]);
    expect(await ids("b = true")).toEqual([1, 3, 5]);
    expect(await ids("b = false")).toEqual([2, 4]);
    expect(await ids("b = { ne = false }")).toEqual([1, 3, 5, 7]);
  });

  test("a masked decimal compares with a long number as an unmasked one does", async () => {
    const resources = { t: { fields: { n: { read: [{ where: { id: { gt: 0 } } }] } } } };
    const { ids } = await serve("CREATE TABLE t (id AUTO, n DECIMAL); INSERT INTO t (n) VALUES (1), (3)", {
      resources,
    });
    expect(await ids('n = { gt = "2.00000000000000000001" }')).toEqual([2]);
    expect(await ids('n = { lt = "2.00000000000000000001" }')).toEqual([1]);
  });

  test("a column may be named `true`, and a view's may have no type", async () => {
    const { app } = await serve(
      `CREATE TABLE t (id AUTO, "true" TEXT, loose); INSERT INTO t VALUES (1, 'x', 5); CREATE VIEW v AS SELECT loose FROM t`,
    );
    expect(await resultOf(app, 'db.t.read({ filter = { true_ = "x" }, sort = "true_" }), db.v.read()')).toEqual([
      [{ id: 1, true_: "x", loose: 5 }],
      [{ loose: 5 }],
    ]);
  });
});

describe("a SQLite file that another program made", () => {
  async function rewritten(schema, changes) {
    const { url } = await createDatabase("sqlite", schema);
    const file = new Sqlite(url).unsafeMode();
    file.pragma("writable_schema = ON");
    for (const change of changes) file.prepare("UPDATE sqlite_master SET sql = replace(sql, ?, ?)").run(change);
    file.close();
    return url;
  }

  test("objects that this SQLite cannot read are skipped with a warning", async () => {
    const url = await rewritten(
      `CREATE TABLE t (id AUTO, name TEXT COLLATE NOCASE); CREATE INDEX i ON t (name); INSERT INTO t VALUES (1, 'b'), (2, 'a');
       CREATE VIRTUAL TABLE notes USING fts4 (body, tokenize=porter); CREATE VIEW quoted AS SELECT 'x' AS x; CREATE VIEW odd AS SELECT abs(1) AS n;`,
      [
        ["NOCASE", "LOCALIZED"],
        ["porter", "custom"],
        ["'x'", '"y"'],
        ["abs(", "mystery("],
      ],
    );
    const log = memoryLog();
    const app = await startApp({
      log,
      sources: { db: { sql: url, allow: { read: true, write: true }, resources: { t: {}, notes: {} } } },
    });
    for (const name of ["notes", "quoted", "odd"])
      expect(log.lines.map(({ message }) => message).join("\n")).toMatch(
        new RegExp(`\`${name}\` was skipped: SQLite says`),
      );
    const script =
      'db.t.read({ filter = { name = { gte = "a", ne = "c" } }, sort = "name", operation = { "list", "id" } }), db.t.read({ operation = "count" })';
    expect(await resultOf(app, script)).toEqual([[2, 1], 2]);
    expect((await errorOf(app, 'db.t.create({ name = "c" })')).message).toContain(
      "no such collation sequence: LOCALIZED",
    );
  });

  test("a WAL file in a read-only folder is refused with that cause", async () => {
    const folder = tempFolder();
    const file = new Sqlite(join(folder, "t.sqlite"));
    file.exec("PRAGMA journal_mode = WAL; CREATE TABLE t (n)").close();
    chmodSync(folder, 0o555);
    atEnd(() => chmodSync(folder, 0o755));
    // No folder is closed to root, so it gives up that right.
    const [command, ...before] = [
      ...(process.getuid?.() === 0 ? ["setpriv", "--bounding-set=-dac_override"] : []),
      process.execPath,
    ];
    expect((await run(command, [...before, BIN, "check", "--db", file.name])).stderr).toContain(
      "Its folder is read-only",
    );
  });

  test("a file that another program has locked is refused with that cause", async () => {
    const database = await createDatabase("sqlite", "CREATE TABLE t (n); BEGIN EXCLUSIVE");
    await expect(createApp({ sources: { db: { sql: database.url } } })).rejects.toThrow("Another program holds a lock");
  });
});
