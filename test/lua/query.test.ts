import { describe, expect, test } from "vitest";
import { action, errorOf, resultOf, startApp } from "../support/apps.js";

const app = await startApp({ sources: {} });

const ORDERS = [
  {
    id: 1,
    total: 0.1,
    at: "2026-03-01T23:30:00-02:00",
    tags: ["a"],
    user: { name: "Éa" },
    lines: [{ n: 2 }, { n: 3 }],
  },
  { id: 2, total: 0.2, at: "2026-03-02", tags: [], user: { name: "Bo" }, lines: [], paid: true },
  { id: 3, at: "2026-03-01T23:59:59.5Z", tags: ["a", "b"], lines: [{ n: 9 }], paid: false },
];
const ids = (input) => `query(args, { operation = { "list", "id" }, ${input} })`;

describe("query", () => {
  test.each([
    [ids('filter = { at = { gte = "2026-03-02" } }'), [1, 2]],
    [ids('filter = { at = "2026-03-02T01:30:00Z" }'), [1]],
    [ids('sort = "at"'), [3, 2, 1]],
    [ids('sort = "-paid"'), [1, 2, 3]],
    [ids('filter = { tags = { contains = "a" } }'), [1, 3]],
    [ids('filter = { user = { name = { icontains = "éA" } } }'), [1]],
    [ids("filter = { lines = { n = { gt = 2 } }, user = { is_nil = true } }"), [3]],
    [ids('filter = { ["not"] = { total = 0.1 } }'), [2]],
    [ids("filter = { paid = false }"), [3]],
    ['query(args, { operation = { "sum", "total" } })', 0.3],
    [
      'query(args, { group_by = "at:day", aggregate = { n = "count" } })',
      [
        { at_day: "2026-03-01", n: 1 },
        { at_day: "2026-03-02", n: 2 },
      ],
    ],
    [
      'query(args, { fields = { "id", "user.name", { lines = { operation = { "sum", "n" } } } }, limit = 1 })',
      [{ id: 1, user: { name: "Éa" }, lines: 5 }],
    ],
    ['query(args, { fields = { "*", { lines = { limit = 1 } } }, limit = 1 })', [{ ...ORDERS[0], lines: [{ n: 2 }] }]],
    ["query(args)", ORDERS],
    ['query({ b = { n = 1 }, a = { n = 2 }, [7] = { n = 3 } }, { operation = { "list", "n" } })', [3, 2, 1]],
    ['query({ { n = math.maxinteger }, { n = math.maxinteger } }, { operation = { "sum", "n" } }) > 1.8e19', true],
    [
      'query({ { n = 9007199254740993 }, { n = 9007199254740992 } }, { filter = { n = 9007199254740993 }, operation = "count" })',
      1,
    ],
    [
      'query({ { [\'a"] or error() --\'] = "]] x" } }, { filter = { [\'a"] or error() --\'] = "]] x" }, operation = "count" })',
      1,
    ],
  ])("%s", async (script, result) => {
    expect(await app.eval(script, { args: ORDERS })).toEqual({ result });
  });

  test("with no rows, any field is accepted", async () => {
    const script = `local filter = { a = { gt = 1 }, b = { c = 2 } }
      return query({}, { filter = filter, sort = "b.c", fields = { "a", { b = { "c" } } } }), query({}, { operation = "count" }),
        query({}, { group_by = "d:month", aggregate = { s = { "sum", "x" } } }), query({}, { aggregate = { n = "count" } })`;
    expect(await resultOf(app, script)).toEqual([[], 0, [], [{ n: 0 }]]);
  });

  test("rows that differ from the first ones count too", async () => {
    const rows = "local rows = {} for i = 1, 100 do rows[i] = { n = i, lines = {} } end";
    const count = (change, filter) =>
      resultOf(app, `${rows} ${change} return query(rows, { filter = ${filter}, operation = "count" })`);
    expect(await count("rows[90].late = 1", "{ late = 1 }")).toBe(1);
    expect(await count('rows[90].n = "1000.5"', "{ n = { gt = 100 } }")).toBe(1);
    expect(await count("rows[90].n = null", "{ n = { gt = 0 } }")).toBe(99);
    expect(await count("rows[90].lines = { { a = 1 } } rows[91].lines = { { a = 2 } }", "{ lines = { a = 1 } }")).toBe(
      1,
    );
    expect(await count("rows.extra = { n = 1 } rows[500] = { n = 1 } rows[50] = nil", "{ n = { gt = 0 } }")).toBe(101);
  });

  test.each([
    ["null", "true, false", 'sort = "v", operation = { "first", "v" }', false],
    ["false", "null, true", 'sort = "v", offset = 20, operation = { "first", "v" }', true],
    ['""', '"2026-03-01T12:00:00+05:00", "2026-03-01T09:00:00Z"', 'operation = { "max", "v" }', "2026-03-01T09:00:00Z"],
    ['"2026-03-01"', '""', 'filter = { v = { lt = "2026-02-01" } }, operation = "count"', 0],
    ['"2026-03-01"', '""', 'operation = { "min", "v" }', "2026-03-01"],
    ["1", '"5.0", "05"', 'filter = { v = 5 }, operation = "count"', 2],
    ["0", "1000.10, -999.99, -0.11", 'operation = { "sum", "v" }', 0],
  ])("20 times %s, then %s: %s", async (first, rest, input, result) => {
    const script = `local rows = {} for i = 1, 20 do rows[i] = { v = ${first} } end
      for _, v in ipairs({ ${rest} }) do rows[#rows + 1] = { v = v } end return query(rows, { ${input} })`;
    expect(await app.eval(script)).toEqual({ result });
  });

  test("a null and a nil tie in a sort", async () => {
    const rows = "{ { id = 1, v = null }, { id = 2 }, { id = 3, v = null }, { id = 4 }, { id = 5, v = 0 } }";
    const sorted = (sort) => resultOf(app, `query(${rows}, { sort = "${sort}", operation = { "list", "id" } })`);
    expect(await sorted("++v")).toEqual([1, 2, 3, 4, 5]);
    expect(await sorted("v,-id")).toEqual([5, 4, 3, 2, 1]);
  });

  test("text from a CSV file is a number beside a number, and sorting it warns", async () => {
    const rows = 'csv.decode("Unit Price\\n9\\n10.50\\n\\"\\"")';
    const script = `query(${rows}, { filter = { ["Unit Price"] = { gt = 9.5 } }, operation = { "sum", "Unit Price" } })`;
    expect(await app.eval(script)).toEqual({ result: 10.5 });
    expect(await resultOf(app, `#query(${rows}, { filter = { ["Unit Price"] = 10.5 } })`)).toBe(1);
    expect(await app.eval(`query(${rows}, { sort = "-Unit Price", limit = 1 })`)).toEqual({
      result: [{ "Unit Price": "9" }],
      warnings: [expect.stringContaining("tonumber")],
    });
  });

  test.each([
    ["query(args, { filter = { totl = 1 } })", "unknown_field", "Did you mean `total`?"],
    ["query(args, { where = {} })", "unknown_field", "Did you mean `filter`?"],
    ['query(args, { filter = { total = "much" } })', "invalid_filter", "must be a number"],
    ["query(args, { filter = { total = { above = 1 } } })", "invalid_filter", "Unknown operator"],
    ['query(args, { sort = "lines.n" })', "invalid_sort", "many records"],
    ['query(args, { sort = "tags" })', "invalid_sort", "no order"],
    [
      'query(args, { operation = { "sum", "user.name" } })',
      "runtime_error",
      '`name` is used as a number, and holds "Éa"',
    ],
    ["query(args, { page = {} })", "invalid_input", "`limit` and `offset`"],
    ["query({ 1, 2 })", "invalid_input", "list of records"],
    ["query({ items = args, more = true })", "invalid_input", "give that part"],
    ["query(nil)", "invalid_input", "list of records"],
  ])("%s is refused", async (script, code, text) => {
    expect(await errorOf(app, script, { args: ORDERS })).toMatchObject({
      code,
      message: expect.stringContaining(text),
      line: 1,
    });
  });
});

