import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { createApp, loadConfig } from "tidelock";
import { describe, expect, test, vi } from "vitest";
import { tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { tidelock } from "../support/processes.js";
import { testEngines } from "../support/suites.js";
import { createTracker } from "../support/tracker.js";

const { url: sql } = await createTracker("sqlite");

test("eval takes a script from an argument, a file or stdin, and its exit code says how it went", async () => {
  const cwd = tempFolder({ "s.lua": "return args.n" });
  expect(await tidelock(["eval", "--demo", "1 + 1"])).toEqual({ code: 0, stdout: '{"result":2}\n', stderr: "" });
  expect((await tidelock(["--demo", "eval", "-f", "s.lua", "--args", '{"n":9007199254740993}'], { cwd })).stdout).toBe(
    '{"result":"9007199254740993"}\n',
  );
  expect(await tidelock(["eval", "--demo", "--read-only"], { input: "work.todo.delete({ id = 1 })" })).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("read_only"),
  });
  expect((await tidelock(["eval", "--demo", "'\\27[2J\\u{9b}\\u{202e}'"])).stdout).toBe(
    '{"result":"\\u001b[2J\\u009b\\u202e"}\n',
  );
});

test("a script may start with a comment", async () => {
  expect((await tidelock(["eval", "--demo", "-- sum\nreturn 1 + 1"])).stdout).toBe('{"result":2}\n');
});

test("a fault in a JSON file is reported without the text around it", async () => {
  const cwd = tempFolder({ "tidelock.json": '{ "name": s3cret }' });
  const { stderr } = await tidelock(["check"], { cwd });
  expect(stderr).toContain("tidelock.json is not valid JSON");
  expect(stderr).not.toContain("s3cret");
});

test("check says why a caller has less than they might expect", async () => {
  const resources = {
    project: {},
    member: { allow: { read: [{ when: { rank: 1 } }, { where: { id: "$actor.ID" } }] } },
    task: { allow: { create: true }, fields: { title: "hidden" } },
  };
  const cwd = tempFolder({ "tidelock.json": JSON.stringify({ sources: { db: { sql, resources } } }) });
  const { stdout } = await tidelock(["check", "--actor", '{"id":1}'], { cwd });
  expect(stdout).toContain("db.project is hidden: it has no `allow`.");
  expect(stdout).toContain("db.member is hidden: no rule matches this caller.");
  expect(stdout).toContain("The settings name $actor.rank, $actor.ID, which this caller lacks.");
  expect(stdout).toContain("db.task.create will fail: `title` is required");
});

testEngines("check marks the writes that may wait, and the cascades that no rule allows, on %s", async (dialect) => {
  const child = (name, effect) =>
    `CREATE TABLE ${name} (id AUTO, cart_id INTEGER, FOREIGN KEY (cart_id) REFERENCES cart (id) ON DELETE ${effect});`;
  const { url } = await createDatabase(
    dialect,
    `CREATE TABLE cart (id AUTO, total INTEGER); ${child("item", "CASCADE")} ${child("note", "CASCADE")}
     ${child("visit", "SET NULL")} ${child("payment", "RESTRICT")}`,
  );
  const resources = { cart: { approve: { delete: true, update: [{ where: { total: { gt: 9 } } }] } }, item: {} };
  const db = { sql: url, allow: { read: true, write: true }, resources };
  const { stdout } = await tidelock(["check"], {
    cwd: tempFolder({ "tidelock.json": JSON.stringify({ sources: { db } }) }),
  });
  expect(stdout).toContain("db.cart: create, delete (with approval), get, read, update (some with approval)");
  const notes = stdout.replaceAll("`public.", "`");
  expect(notes.match(/db\.cart\.delete is refused where it would \w+ rows of `\w+`/g).sort()).toEqual([
    "db.cart.delete is refused where it would delete rows of `note`",
    "db.cart.delete is refused where it would update rows of `visit`",
  ]);
});

