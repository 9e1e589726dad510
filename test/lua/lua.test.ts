import { setTimeout as sleep } from "node:timers/promises";
import { CallError } from "tidelock";
import { describe, expect, test } from "vitest";
import { z } from "zod";
import { action, errorOf, memoryLog, resultOf, startApp, tempFolder } from "../support/apps.js";

const log = memoryLog();
const overlap = { now: 0, most: 0 };
const app = await startApp({
  log,
  limits: { parallel: 4 },
  globals: { my_id: "$actor.id" },
  modules: tempFolder({
    "text/shout.lua": "return function(s) return t.echo({ v = s:upper() }) end",
    "loop.lua": 'return require("loop")',
  }),
  sources: {
    t: {
      actions: {
        echo: action((input) => input?.v),
        whoami: action((_, { actor }) => actor?.id),
        fail: action(() => Promise.reject(new CallError("not_found", "No such thing."))),
        crash: action(() => Promise.reject(new Error("password=hunter2"))),
        values: action(() => ({
          gone: null,
          list: [1, null, 3],
          none: [],
          empty: {},
          big: 9007199254740993n,
          when: new Date(0),
          bytes: Buffer.from([255, 0]),
        })),
        typed: action((input) => input, {
          input: z.object({
            n: z.number().int().min(1),
            options: z.object({ tags: z.array(z.string()).optional() }).optional(),
            at: z.date().optional(),
          }),
          output: z.object({ options: z.unknown().optional(), at: z.date().optional() }),
        }),
        slow: action(async ({ v }) => {
          overlap.most = Math.max(overlap.most, ++overlap.now);
          await sleep(20 - v);
          overlap.now--;
          return v;
        }),
        hidden: action(() => 1, { allow: ({ actor }) => actor.role === "admin" }),
        write: action(() => undefined, { kind: "call" }),
        sneaky: action((_, { call }) => call("t.write")),
      },
    },
  },
});

describe("results", () => {
  test.each([
    ["1 + 1", 2],
    ["```lua\nreturn 3\n```", 3],
    ["\ufeffreturn 4 -- comment", 4],
    ["return 1, nil, 3, nil", [1, null, 3]],
    ["return false", false],
    ["return t.echo({ v = 5 })", 5],
    ["return { 1, nil, 3 }", [1, null, 3]],
    ["return { [1000] = 1 }", { 1000: 1 }],
    ["return {}, array({ [20] = 1 })[20]", [[], 1]],
    ["return math.maxinteger", 9223372036854775807n],
    ['return "a\\0é", "\\255"', ["a\0é", { base64: "/w==" }]],
    [
      "return t.values()",
      {
        list: [1, null, 3],
        none: [],
        empty: {},
        big: 9007199254740993n,
        when: "1970-01-01T00:00:00Z",
        bytes: { base64: "/wA=" },
      },
    ],
    [
      "local v = t.values() return #v.list, v.list[2] == null, v.gone == nil, math.type(v.big)",
      [3, true, true, "integer"],
    ],
    [
      "return t.typed({ n = 1, options = {}, at = '2026-01-02T03:04:05+01:00' })",
      { options: {}, at: "2026-01-02T02:04:05Z" },
    ],
    ["return t.write()", true],
    [
      'return json.encode(json.decode(\'{"a":[9007199254740993,null],"b":{}}\'))',
      '{"a":[9007199254740993,null],"b":{}}',
    ],
    ["return require('text.shout')('hi')", "HI"],
    ["x = 1; x = nil; return x == nil", true],
    ["return t:echo({ v = 1 })", 1],
  ])("the result of %s leaves the VM exactly", async (script, expected) => {
    expect(await resultOf(app, script)).toEqual(expected);
  });

  test("a key with nothing to say is left out", async () => {
    expect(await app.eval("local x = 1")).toStrictEqual({});
    expect(await app.eval("print('a', 1, { b = 2 }, nil) error('x')")).toMatchObject({
      output: ['a\t1\t{"b":2}\tnil'],
    });
  });

  test("__proto__ is a key like any other", async () => {
    const result = await resultOf(app, "return t.echo({ v = args })", { args: JSON.parse('{"__proto__":{"a":1}}') });
    expect(JSON.stringify(result)).toBe('{"__proto__":{"a":1}}');
  });
});

