import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { errorOf, resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { describeEngines } from "../support/suites.js";

const OPEN = { read: true, write: true };
const ANN = { actor: { id: 1 } };

describeEngines("on %s, what the schema does not say", async (dialect) => {
  const database = await createDatabase(
    dialect,
    `CREATE TABLE topics (id AUTO, user_id INTEGER, title TEXT); CREATE TABLE posts (id AUTO, topic_id INTEGER, body TEXT);
     INSERT INTO topics VALUES (1, 1, 'mine'), (2, 2, 'theirs'); INSERT INTO posts VALUES (1, 1, 'a'), (2, 2, 'b'), (3, 1, 'c');
     CREATE VIEW recent AS SELECT id, topic_id FROM posts;
     CREATE TABLE "_RoleToUser" ("A" INTEGER NOT NULL, "B" INTEGER NOT NULL); CREATE UNIQUE INDEX pair ON "_RoleToUser" ("A", "B");
     CREATE TABLE fact (a INTEGER, b INTEGER, n INTEGER); INSERT INTO fact VALUES (1, 1, 1), (1, 1, 2), (1, 1, 3), (1, 2, 4), (NULL, 2, 5), (NULL, 2, 6);
     CREATE TABLE event (id TEXT PRIMARY KEY, seen BIGINT, born INTEGER, live INTEGER, doc TEXT, sent TEXT, code INTEGER,
       updated_at TIMESTAMP NOT NULL, filled TEXT NOT NULL DEFAULT '');`,
  );
  const ofMyTopics = [{ where: { topic: { user_id: "$actor.id" } } }];
  const topic = { to: "topics", by: "topic_id" };
  const resources = {
    topics: { allow: { read: [{ where: { user_id: "$actor.id" } }] } },
    posts: { relationships: { topic: { ...topic, inverse: "replies" } }, allow: { read: ofMyTopics, write: true } },
    recent: { key: "id", relationships: { topic }, allow: { read: ofMyTopics, write: true } },
    role_to_user: {},
    fact: { key: ["a", "b"] },
    event: {
      fields: {
        id: { default: "uuid" },
        seen: { type: "instant", stored: "microseconds" },
        born: { type: "date", stored: "seconds" },
        live: { type: "boolean" },
        doc: { type: "json" },
        sent: { type: "instant", stored: "space" },
        code: { type: "text" },
        updated_at: { default: "now", onUpdate: "now" },
        filled: { generated: true },
      },
    },
  };
  const configWith = (source) => ({
    log: "silent",
    sources: { db: { sql: database.url, allow: OPEN, resources, ...source } },
  });
  const app = await startApp(configWith({}));

  test.each([
    ['db.posts.read({ operation = { "list", "body" } })', ["a", "c"]],
    [
      'db.posts.read({ filter = { topic = { title = "mine" } }, sort = "topic.title,-id", fields = "topic.title", limit = 1 })',
      [{ topic: { title: "mine" } }],
    ],
    ['db.recent.read({ group_by = "topic.title", aggregate = { n = "count" } })', [{ topic_title: "mine", n: 2 }]],
    [
      'db.topics.read({ fields = { "replies.id", "recents.id" } })',
      [{ replies: [{ id: 1 }, { id: 3 }], recents: [{ id: 1 }, { id: 3 }] }],
    ],
    ["db.recent.get({ id = 3 }).topic_id", 1],
  ])("a declared relationship is as good as a foreign key: %s", async (script, result) => {
    expect(await resultOf(app, script, ANN)).toEqual(result);
  });

  test("a write through a declared link must point at a parent that the caller can read", async () => {
    for (const script of [
      "db.posts.create({ topic_id = 2 })",
      "db.posts.create({ topic_id = 9 })",
      "db.posts.update({ id = 1, topic_id = 2 })",
    ])
      expect((await errorOf(app, script, ANN)).message).toContain("must point at a db.topics");
    expect((await errorOf(app, "db.recent.delete({ id = 1 })", ANN)).code).toBe("unknown_callable");
  });

  test("a unique index is a key", async () => {
    expect(
      await resultOf(app, "db.role_to_user.create({ a = 1, b = 2 }) return db.role_to_user.delete({ a = 1, b = 2 })"),
    ).toEqual({ a: 1, b: 2 });
  });

  test("a declared key that repeats changes no two rows, and loses none between pages", async () => {
    expect((await errorOf(app, "db.fact.delete({ a = 1, b = 1 })")).code).toBe("conflict");
    expect(await resultOf(app, "db.fact.update({ a = 1, b = 2, n = 9 }).n", { dryRun: true })).toBe(9);
    const paging = `local all, page = {}, {} repeat page = assert(db.fact.read({ page = { limit = args.size, after = page.next } }))
      for _, row in ipairs(page.results) do all[#all + 1] = row.n end until not page.more return all`;
    for (const size of [1, 2])
      expect((await resultOf(app, paging, { args: { size } })).sort()).toEqual([1, 2, 3, 4, 5, 6]);
  });

  test("declared types are stored as they say, and read and compared as what they mean", async () => {
    const values = {
      seen: "2026-01-02T03:04:05.000006Z",
      born: "1970-01-03",
      live: true,
      doc: { a: [1] },
      sent: "2026-01-02T03:04:05Z",
      code: "7",
    };
    const made = await resultOf(app, "db.event.create(args)", { args: values });
    expect(made).toEqual({
      ...values,
      id: expect.stringMatching(/^[\da-f-]{36}$/),
      updated_at: expect.stringMatching(/Z$/),
      filled: "",
    });
    expect(await database.rows("SELECT seen, born, live, doc, sent, code FROM event")).toEqual([
      [1767323045000006, 172800, 1, '{"a":[1]}', "2026-01-02 03:04:05", 7],
    ]);
    await database.run("INSERT INTO event (id, sent, updated_at) VALUES ('odd', '2026-02-30 00:00:00', '2020-01-01')");
    const script = `local found = db.event.read({ filter = { seen = { gt = "2026-01-02T03:04:05.000005Z" }, born = args.born, live = true, sent = { gte = "2026-01-02" }, code = "7" },
      group_by = { "seen:month", "sent:day", "live" }, aggregate = { last = { "max", "seen" }, sent = { "max", "sent" } } })
      return found, db.event.update({ id = "odd", live = false }).updated_at > "2026", select(2, db.event.create({ filled = "x" })).code`;
    expect(await resultOf(app, script, { args: values })).toEqual([
      [{ seen_month: "2026-01", sent_day: "2026-01-02", live: true, last: values.seen, sent: values.sent }],
      true,
      "invalid_input",
    ]);
  });

  test("what Tidelock generates is no difference to an approval", async () => {
    const gated = await startApp(configWith({ approve: true }));
    const { run, pending } = await errorOf(
      gated,
      "local id = db.event.create({}).id db.event.update({ id = id, live = true }) return db.event.delete({ id = id }).id",
    );
    await gated.runs.approve(run);
    expect((await gated.resume(run)).result).toBe(pending[0].changes[0].key.id);
  });

  test("`timezone` says what a timestamp without a zone means", async () => {
    const zoned = await startApp(configWith({ timezone: "America/Chicago" }));
    await database.run(
      "DELETE FROM event; INSERT INTO event (id, updated_at, sent) VALUES ('x', '2026-06-30 20:00:00', '2026-01-31 20:00:00')",
    );
    const script = `local row = db.event.read({ filter = { updated_at = { gte = "2026-07-01T01:00:00Z", lt = "2026-07-01T01:00:01Z" }, sent = { gt = "2026-02-01" } } })[1]
      db.event.create({ id = "y", updated_at = "2026-12-01T06:00:00Z" })
      return row.updated_at, row.sent, db.event.read({ group_by = "updated_at:month", limit = 1 })[1].updated_at_month`;
    expect(await resultOf(zoned, script)).toEqual(["2026-07-01T01:00:00Z", "2026-02-01T02:00:00Z", "2026-07"]);
    expect(await database.rows("SELECT substr(CAST(updated_at AS TEXT), 1, 19) FROM event WHERE id = 'y'")).toEqual([
      ["2026-12-01 00:00:00"],
    ]);
  });

  test.each([
    [
      { posts: { relationships: { topic: { to: "topic", by: "topic_id" } } } },
      "posts.relationships.topic.to: .*Did you mean `topics`",
    ],
    [
      { posts: { relationships: { topic: { to: "topics", by: "topic" } } } },
      "posts.relationships.topic.by: unknown field",
    ],
    [
      { posts: { relationships: { topic: { to: "fact", by: "topic_id" } } } },
      "posts.relationships.topic.by: `fact` has no key",
    ],
    [{ posts: { relationships: { body: topic } } }, "posts.relationships.body: `body` is already a name"],
    [{ posts: { relationships: { topic: { ...topic, inverse: "title" } } } }, "topic.inverse: `title` is already"],
    [
      { topics: { relationships: { posts: { to: "posts", by: { id: "topic_id" } } } } },
      "topics.relationships.posts.by: .*`inverse`",
    ],
    [{ posts: { key: ["idd"] } }, "posts.key: unknown field"],
    [{ posts: { fields: { body: { stored: "iso" } } } }, "posts.fields.body.stored: "],
    [{ posts: { fields: { body: { default: "now" } } } }, "posts.fields.body.default: "],
    [{ posts: { fields: { topic_id: { default: "uuid" } } } }, "posts.fields.topic_id.default: "],
    ...(dialect === "postgres"
      ? [
          [
            { posts: { relationships: { topic: { to: "topics", by: "body" } } } },
            "topic.by: the database cannot compare",
          ],
          [{ posts: { fields: { topic_id: { type: "instant" } } } }, "topic_id.stored: a number needs its unit"],
        ]
      : []),
  ])("a wrong declaration stops the start: %j", async (wrong, place) => {
    await expect(createApp(configWith({ resources: wrong }))).rejects.toThrow(new RegExp(place));
  });
});