test("a failed eval says when the rules need a caller and none was named", async () => {
  const resources = { member: { allow: { read: [{ where: { id: "$actor.id" } }] } } };
  const cwd = tempFolder({ "tidelock.json": JSON.stringify({ sources: { db: { sql, resources } } }) });
  const stderrOf = async (...args) => (await tidelock(["eval", ...args], { cwd })).stderr;
  expect(await stderrOf("db.member.read()")).toContain("the settings name $actor.id. Name one with --actor");
  expect(await stderrOf("1")).not.toContain("--actor");
  expect(await stderrOf("--actor", '{"id":1}', "error('x')")).not.toContain("--actor");
});

test("`docs` lists, searches and suggests names, and `check` describes the caller without their secrets", async () => {
  expect((await tidelock(["docs", "--db", sql])).stdout).toContain("- `db.task.read`");
  expect((await tidelock(["docs", "--db", sql, "--search", "salery"])).stdout).toMatch(/^- `db\.member/);
  expect(await tidelock(["docs", "db.tsak", "--db", sql])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("`db.task`"),
  });
  const { stdout } = await tidelock(["check", "--demo", "--context", '{"token":"s3cret"}']);
  expect(stdout).toMatch(/Caller: actor \{"id":1.*tenant acme[\s\S]*work\.project: get, read\n/);
  expect(stdout).not.toContain("s3cret");
});

testEngines("init writes a configuration that works, on %s", async (dialect) => {
  const [cwd, { url }] = [tempFolder(), await createTracker(dialect)];
  expect((await tidelock(["init", "--db", url], { cwd })).code).toBe(0);
  expect(readFileSync(join(cwd, "tidelock.yaml"), "utf8")).toContain("# tenant: org");
  expect(
    (await tidelock(["eval", "db.task.read({ operation = 'count' })"], { cwd, env: { DATABASE_URL: url } })).stdout,
  ).toBe('{"result":5}\n');
  expect(await tidelock(["init", "--db", url], { cwd })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("already exists"),
  });
});

describe("bad input names its cause, with no stack trace", () => {
  const cwd = tempFolder({
    "corrupt.db": "this is not a database, though it is long enough to be mistaken for one",
    "rule.yaml": `sources: { db: { sql: ${JSON.stringify(sql)}, resources: { task: { allow: { read: [{ where: { nope: 1 } }] } } } } }`,
    "syntax.yaml": "sources:\n  a: [1\nb: 2",
    "latin.lua": Buffer.from("return '\xe9'", "latin1"),
    "bad.config.ts": "export default {",
  });
  test.each([
    ["serve --db typo.db", "no database file"],
    ["serve --db corrupt.db", "not a database"],
    ["serve --config rule.yaml", "Unknown field `nope`"],
    ["check --db postgres://user:s3cret@127.0.0.1:1/db", "Cannot reach PostgreSQL"],
    ["check --db mongodb://127.0.0.1/db", "not supported"],
    ["check --config syntax.yaml", "line 3"],
    ["check --config bad.config.ts", "Cannot load"],
    ["check --openapi corrupt.db", "is not OpenAPI"],
    ["check", "There is no tidelock.yaml"],
    ["check --demo --db x", "only one of"],
    ["eval --demo -f latin.lua", "Save it as UTF-8"],
    ["eval --demo --actor {id:1} 1", "--actor is not valid JSON"],
    ["serve --demo --http abc", "whole number"],
    ["runs list --demo", "store"],
    ["evl", "Did you mean eval?"],
  ])("`tidelock %s` exits with 2 and names the cause", async (command, cause) => {
    const { code, stdout, stderr } = await tidelock(command.split(" "), { cwd });
    expect({ code, stdout, stderr }).toEqual({ code: 2, stdout: "", stderr: expect.stringContaining(cause) });
    expect(stderr).not.toMatch(/\n\s+at |s3cret/);
    expect(existsSync(join(cwd, "typo.db"))).toBe(false);
  });
});

describe("configuration", () => {
  test.each([
    [{ limit: {} }, /top level: unknown key `limit`\. Did you mean `limits`/],
    [
      { sources: { db: { sql, resources: { task: { alow: {} } } } } },
      /sources\.db\.resources\.task: unknown key `alow`\. Did you mean `allow`/,
    ],
    [
      { sources: { api: { openapi: "x", baseurl: "y" } } },
      /sources\.api: unknown key `baseurl`\. Did you mean `baseUrl`/,
    ],
    [{ sources: { db: { sqll: "x" } } }, /Did you mean `sql`/],
    [{ sources: { db: { sql, allow: { read: [{ wen: { a: 1 } }] } } } }, /allow\.read\[0\]: unknown key `wen`/],
    [{ sources: { db: { sql, allow: { read: [{ when: { a: { is: 1 } } }] } } } }, /unknown operator `is`/],
    [{ sources: { db: { sql, allow: { read: { when: { a: 1 } } } } } }, /must be true, false or a list/],
    [{ sources: { a: { actions: { x: { description: "x", run() {} } } } } }, /x\.allow: is required/],
    [{ sources: { table: { sql } } }, /would shadow/],
    [{ sources: { db: { sql, allow: { read: [{ when: { "$actor.role": "a" } }] } } } }, /as in \{ role: admin \}/],
    [{ sources: { db: { sql, allow: { read: async () => true } } } }, /cannot be async/],
    [{ sources: { db: { sql, approve: "delete" } } }, /a list such as/],
    [{ sources: { db: { sql, resources: { task: { fields: { title: "masked" } } } } } }, /must be `hidden`/],
    [{ sources: { db: { sql } }, auth: { jwt: { secret: "x" } } }, /must say what it allows/],
    [{ sources: { db: { sql } }, store: sql }, /a file of its own/],
    [{ limits: { cpuMs: "5" } }, /limits\.cpuMs/],
  ])("the configuration %j is refused with its cause", async (config, message) => {
    await expect(createApp(config)).rejects.toThrow(message);
  });

  test("the environment fills values, and cannot change the structure", async () => {
    const file = join(tempFolder({ "c.yaml": "name: ${A}-${B:-b}-$${C}\nlimits:\n  rows: ${ROWS}\n" }), "c.yaml");
    await expect(loadConfig(file)).rejects.toThrow("environment variable A");
    vi.stubEnv("A", "x\nreadOnly: true").stubEnv("ROWS", "5");
    expect(await loadConfig(file)).toMatchObject({
      name: "x\nreadOnly: true-b-${C}",
      readOnly: false,
      limits: { rows: 5 },
    });
    vi.unstubAllEnvs();
  });
});

const utf16 = (text) => Buffer.from(text, "utf16le");
test.each([
  ["a byte-order mark", (text) => `\ufeff${text}`],
  ["CRLF", (text) => text.replaceAll("\n", "\r\n")],
  ["UTF-16 LE", (text) => utf16(`\ufeff${text}`)],
  ["UTF-16 BE with no mark", (text) => utf16(text).swap16()],
])("every kind of file works with %s, under a path with spaces and accents", async (_, save) => {
  const files = {
    "tidelock.yaml":
      "sources:\n  api: { openapi: spec.json, baseUrl: 'http://127.0.0.1:1' }\n  t: { actions: ./actions.ts }\nmodules: lua\n",
    "spec.json": '{ "openapi": "3.0.0",\n "paths": { "/a": { "get": { "summary": "Café" } } } }',
    "actions.ts":
      'import { defineAction } from "tidelock";\nimport { z } from "zod";\nexport default { word: defineAction({ description: "x", kind: "get", input: z.object({}), allow: true, run: (): string => "é" }) };\n',
    "lua/word.lua": "return [[ü\n]]\n",
    "script.lua": "-- ñ\nreturn t.word() .. require('word') .. 'ñ'\n",
    "scenarios.yaml":
      "scenarios:\n  - name: finds\n    steps:\n      - { tool: search, arguments: { query: cafe }, expect: { contains: Café } }\n",
  };
  const folder = tempFolder(Object.fromEntries(Object.entries(files).map(([name, text]) => [name, save(text)])));
  const flags = ["--config", join(folder, "tidelock.yaml")];
  expect(await tidelock(["eval", "-f", join(folder, "script.lua"), ...flags])).toMatchObject({
    stdout: '{"result":"éü\\nñ"}\n',
    stderr: "",
  });
  expect((await tidelock(["test", join(folder, "scenarios.yaml"), ...flags])).stdout).toContain("1 passed, 0 failed");
});