describe("calls look synchronous", () => {
  test.each([
    ["pcall", "return select(2, pcall(t.echo, { v = 1 }))", 1],
    [
      "a coroutine",
      "local f = coroutine.wrap(function() for i = 1, 2 do coroutine.yield((t.echo({ v = i }))) end end) return f() + f()",
      3,
    ],
    [
      "a sort",
      "local l = { 3, 1, 2 } table.sort(l, function(a, b) return t.echo({ v = a < b }) end) return l",
      [1, 2, 3],
    ],
    ["gsub", "return (('ab'):gsub('.', function(c) return t.echo({ v = c .. c }) end))", "aabb"],
    ["__index", "return setmetatable({}, { __index = function(_, k) return t.echo({ v = k }) end }).x", "x"],
    ["each", "local n = 0 for v in each(t.echo, { v = { 1, 2 } }) do n = n + v end return n", 3],
  ])("a backend can be called in %s", async (_, script, expected) => {
    expect(await resultOf(app, script)).toEqual(expected);
  });

  test.each([
    "return tostring(setmetatable({}, { __tostring = function() return t.echo({ v = 'x' }) end }))",
    "return xpcall(error, function() return t.echo({ v = 1 }) end)",
    "return tostring(setmetatable({}, { __tostring = function() return coroutine.wrap(t.echo.x and function() return t.echo({ v = 'x' }) end)() end }))",
  ])("a call where Lua cannot yield says so: %s", async (script) => {
    expect((await errorOf(app, script)).message).toContain("cannot wait");
  });
});

describe("assert", () => {
  test("passes a successful false or nil, and gives one value", async () => {
    const script =
      "local l = {} table.insert(l, assert(t.echo({ v = 7 }))) return l, assert(t.echo({ v = false })), assert(t.echo({})) == nil";
    expect(await resultOf(app, script)).toEqual([[7], false, true]);
    expect(await resultOf(app, "local function f() return assert(t.echo({ v = false })) end return f()")).toBe(false);
  });

  test("assert behaves as Lua's own for values that are not a call's result", async () => {
    expect(await resultOf(app, "return select('#', assert(1, nil, 3))")).toBe(3);
    expect(await errorOf(app, "local v = t.echo({ v = false })\nassert(v)")).toMatchObject({
      message: "assertion failed!",
      line: 2,
    });
    expect(await errorOf(app, "local v, err = t.echo({ v = false }) assert(v, err)")).toMatchObject({
      code: "runtime_error",
    });
  });
});

describe("errors", () => {
  test.each([
    ["\nassert(t.fail())", "not_found", 2, "No such thing."],
    ["local function f()\n return t.fail()\nend\nreturn f()", "not_found", 2, "No such"],
    ["local _, err = t.fail()\nreturn 1, err", "not_found", 1, "No such"],
    ["local _, err = t.fail()\nerror('while: ' .. err)", "runtime_error", 2, "while: No such thing."],
    ["return nil, 'why'", "runtime_error", undefined, "why"],
    ["\n\nreturn myid", "runtime_error", 3, "Did you mean `my_id`?"],
    ["local total = 1\nreturn totl", "runtime_error", 2, "Did you mean `total`?"],
    ["return io.open('x')", "runtime_error", 1, "no files"],
    ["\nreturn t.ecko({})", "unknown_callable", 2, "Did you mean `t.echo`?"],
    ["return t()", "unknown_callable", 1, "is a namespace"],
    ["local a = 1\nif a != 2 then end", "syntax_error", 2, "~="],
    ["return { in = 1 }", "syntax_error", 1, '["in"]'],
    ["```lua\nlocal x\nreturn x.y\n```", "runtime_error", 3, "local 'x'"],
    ["return t.typed({})", "required", 1, "`n` is required"],
    ["return t.typed({ n = 0 })", "invalid_input", 1, "`n`"],
    ["return t.typed({ n = 1, options = { tag = 1 } })", "unknown_field", 1, "Did you mean `tags`?"],
    ["return t.echo({ v = print })", "invalid_input", 1, "input.v is a function"],
    ["local a = {} a.b = { a } return a", "invalid_result", undefined, "result.b[1] is a cycle"],
    ["return { x = { 0/0 } }", "invalid_result", undefined, "result.x[1] is NaN"],
    ["return t.echo", "invalid_result", undefined, "is a callable"],
    ["return ago(1, 'dai')", "runtime_error", 1, "Did you mean `day`?"],
    ["return require('../secret')", "runtime_error", 1, "no module"],
    ["return require('loop')", "runtime_error", 1, "requires itself"],
    ["return t.sneaky()", "read_only", 1, "may only read"],
  ])("the script %s fails with its code and line", async (script, code, line, text) => {
    const error = await errorOf(app, script, { actor: { id: 1 } });
    expect({ code: error.code, line: error.line }).toEqual({ code, line });
    expect(error.message).toContain(text);
  });

  test("an exception's text goes only to the log", async () => {
    const { code, message } = await errorOf(app, "return t.crash()");
    const logged = log.lines.find((line) => line.error === "password=hunter2");
    expect(code).toBe("internal");
    expect(message).toContain(logged.id);
    expect(message).not.toContain("hunter2");
  });

  test("check compiles without running", async () => {
    expect(await app.check("while true do end")).toEqual({ ok: true });
    expect(await app.check("\nreturn (")).toMatchObject({ ok: false, error: { code: "syntax_error", line: 2 } });
  });
});

