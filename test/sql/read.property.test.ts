import fc from "fast-check";
import { createApp } from "tidelock";
import { expect, test } from "vitest";
import { resultOf, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { literal, propertyRun } from "../support/properties.js";
import { reads, SCHEMA, tables } from "../support/random-queries.js";
import { referenceRead } from "../support/reference.js";
import { describeEngines, isMysql } from "../support/suites.js";

// A case is one read, and each set of tables serves a batch of them.
const BATCH = 100;
const { settings, timeout } = propertyRun(1000, BATCH);
const batch = fc.array(reads, { minLength: BATCH, maxLength: BATCH });

// A paged read is followed to its end, and its cursors and count are kept.
const SCRIPT = `
  local answers = {}
  for index, read in ipairs(args) do
    local value, pages = assert(db[read.table].read(read.input)), nil
    if read.input.page then
      local page = value
      value, pages = page.results, { count = page.count, cursors = {} }
      while page.more do
        table.insert(pages.cursors, page.next)
        read.input.page.after = page.next
        page = assert(db[read.table].read(read.input))
        table.move(page.results, 1, #page.results, #value + 1, value)
      end
    end
    answers[index] = { value = value, pages = pages }
  end
  return answers`;

// The rows are linked both ways, so they hold cycles. A script's own rows may spell a nil as `null`.
const QUERY_SCRIPT = `
  local rows, answers = { team = assert(db.team.read()), item = assert(db.item.read()) }, {}
  for _, team in ipairs(rows.team) do team.items = {} end
  for _, item in ipairs(rows.item) do
    item.team = rows.team[item.team_id]
    if item.team then table.insert(item.team.items, item) end
    if item.id % 7 == 0 then item.size, item.team, item.label = item.size or null, item.team or null, item.label or null end
  end
  for index, read in ipairs(args) do
    local ok, value = pcall(query, rows[read.table], read.input)
    answers[index] = { read = assert(db[read.table].read(read.input)), code = not ok and value.code or nil }
    if ok then answers[index].queried = value end
  end
  return answers`;

/** `query` refuses a field that no related row has. */
function hasEmptyColumn({ team, item }) {
  const linked = [
    team.filter(({ id }) => item.some((each) => each.team_id === id)),
    item.filter((each) => each.team_id),
  ];
  return linked.some((rows) => Object.keys(rows[0] ?? {}).some((name) => rows.every((row) => row[name] === null)));
}

const rounded = (value) =>
  JSON.parse(JSON.stringify(value ?? null, (_, item) => (typeof item === "number" ? Number(item.toFixed(9)) : item)));

const CALLER = { actor: { id: 1 }, tenant: "a" };
const RESOURCES = {
  team: {
    tenant: "org",
    allow: { read: [{ where: { id: { ne: 2 } } }] },
    fields: { budget: { read: [{ where: { id: { lt: 4 } } }] } },
  },
  item: {
    tenant: "org",
    allow: { read: [{ where: { owner: "$actor.id" } }, { where: { team: { id: 1 } } }] },
    fields: Object.fromEntries(["size", "at"].map((name) => [name, { read: [{ where: { owner: "$actor.id" } }] }])),
  },
};

/** What those rules let the caller see, worked out by hand: a hidden row is undefined, a hidden field null. */
const SEEN = {
  team: (row) => (row.org !== "a" || row.id === 2 ? undefined : row.id < 4 ? row : { ...row, budget: null }),
  item: (row, data) => {
    if (row.org !== "a") return undefined;
    if (row.owner === 1) return row;
    return row.team_id === 1 && data.team[0].org === "a" ? { ...row, size: null, at: null } : undefined;
  },
};
const UNREAD_BY_RULES = { team: ["name", "budget"], item: ["label", "size", "at"] };
const mapTables = (data, change) =>
  Object.fromEntries(
    Object.entries(data).map(([table, rows]) => [table, rows.flatMap((row, index) => change(table, row, index) ?? [])]),
  );

describeEngines("%s", { timeout }, async (dialect) => {
  const database = await createDatabase(dialect, SCHEMA);
  const open = await startApp({ sources: { db: { sql: database.url } } });
  const ruled = await startApp({ sources: { db: { sql: database.url, resources: RESOURCES } } });

  async function load(data) {
    // SQLite gets its instants in three spellings.
    const spell = (at, id) =>
      [at, at.replace("T", " ").slice(0, -1), new Date(Date.parse(at) + 36e6).toISOString().replace("Z", "+10:00")][
        dialect === "sqlite" ? id % 3 : Number(isMysql(dialect))
      ];
    const inserts = ["team", "item"].map((table) => {
      const rows = data[table].map(
        (row) => `(${Object.values(row.at ? { ...row, at: spell(row.at, row.id) } : row).map(literal)})`,
      );
      return `INSERT INTO ${table} (${Object.keys(data[table][0])}) VALUES ${rows};`;
    });
    await database.run(`DELETE FROM item; DELETE FROM team; ${inserts.join(" ")}`);
    // Dead rows would pile up in the long mode, and make the planner compile every query.
    if (dialect === "postgres") await database.run("VACUUM ANALYZE item, team");
  }

  function expectReference(answers, data, args) {
    args.forEach(({ table, input }, index) => {
      const expected = referenceRead(data, table, input);
      expect(rounded(answers[index].value), JSON.stringify({ table, input })).toEqual(rounded(expected));
      if (input.page) expect(answers[index].pages.count).toBe(expected.length);
    });
  }

  test("query gives what read gives on the same rows", async () => {
    const agrees = async (data, reads, copies) => {
      // A longer list is compiled from its first rows only, which may lack a field or its nulls.
      const item = Array.from({ length: copies }, () => data.item)
        .flat()
        .map((row, index) => ({ ...row, id: index + 1 }));
      await load({ ...data, item });
      const args = reads.filter(({ input }) => !input.page);
      for (const [index, { read, queried, code }] of (await resultOf(open, QUERY_SCRIPT, { args })).entries()) {
        const isUnknown = code === "unknown_field" && hasEmptyColumn(data);
        if (!isUnknown)
          expect([code, rounded(queried)], JSON.stringify(args[index])).toEqual([undefined, rounded(read)]);
      }
    };
    await fc.assert(fc.asyncProperty(tables, batch, fc.integer({ min: 1, max: 2 }), agrees), settings);
  });

  test("random reads agree with an evaluation in memory", async () => {
    const agrees = async (data, args) => {
      await load(data);
      expectReference(await resultOf(open, SCRIPT, { args }), data, args);
    };
    await fc.assert(fc.asyncProperty(tables, batch, agrees), settings);
  });

  test.runIf(dialect === "sqlite")(
    "date formats, null keys and odd values in hidden rows change no answer, across a restart",
    async () => {
      const odd = fc.constantFrom(
        null,
        "soon",
        "",
        0,
        -1,
        1.5,
        1767322445,
        1767322445000,
        2461042.5,
        "t",
        "2026-01-02",
        "2026-01-02T03:04:05Z",
        "2026-01-02 03:04:05",
        "{",
        "[1]",
      );
      const hiddenRow = fc.tuple(fc.constantFrom(null, "b", "zz"), odd, odd, odd, odd, odd);
      const QUESTIONS = `local answers = {}
      local function ask(...) answers[#answers + 1] = { ... } end
      ask(db.t.create({ k = "n", at = "2026-05-06T07:08:09.123456Z", day = "1971-01-02", sent_at = "2026-05-06 07:08:09", flag = false }))
      ask(db.t.update({ k = "c", at = "1970-02-03T00:00:00Z", sent_at = "2026-07-01", flag = true }))
      for _, name in ipairs({ "k", "at", "day", "sent_at", "flag", "doc" }) do
        local page = db.t.read({ sort = name, page = { limit = 1 } })
        ask(page, db.t.read({ sort = name, page = { after = page.next } }), db.t.read({ group_by = name }), db.t.read({ operation = { "max", name } }))
        for _, value in ipairs({ "2026-01-02", true, "a" }) do ask(db.t.read({ filter = { [name] = { gte = value } } })) ask(db.t.read({ filter = { [name] = value } })) end
      end
      return answers`;
      const answersWith = async (hidden) => {
        const rows = hidden
          .map((row, index) => `(2, ${[row[0] && row[0] + index, ...row.slice(1)].map(literal)}),`)
          .join(" ");
        const { url } = await createDatabase(
          dialect,
          `CREATE TABLE t (owner INTEGER DEFAULT 1, k TEXT PRIMARY KEY, at DATETIME, day DATE, sent_at TEXT, flag BOOLEAN, doc JSON);
         INSERT INTO t VALUES ${rows} (1, 'a', '2026-01-02 03:04:05', '2026-01-02', '2026-01-02 03:04:05', 't', '{"a":1}'), (1, 'c', NULL, 1767312000000, NULL, NULL, NULL);`,
        );
        const mine = [{ where: { owner: 1 } }];
        const app = await createApp({
          log: "silent",
          sources: { db: { sql: url, allow: { read: mine, write: mine } } },
        });
        return JSON.stringify([await resultOf(app, QUESTIONS), await app.docs().page("db.t"), await app.close()]);
      };
      const alone = await answersWith([]);
      const isUnchanged = async (hidden) => {
        expect(JSON.parse(await answersWith(hidden))).toEqual(JSON.parse(alone));
      };
      await fc.assert(fc.asyncProperty(fc.array(hiddenRow, { minLength: 1, maxLength: 3 }), isUnchanged), settings);
    },
  );

  test("changing what a caller may not see changes no answer", async () => {
    const isUnchanged = async (data, noise, args) => {
      await load(data);
      const before = await resultOf(ruled, SCRIPT, { ...CALLER, args });
      expectReference(
        before,
        mapTables(data, (table, row) => SEEN[table](row, data)),
        args,
      );
      const changed = mapTables(data, (table, row, index) => {
        const seen = SEEN[table](row, data);
        const isHidden = (name) => !seen || SEEN[table]({ ...row, [name]: "probe" }, data)[name] === null;
        return {
          ...row,
          ...Object.fromEntries(
            UNREAD_BY_RULES[table].filter(isHidden).map((name) => [name, noise[table][index][name]]),
          ),
        };
      });
      changed.item.push({ ...noise.item[0], org: "b", id: 99 });
      await load(changed);
      expect(await resultOf(ruled, SCRIPT, { ...CALLER, args })).toEqual(before);
    };
    await fc.assert(fc.asyncProperty(tables, tables, batch, isUnchanged), settings);
  });
});
