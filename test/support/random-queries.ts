import fc from "fast-check";

export const SCHEMA = `
  CREATE TABLE team (id INTEGER PRIMARY KEY, org TEXT, name TEXT, budget INTEGER);
  CREATE TABLE item (id INTEGER PRIMARY KEY, org TEXT, team_id INTEGER REFERENCES team, owner INTEGER, label TEXT, size INTEGER, at TIMESTAMP);`;

export const RELATIONS = {
  team: { items: { target: "item", many: true, link: (team, item) => item.team_id === team.id } },
  item: { team: { target: "team", many: false, link: (item, team) => item.team_id === team.id } },
};

const number = fc.integer({ min: 0, max: 6 });
const text = fc.constantFrom("", "a", "A", "ab", "b%", "_b", "é", "É", "'");
const instant = fc
  .integer({ min: 0, max: 14 })
  .map((n) => new Date(Date.UTC(2024, 0, 27, n * 16)).toISOString().replace(".000", ""));
const FIELDS = {
  team: { id: number, name: text, budget: number },
  item: { id: number, team_id: number, owner: number, label: text, size: number, at: instant },
};
const PATHS = { team: Object.keys(FIELDS.team), item: [...Object.keys(FIELDS.item), "team.name", "team.budget"] };
const NUMBERS = { team: ["budget"], item: ["size", "team.budget"] };

const maybe = (arbitrary) => fc.option(arbitrary, { freq: 4 });
const org = fc.constantFrom("a", "a", "a", "b");
const numbered = (row, length) =>
  fc
    .array(row, { minLength: length, maxLength: length })
    .map((rows) => rows.map((each, index) => ({ ...each, id: index + 1 })));

export const tables = fc.record({
  team: numbered(fc.record({ org, name: maybe(text), budget: maybe(number) }), 5),
  item: numbered(
    fc.record({
      org,
      team_id: maybe(fc.integer({ min: 1, max: 4 })),
      owner: maybe(fc.integer({ min: 1, max: 2 })),
      label: maybe(text),
      size: maybe(number),
      at: maybe(instant),
    }),
    16,
  ),
});

function testOn(value) {
  const one = (operators, operand) =>
    fc.tuple(fc.constantFrom(...operators), operand).map(([operator, given]) => ({ [operator]: given }));
  const tests = [
    value,
    one(["ne", "lt", "lte", "gt", "gte"], value),
    fc.record({ gte: value, lt: value }),
    one(["in", "not_in"], fc.array(value, { maxLength: 3 })),
    one(["is_nil"], fc.boolean()),
  ];
  return fc.oneof(
    ...tests,
    ...(value === text ? [one(["contains", "icontains", "starts_with", "ends_with"], text)] : []),
  );
}

function filterOn(table, depth) {
  const leaves = Object.entries(FIELDS[table]).map(([name, value]) => fc.record({ [name]: testOn(value) }));
  if (depth === 0) return fc.oneof(...leaves);
  const inner = filterOn(table, depth - 1);
  const related = Object.entries(RELATIONS[table]).map(([name, { target }]) =>
    fc.record({ [name]: filterOn(target, depth - 1) }),
  );
  return fc.oneof(
    inner,
    ...related,
    fc.record({ not: inner }),
    fc.record({ or: fc.array(inner, { maxLength: 3 }) }),
    fc.record({ and: fc.array(inner, { maxLength: 2 }) }),
  );
}

const sortOn = (names) =>
  fc.array(
    fc.tuple(fc.constantFrom("", "-", "++", "--"), fc.constantFrom(...names)).map((parts) => parts.join("")),
    { maxLength: 2 },
  );
const some = (keys) => fc.record(keys, { requiredKeys: [] });

function readOn(table) {
  const [[relation, { target }]] = Object.entries(RELATIONS[table]);
  const path = fc.constantFrom(...PATHS[table]);
  const operation = fc.oneof(
    fc.constant("count"),
    fc.tuple(fc.constantFrom("count", "count_distinct", "min", "max", "list", "first"), path),
    fc.tuple(fc.constantFrom("sum", "avg"), fc.constantFrom(...NUMBERS[table])),
  );
  const rows = { filter: filterOn(table, 2), sort: sortOn(PATHS[table]) };
  const window = { limit: number, offset: fc.integer({ min: 0, max: 2 }) };
  const nested = some({ filter: filterOn(target, 1), sort: sortOn(PATHS[target]), limit: number }).map((options) => ({
    ...options,
    fields: Object.keys(FIELDS[target]),
  }));
  const fields = nested.map((options) => [...Object.keys(FIELDS[table]), { [relation]: options }]);
  const groupKey = table === "item" ? fc.constantFrom(...PATHS.item, "at:month", "at:day") : path;
  const merged = (required, optional) =>
    fc.tuple(fc.record(required), some(optional)).map(([a, b]) => ({ table, input: { ...a, ...b } }));
  return fc.oneof(
    merged({ fields }, { ...rows, ...window }),
    merged({ fields, page: fc.record({ limit: fc.integer({ min: 3, max: 8 }), count: fc.constant(true) }) }, rows),
    merged({ operation: fc.oneof(operation, fc.constant("exists")) }, { ...rows, ...window }),
    merged(
      {
        group_by: fc.uniqueArray(groupKey, { minLength: 1, maxLength: 2 }),
        aggregate: fc.record({ n: fc.constant("count"), x: operation }),
      },
      { filter: rows.filter, sort: sortOn(["n"]), ...window },
    ),
  );
}

export const reads = fc.oneof(readOn("item"), readOn("item"), readOn("team"));
