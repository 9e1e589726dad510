import { join } from "node:path";
import { expect, test } from "vitest";
import { tempFolder } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { serveLargeReplies } from "../support/large-reply-server.js";
import { CLIENTS, connectClient, inProject, serveHttp } from "../support/processes.js";
import { describeEngines, kindOf } from "../support/suites.js";

async function serveWithSmallHeap(sources) {
  const config = join(tempFolder({ "c.json": JSON.stringify({ sources, limits: { timeoutMs: 55_000 } }) }), "c.json");
  const { url } = await serveHttp(["--config", config], { NODE_OPTIONS: "--max-old-space-size=384" });
  return connectClient(CLIENTS[2], { url });
}

/** Views, so that the test need not store the data. */
const VIEWS = {
  sqlite: `CREATE VIEW huge AS SELECT 1 AS id, zeroblob(270000000) AS data;
    CREATE VIEW wide AS SELECT a.id * 100 + b.id * 10 + c.id AS id, printf('%.*c', 500000, 'x') AS data FROM ten a, ten b, ten c;
    CREATE VIEW nested AS SELECT 1 AS id, '[' || replace(printf('%.*c', 10000000, 'x'), 'x', '[],') || '1]' AS data;`,
  postgres: `CREATE VIEW huge AS SELECT 1 AS id, repeat(repeat('x', 1000), 270000)::bytea AS data;
    CREATE VIEW wide AS SELECT id, repeat(repeat('x', 1000), 500) AS data FROM generate_series(1, 1000) AS id;
    CREATE VIEW nested AS SELECT 1 AS id, '[' || repeat('[],', 10000000) || '1]' AS data;`,
  // One value cannot exceed max_allowed_packet, so the large row has many.
  mysql: `CREATE VIEW huge AS SELECT 1 AS id, ${Array.from({ length: 20 }, (_, n) => `repeat('x', 14000000) AS data${n || ""}`)};
    CREATE VIEW wide AS SELECT a.id * 100 + b.id * 10 + c.id AS id, repeat('x', 500000) AS data FROM ten a, ten b, ten c;
    CREATE VIEW nested AS SELECT 1 AS id, concat('[', repeat('[],', 5000000), '1]') AS data;`,
};

describeEngines("on %s, under a heap of 384 MB", async (engine) => {
  const digits = Array.from({ length: 10 }, (_, n) => `(${n})`);
  const database = await createDatabase(
    engine,
    `CREATE TABLE ten (id INTEGER PRIMARY KEY); INSERT INTO ten VALUES ${digits}; ${VIEWS[kindOf(engine)]}`,
  );
  const resources = {
    ten: {},
    huge: { key: "id" },
    wide: { key: "id" },
    nested: { fields: { data: { type: "json" } } },
  };
  const client = await serveWithSmallHeap({ db: { sql: database.url, allow: { read: true }, resources } });

  test.each([
    'db.huge.get({ id = 1, fields = { "*", "data" } })',
    "db.wide.read()",
    "each(db.wide.read)()",
    'db.select("select * from wide")',
    "db.nested.read()",
    "parallel({ 1, 2, 3, 4 }, function() return db.wide.read() end)",
    "(function() for _ = 1, 5 do db.wide.read() end return db.wide.read() end)()",
  ])("%s is too large, and other callers go on", async (call) => {
    const [large, small] = await Promise.all([client.eval(`assert(${call})`), client.eval("#db.ten.read()")]);
    expect(large.error.code, large.error.message).toBe("too_large");
    expect(small).toEqual({ result: 10 });
    expect(await client.eval("#db.wide.read({ limit = 20 })")).toEqual({ result: 20 });
  });
});

test.each(["stdio", "json", "events"])(
  "a reply of 250 MB from an MCP server over %s is too large, and other calls go on",
  async (kind) => {
    const mcp =
      kind === "stdio"
        ? { command: process.execPath, args: [inProject("test/support/large-reply-server.js"), "stdio"] }
        : { url: await serveLargeReplies(kind) };
    const client = await serveWithSmallHeap({ up: { mcp } });
    const { result } = await client.eval(`return parallel({ 250, 11, 0 }, function(mb)
    local text, err = up.fill({ mb = mb })
    return err and err.code or #text end)`);
    expect(result).toEqual(["too_large", 11_000_000, 0]);
  },
);
