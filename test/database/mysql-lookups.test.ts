// Lookups by key that MySQL and MariaDB get in one message.

import { expect, test } from "vitest";
import { MemoryBudget } from "../../dist/base/memory.js";
import { KeyLookup, raw } from "../../dist/database/sql.js";
import { openMysql } from "../../dist/engines/mysql/open.js";
import { atEnd, resultOf, startApp } from "../support/apps.js";
import { createNativeDatabase } from "../support/databases.js";
import { startMysqlProxy } from "../support/mysql-proxy.js";
import { describeMysql } from "../support/suites.js";

const startDelayingProxy = (url, delayMs) =>
  startMysqlProxy(url, (client, upstream) => {
    client.on("data", (chunk) => setTimeout(() => upstream.write(chunk), delayMs));
    upstream.pipe(client);
  });

describeMysql("on %s", async (engine) => {
  const database = await createNativeDatabase(
    engine,
    `CREATE TABLE t (id int PRIMARY KEY, owner int, s text, b blob, f float, flags bit(9));
     INSERT INTO t WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s WHERE i < 100)
       SELECT i, i % 10, if(i % 3, concat('é;', i), NULL), unhex(concat('ff', hex(i + 16))), i + 0.1, i FROM s`,
  );
  async function open(poolSize = 1, url = database.url) {
    const opened = await openMysql(url, { mode: "read", poolSize, timeoutMs: 5000 });
    atEnd(() => opened.close());
    const look = (text, { signal, budget } = {}) => opened.query(new KeyLookup(raw(text)), signal, budget);
    const counter = async (name) => Number((await opened.query(raw(`SHOW SESSION STATUS LIKE '${name}'`)))[0][1]);
    return { opened, look, counter };
  }
  const sleeping = () =>
    database.rows("SELECT id FROM information_schema.processlist WHERE db = database() AND state = 'User sleep'");

  test("callers who get at once have the answers that they have one by one", async () => {
    const allow = { read: [{ where: { owner: "$actor.id" } }] };
    const app = await startApp({ sources: { db: { sql: database.url, allow } } });
    const get = (_, id) =>
      resultOf(app, "return db.t.get({ id = args.id }) or 'none'", { actor: { id: id % 5 }, args: { id } });
    const oneByOne = [];
    for (let id = 0; id < 100; id++) oneByOne.push(await get(undefined, id));
    expect(oneByOne.filter((row) => row !== "none")).toHaveLength(49);
    expect(await Promise.all(oneByOne.map(get))).toEqual(oneByOne);
  });

  // On a busy machine the batch may run out of time, and its connection is then replaced.
  test("a batch answers its lookups, and nothing else may hold several statements", { retry: 2 }, async () => {
    const { opened, look, counter } = await open();
    const texts = ["SELECT s, b FROM t WHERE id = 1", "SELECT s FROM t WHERE id = 0", "SELECT s FROM t WHERE id = 3"];
    const [options, selects] = [await counter("Com_set_option"), await counter("Com_select")];
    expect(await Promise.all(texts.map((text) => look(text)))).toEqual([[["é;1", Buffer.of(255, 17)]], [], [[null]]]);
    expect((await counter("Com_select")) - selects).toBe(3);
    await expect(opened.query(raw("SELECT 1; SELECT 2"))).rejects.toThrow("syntax");
    expect((await counter("Com_set_option")) - options).toBe(2);
  });

  test("a distant server's batch keeps its connection", async () => {
    const { look } = await open(1, await startDelayingProxy(database.url, 150));
    const connectionId = () => look("SELECT connection_id()");
    const before = await connectionId();
    expect(await Promise.all([connectionId(), connectionId()])).toEqual([before, before]);
  });

  test("one slow statement at the start is not taken for the round trip", async () => {
    const url = await startMysqlProxy(database.url, (client, upstream) => {
      client.on("data", (chunk) => setTimeout(() => upstream.write(chunk), chunk.includes("SET NAMES") ? 2000 : 0));
      upstream.pipe(client);
    });
    expect((await open(1, url)).opened.server.roundTripMs).toBeLessThan(2000);
  });

  test.each([
    ["an error", "SELECT 9223372036854775807 + id FROM t WHERE id = 1", "out of range"],
    ["a cut value", "SELECT repeat(s, 1000000000) FROM t WHERE id = 1", "max_allowed_packet"],
    [
      "a cut value before 40,000 other warnings",
      "SELECT repeat(s, 1000000000), (SELECT sum(concat('x', a.id, b.id, c.id) + 0) FROM t a, t b, t c WHERE c.id < 5) FROM t WHERE id = 1",
      "max_allowed_packet",
    ],
    ["a value beyond its budget", "SELECT repeat('x', 2000000)", "larger than 1 MB"],
  ])("%s fails only its own lookup", async (_, text, message) => {
    const { look } = await open();
    const within = (each) => MemoryBudget.during(1, (budget) => look(each, { budget })).catch((error) => error.message);
    expect(await Promise.all(["SELECT 1", text, "SELECT 3"].map(within))).toEqual([
      [["1"]],
      expect.stringContaining(message),
      [["3"]],
    ]);
  });

  test("lookups that are too large for a batch are answered one by one", async () => {
    const { look } = await open();
    const answers = await Promise.all([1, 2, 3].map((digit) => look(`SELECT repeat('${digit}', 6000000)`)));
    expect(answers.map(([[text]]) => [text[0], text.length])).toEqual(["1", "2", "3"].map((digit) => [digit, 6e6]));
  });

  test("a slow lookup does not hold up the others of its batch, and is stopped on the server with its script", async () => {
    const { look } = await open(2);
    const stop = new AbortController();
    const slow = look("SELECT sleep(60)", { signal: stop.signal }).catch((reason) => reason);
    expect(await look("SELECT 1")).toEqual([["1"]]);
    await expect.poll(sleeping, { timeout: 10_000 }).toHaveLength(1);
    stop.abort("stopped");
    expect(await slow).toBe("stopped");
    await expect.poll(sleeping, { timeout: 10_000 }).toEqual([]);
  });
});