describe("csv and base64", () => {
  test.each([
    [
      'csv.encode({ { b = 1, a = \'x,"y"\' }, { c = true, a = "l\\nm" } })',
      'a,b,c\r\n"x,""y""",1,\r\n"l\nm",,true\r\n',
    ],
    ['csv.encode({ { a = 1, b = { 1, 2 } } }, { columns = { "b", "a" } })', 'b,a\r\n"[1,2]",1\r\n'],
    [
      'csv.encode({ { ["=h"] = "=1+1" }, { ["=h"] = " @x" }, { ["=h"] = -5 }, { ["=h"] = "-5.50" }, { ["=h"] = "-1+1" }, {} })',
      "'=h\r\n'=1+1\r\n' @x\r\n-5\r\n-5.50\r\n'-1+1\r\n\"\"\r\n",
    ],
    ['csv.encode({ { a = "x;=1" } })', 'a\r\n"x;=1"\r\n'],
    ['csv.encode(csv.decode("z;y\\n1;2"))', "z,y\r\n1,2\r\n"],
    ['csv.encode(csv.decode("z,y"))', "z,y\r\n"],
    ["csv.encode({})", ""],
    ['csv.decode("")', []],
    ['csv.decode("a,b,\\n1,2,\\n  \\n")', [{ a: "1", b: "2" }]],
    ['csv.decode("\\u{feff}a\\tb\\r\\n007\\t\\r\\n\\r\\n")', [{ a: "007", b: "" }]],
    [
      'csv.decode("name;price, net\\nA;1\\nB;2,5")',
      [
        { name: "A", "price, net": "1" },
        { name: "B", "price, net": "2,5" },
      ],
    ],
    ['csv.decode("sep=|\\n,a|b\\n1|2")', [{ ",a": "1", b: "2" }]],
    ['csv.decode(",a\\n0,1")', [{ column_1: "0", a: "1" }]],
    ['csv.decode("a:b\\n1:2", { separator = ":" })', [{ a: "1", b: "2" }]],
    ['csv.decode("\\255\\254a\\0\\n\\0\\233\\0")', [{ a: "é" }]],
    ['base64.encode("\\255\\0é")', "/wDDqQ=="],
    ['base64.decode("_wDD\\nqQ") == "\\255\\0é"', true],
  ])("%s", async (script, result) => {
    expect(await app.eval(script)).toEqual({ result });
  });

  test("a title above the header is a warning", async () => {
    expect((await app.eval('csv.decode("Sales,,\\na,b,c\\n1,2,3")')).warnings).toEqual([
      expect.stringContaining("may be a title"),
    ]);
  });

  test("a column that no row has is a warning", async () => {
    expect(await app.eval('csv.encode({ { name = "a" } }, { columns = { "name", "nmae" } })')).toEqual({
      result: "name,nmae\r\na,\r\n",
      warnings: ["No row has `nmae`, so that column is empty. Did you mean `name`?"],
    });
  });

  test.each([
    ['csv.decode("a,b\\n1,2\\n3")', "line 3"],
    ["csv.decode('a,b\\n1,\"2')", "Quote Not Closed"],
    ['csv.decode("a,a\\n1,2")', "two columns called `a`"],
    ['csv.decode("a\\n\\233")', "not text in UTF-8"],
    ['csv.decode("name;price, EUR\\nA;1,50")', 'could be "," or ";"'],
    ["csv.decode(7)", "takes text"],
    ["csv.encode({ { 1, 2 } })", "item 1 is a list"],
    ["csv.encode({}, { header = true })", "has no `header`"],
    ['base64.decode("a*b")', 'holds "*"'],
    ['base64.decode("abcde")', "cut short"],
    ['csv.parse("a")', "csv.decode and csv.encode"],
  ])("%s is refused", async (script, text) => {
    expect((await errorOf(app, script)).message).toContain(text);
  });
});

test("a source, a global or a variable of a helper's name wins", async () => {
  const own = await startApp({
    sources: { csv: { actions: { ping: action(() => "pong") } } },
    globals: { query: "$actor.q" },
  });
  expect(await resultOf(own, "base64 = 3 return csv.ping(), query, base64", { actor: { q: "x" } })).toEqual([
    "pong",
    "x",
    3,
  ]);
  expect((await errorOf(own, "return query")).message).toContain("Undefined global `query`");
});
