import { readFileSync } from "node:fs";
import { join } from "node:path";
import { loadConfig } from "tidelock";
import { expect, test } from "vitest";
import { resultOf, startApp, tempFolder } from "../support/apps.js";
import { createDatabase, createRole } from "../support/databases.js";
import { tidelock } from "../support/processes.js";
import { describeEngines, describeOn, testPostgres } from "../support/suites.js";

async function initialized(url) {
  const cwd = tempFolder();
  expect(await tidelock(["init", "--db", url], { cwd })).toMatchObject({ code: 0, stderr: "" });
  process.env.DATABASE_URL = url;
  const file = join(cwd, "tidelock.yaml");
  return { cwd, text: readFileSync(file, "utf8"), source: (await loadConfig(file)).sources.db };
}

describeEngines("on %s", async (dialect) => {
  const database = await createDatabase(
    dialect,
    `CREATE TABLE topics (id AUTO, org_id INTEGER, seen_at BIGINT); INSERT INTO topics VALUES (1, 1, 1767323045000);
     CREATE TABLE "User" (id TEXT PRIMARY KEY, encrypted_password TEXT, token_count INTEGER, "updatedAt" TIMESTAMP NOT NULL);
     CREATE TABLE posts (id AUTO, topic_id INTEGER, "userId" TEXT, org_id INTEGER, editor TEXT REFERENCES "User");
     CREATE TABLE schema_migrations (version TEXT); CREATE TABLE _prisma_migrations (id TEXT)`,
  );

  test("init writes its guesses down, each with a reason, and the file loads", async () => {
    const { cwd, text, source } = await initialized(database.url);
    expect(source.resources).toEqual({
      posts: expect.objectContaining({
        relationships: { topic: { to: "topics", by: "topic_id" }, user_record: { to: "user", by: "user_id" } },
      }),
      topics: expect.objectContaining({ fields: { seen_at: { type: "instant", stored: "milliseconds" } } }),
      user: expect.objectContaining({
        fields: {
          id: { default: "uuid" },
          encrypted_password: "hidden",
          updated_at: { default: "now", onUpdate: "now" },
        },
      }),
    });
    expect(text.match(/^ {10}\w+: (hidden|\{.*\}) # \w/gm)).toHaveLength(6);
    expect((await tidelock(["eval", "db.topics.get({ id = 1, fields = 'seen_at,posts' })"], { cwd })).stdout).toBe(
      '{"result":{"posts":[],"seen_at":"2026-01-02T03:04:05Z"}}\n',
    );
  });

  test("check warns of what would surprise, and fails for it only with --strict", async () => {
    const allow = { read: true, write: true };
    const configs = {
      "odd.json": { posts: { set: { user_id: "$actor.id" } }, topics: { tenant: "org_id" } },
      "open.json": { user: {} },
      "fine.json": { user: { fields: { encrypted_password: "hidden" } } },
    };
    const cwd = tempFolder(
      Object.fromEntries(
        Object.entries(configs).map(([name, resources]) => [
          name,
          JSON.stringify({ sources: { db: { sql: database.url, allow, resources } } }),
        ]),
      ),
    );
    const check = async (...flags) => {
      const { code, stdout, stderr } = await tidelock(["check", "--config", ...flags], { cwd });
      return [code, stderr, ...(stdout.match(/^warning: .*/gm) ?? [])];
    };
    const warnings = (...parts) => parts.map((part) => expect.stringContaining(part));
    expect(await check("odd.json")).toEqual([
      0,
      "",
      ...warnings("`user_id` is stamped on create", "`org_id` but no `tenant`", "`editor` points into"),
    ]);
    expect(await check("open.json", "--strict")).toEqual([
      2,
      "",
      ...warnings("`encrypted_password` looks like a credential"),
    ]);
    expect(await check("fine.json", "--strict")).toEqual([0, ""]);
  });
});

testPostgres("init proposes a session and a time zone, and leaves out a platform's own tables", async () => {
  const database = await createDatabase(
    "postgres",
    `CREATE SCHEMA auth; CREATE TABLE auth.users (id uuid PRIMARY KEY, encrypted_password text);
     CREATE FUNCTION auth.uid() RETURNS text LANGUAGE sql STABLE AS $$ SELECT current_setting('request.jwt.claims', true)::json ->> 'sub' $$;
     CREATE TABLE todo (id AUTO, owner text, made timestamp DEFAULT now()); ALTER TABLE todo ENABLE ROW LEVEL SECURITY;
     DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET timezone = ''America/Chicago''', current_database()); END $$;
     SET timezone = 'America/Chicago'; INSERT INTO todo (id, owner) VALUES (1, 'ann'), (2, 'bo');`,
  );
  const role = await createRole(database);
  await database.run(
    `GRANT USAGE ON SCHEMA auth TO ${role.name}; CREATE POLICY own ON todo TO ${role.name} USING (owner = auth.uid())`,
  );
  const { stdout } = await tidelock(["check", "--db", database.url]);
  for (const warning of [
    "time zone is America/Chicago",
    "bypasses its row policies",
    "`encrypted_password` looks like",
  ])
    expect(stdout).toContain(warning);
  const { source } = await initialized(database.url);
  expect(source.session).toEqual({ role: role.name, settings: { "request.jwt.claims": "$actor" } });
  expect(Object.keys(source.resources)).toEqual(["todo"]);
  const script = 'db.todo.read({ filter = { made = { gt = ago(1, "hour") } }, operation = { "list", "id" } })';
  expect(await resultOf(await startApp({ sources: { db: source } }), script, { actor: { id: "ann" } })).toEqual([1]);
});

describeOn("postgres18")("with pgvector", (engine) => {
  test("init proposes lazy for a vector", async () => {
    const database = await createDatabase(
      engine,
      "CREATE EXTENSION vector; CREATE TABLE chunk (id INT PRIMARY KEY, body TEXT, embedding vector(2))",
    );
    const { source } = await initialized(database.url);
    expect(source.resources.chunk.fields).toEqual({ embedding: { lazy: true } });
  });
});