describe("identity", () => {
  test("changing a global changes no one's rights", async () => {
    expect(await resultOf(app, "my_id = 2 actor = { id = 2 } return t.whoami()", { actor: { id: 1 } })).toBe(1);
  });

  test("a global that the caller lacks is undefined", async () => {
    expect((await errorOf(app, "return my_id")).message).toContain("Undefined global");
  });

  test("a hidden callable looks like a missing one", async () => {
    const [hidden, missing] = [await errorOf(app, "t.hidden()"), await errorOf(app, "t.hiddem()")];
    expect(JSON.stringify(hidden).replace("hidden", "hiddem")).toBe(JSON.stringify(missing));
    expect(await resultOf(app, "t.hidden()", { actor: { role: "admin" } })).toBe(1);
  });

  test("only, readOnly and dryRun", async () => {
    expect((await errorOf(app, "return t.echo()", { only: ["t.who*"] })).code).toBe("unknown_callable");
    expect((await errorOf(app, "return t.echo()", { only: [] })).message).toContain("Undefined global `t`");
    expect((await errorOf(app, "return t.write()", { readOnly: true })).code).toBe("read_only");
    expect((await app.eval("return t.write()", { dryRun: true })).writes).toEqual([
      { call: "t.write", count: 1, status: "failed", code: "read_only" },
    ]);
    expect((await app.eval("t.write() error('x')")).writes).toEqual([
      { call: "t.write", count: 1, status: "committed" },
    ]);
  });
});

describe("parallel", () => {
  test("overlaps calls up to the limit, and keeps their order", async () => {
    const items = Array.from({ length: 12 }, (_, index) => index);
    expect(
      await resultOf(app, "return parallel(args, function(v) return t.slow({ v = v }) end)", { args: items }),
    ).toEqual(items);
    expect(overlap.most).toBe(4);
  });

  test("parallel can be nested, and returns the first failure", async () => {
    const nested =
      "return parallel({ function() return parallel({ { v = 1 }, { v = 2 } }, t.echo) end, function() end })";
    expect(await resultOf(app, nested)).toEqual([[1, 2], null]);
    const failing =
      "local r, err = parallel({ function() t.echo() return t.fail() end, function() t.echo() error('late') end }) return r == nil, err.code";
    expect(await resultOf(app, failing)).toEqual([true, "not_found"]);
  });
});

describe("dates", () => {
  test.each([
    ['date.add("2024-01-31", 1, "month")', "2024-02-29"],
    ['date.add("2024-01-31", -2, "hours")', "2024-01-30T22:00:00Z"],
    ['date.diff("2024-03-01", "2024-02-28 12:00:00", "days")', 1],
    ['date.diff("2023-03-01", "2024-02-29", "years")', 0],
    ['date.diff("2024-01-15", "2024-03-15", "months")', -2],
    ['date.diff(from_now(3, "days"), ago(4, "day"), "week")', 1],
    ["os.time({ year = 1970, month = 1, day = 2, hour = 0 })", 86400],
    ['os.date("!%F %T %a %b %j %V", 1735603200)', "2024-12-31 00:00:00 Tue Dec 366 01"],
    ['os.date("*t", 0).wday', 5],
    ["today() == now():sub(1, 10)", true],
  ])("the date expression %s has the right value", async (script, expected) => {
    expect(await resultOf(app, script)).toBe(expected);
  });
});

test("parallel runs the named functions beside the listed ones", async () => {
  const script = "local all = parallel({ function() return 1 end, x = function() return 2 end }) return all[1], all.x";
  expect(await resultOf(app, script)).toEqual([1, 2]);
});
