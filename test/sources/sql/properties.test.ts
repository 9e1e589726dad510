import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { resultOf, startApp } from "../../support/apps.js";
import { createDatabase, DIALECTS } from "../../support/databases.js";
import { literal, propertyRun } from "../../support/properties.js";
import { reads, SCHEMA, tables } from "../../support/random-queries.js";
import { referenceRead } from "../../support/reference.js";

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

describe.each(DIALECTS)("%s", { timeout }, async (dialect) => {
  const database = await createDatabase(dialect, SCHEMA);
  const open = await startApp({ sources: { db: { sql: database.url } } });
  const ruled = await startApp({ sources: { db: { sql: database.url, resources: RESOURCES } } });

  async function load(data) {
    // SQLite gets its instants in three spellings.
    const spell = (at, id) =>
      [at, at.replace("T", " ").slice(0, -1), new Date(Date.parse(at) + 36e6).toISOString().replace("Z", "+10:00")][
        dialect === "sqlite" ? id % 3 : 0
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

  test("random reads agree with an evaluation in memory", async () => {
    const agrees = async (data, args) => {
      await load(data);
      expectReference(await resultOf(open, SCRIPT, { args }), data, args);
    };
    await fc.assert(fc.asyncProperty(tables, batch, agrees), settings);
  });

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
