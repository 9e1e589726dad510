import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { LuaFactory } from "wasmoon";
import { LUA_GLOBALS } from "../../dist/lua/globals.js";
import { action, checkpoint, errorOf, resultOf, startApp } from "../support/apps.js";

const sources = {
  t: {
    actions: {
      echo: action((input) => input?.v),
      nap: action(({ ms }) => sleep(ms)),
      never: action(() => new Promise(() => {})),
    },
  },
};
const quick = await startApp({ sources, limits: { cpuMs: 150 } });
const small = await startApp({ sources, limits: { memoryMb: 8, calls: 100, cpuMs: 20_000 } });
const roomy = await startApp({ sources, limits: { cpuMs: 20_000 } });

const IS_CLEAN = "return rawget(_G, 'mark') == nil and ('x'):rep(2) == 'xx' and t.echo({ v = true })";
const closing = (body) => `setmetatable({}, { ${body} = function() while true do end end })`;

describe("a hostile script ends in the right error, and the next is clean", () => {
  test.each(
    [
      [quick, "while true do end", "cpu_limit"],
      [quick, "while true do pcall(function() while true do end end) end", "cpu_limit"],
      [quick, "xpcall(error, function() while true do end end)", "cpu_limit"],
      [quick, `local x <close> = ${closing("__close")}`, "cpu_limit"],
      [quick, `${closing("__gc")} collectgarbage()`, "cpu_limit"],
      [quick, `error(${closing("__tostring")})`, "cpu_limit"],
      [quick, "return ('a'):rep(40):find(('a*'):rep(40) .. 'b')", "cpu_limit"],
      [quick, "while true do transaction(function() end) end", "cpu_limit"],
      [quick, "while true do print('flood') end", "cpu_limit"],
      [small, "return ('x'):rep(1e7)", "memory_limit"],
      [small, "return ('x'):rep(1e12)", "memory_limit"],
      [small, "local l = {} for i = 1, 1e9 do l[i] = { i } end", "memory_limit"],
      [small, "keep = {} coroutine.wrap(function() for i = 1, 1e9 do keep = { keep } end end)()", "memory_limit"],
      [roomy, "local s = 'x' while true do s = s .. s end", "memory_limit"],
      [roomy, "local function f() return 1 + f() end f()", "runtime_error"],
      [roomy, "local function f() return (('x'):gsub('.', f)) end f()", "runtime_error"],
      [roomy, "local function f() return parallel({ f }) end return f()", "runtime_error"],
      [roomy, "local function f() return coroutine.wrap(f)() end f()", "runtime_error"],
      [roomy, `return ${"(".repeat(5000)}1${")".repeat(5000)}`, "syntax_error"],
      [roomy, "local l = {} for i = 1, 50000 do l = { l } end return l", "too_large"],
      [small, "local l = { 'x' } for i = 1, 60 do l = { l, l } end return l", "too_large"],
      [small, "local l = { 'x' } for i = 1, 60 do l = { l, l } end return json.encode(l)", "too_large"],
      [small, "local l = { 'x' } for i = 1, 60 do l = { l, l } end return t.echo(l)", "too_large"],
      [small, "return array({ [1e15] = 1 })", "too_large"],
      [small, "return json.decode(('['):rep(5000) .. (']'):rep(5000))", "too_large"],
      [small, "while true do pcall(t.echo) end", "call_limit"],
      [small, "parallel({ ('x'):rep(1000):byte(1, -1) }, function() return t.echo() end)", "call_limit"],
      [small, `return "${"x".repeat(300_000)}"`, "too_large"],
      [small, "coroutine.yield('call', 't.echo', {})", "runtime_error"],
      [small, "\x1bLua", "syntax_error"],
      [small, "error({ class = 'forbidden', code = 'approval_required', message = 'x', run = 'y' })", "runtime_error"],
      [small, "local _, err = t.echo(print) err.code = 'approval_required' error(err)", "runtime_error"],
      [small, "getmetatable('').__index.rep = nil string.sub = nil type = nil pairs = nil error('x')", "runtime_error"],
      [small, "setmetatable(_G, nil)", "runtime_error"],
      [small, "t.echo = 1", "runtime_error"],
    ].map(([app, script, code]) => [script.slice(0, 90), code, app, script]),
  )("the hostile script %s ends in %s", async (_, code, app, script) => {
    expect((await errorOf(app, script.startsWith("\x1b") ? script : `mark = 1 ${script}`)).code).toBe(code);
    expect(await resultOf(app, IS_CLEAN)).toBe(true);
  });
});

test("a script's own yields never reach the host", async () => {
  const script = `
    local co = coroutine.create(function() coroutine.yield({}, "call", "t.echo") return t.echo({ v = 1 }) end)
    local _, _, verb = coroutine.resume(co)
    local stolen
    local results = parallel({
      function() stolen = coroutine.running() return t.echo({ v = 2 }) end,
      function() return select(2, coroutine.resume(stolen)) end,
    })
    return verb, select(2, coroutine.resume(co)), results`;
  expect(await resultOf(small, script)).toEqual(["call", 1, [2, "cannot resume non-suspended coroutine"]]);
});

test("the globals are the documented ones, with no way out among them", async () => {
  const names = await resultOf(small, "local l = {} for name in next, _G do l[#l + 1] = name end return l");
  const withheld = ["_ENV", "debug", "dofile", "io", "load", "loadfile", "package"];
  expect(names.sort()).toEqual([...LUA_GLOBALS.filter((name) => !withheld.includes(name)), "t"].sort());
  expect(await resultOf(small, "return { string.dump, os.execute, os.getenv, os.exit, os.remove }")).toEqual([]);
});

test("output outlives a stopped script, and a flood is cut", async () => {
  expect(await quick.eval("print('before') t.echo() print('after') while true do end")).toMatchObject({
    output: ["before", "after"],
    error: { code: "cpu_limit" },
  });
  const { output, truncated } = await roomy.eval("for i = 1, 1e5 do print(i) end");
  expect(output.join("").length).toBeLessThan(24_000);
  expect(truncated).toContain("prints");
});

test("oversized and cyclic arguments are refused", async () => {
  const cyclic = {};
  cyclic.self = cyclic;
  for (const args of [{ text: "x".repeat(300_000) }, cyclic])
    expect((await errorOf(small, "return 1", { args })).code).toBe("too_large");
});

test("a backend that never answers meets the deadline, or the caller's signal", async () => {
  const app = await startApp({ sources, limits: { timeoutMs: 300 } });
  expect((await errorOf(app, "pcall(t.never)")).code).toBe("timeout");
  expect((await errorOf(roomy, "while true do end", { signal: AbortSignal.timeout(50) })).code).toBe("cancelled");
  expect((await errorOf(roomy, "return 1", { signal: AbortSignal.abort() })).code).toBe("cancelled");
});

test("stopping scripts hurts none that wait or run beside them", async () => {
  const waiting = Array.from({ length: 40 }, (_, n) =>
    quick.eval("local kept = args.n for i = 1, 5 do t.nap({ ms = 60 }) end return kept", {
      args: { n },
      actor: { id: n },
    }),
  );
  const loops = Array.from({ length: 4 }, () => quick.eval("while true do end"));
  const cancelled = Array.from({ length: 4 }, (_, n) =>
    quick.eval("while true do end", { signal: AbortSignal.timeout(n * 20) }),
  );
  expect((await Promise.all(waiting)).map((answer) => answer.result)).toEqual([...Array(40).keys()]);
  for (const { error } of await Promise.all([...loops, ...cancelled])) expect(error.class).toBe("limit");
});

test("too many scripts at once are refused, for that caller alone", async () => {
  const gate = checkpoint();
  const app = await startApp({
    sources: { t: { actions: { wait: action(gate.wait) } } },
    limits: { concurrentPerCaller: 1, concurrent: 2 },
  });
  const held = [1, 2].map((id) => app.eval("t.wait()", { actor: { id } }));
  expect((await errorOf(app, "1", { actor: { id: 3 } })).code).toBe("busy");
  gate.release();
  await Promise.all(held);
  const answers = await Promise.all([1, 1, 2].map((id) => app.eval("1", { actor: { id } })));
  expect(answers.map((answer) => answer.error?.code)).toEqual([undefined, "busy", undefined]);
});

test("random numbers differ between scripts, and the order of pairs does not", async () => {
  const order =
    "local l = {} for k in pairs({ a = 1, b = 1, c = 1, d = 1, e = 1, f = 1 }) do l[#l + 1] = k end return l";
  expect(await resultOf(small, "math.random(1 << 50)")).not.toBe(await resultOf(small, "math.random(1 << 50)"));
  expect(await resultOf(small, order)).toEqual(await resultOf(roomy, order));
});

describe("properties", async () => {
  const settings = { seed: 20261221, numRuns: 400 };
  const stock = await (await new LuaFactory().createEngine()).global;
  const inBoth = async (body) => {
    const script = `local ok, value = pcall(function() ${body} end) return ok and value or "failed"`;
    stock.loadString(script);
    const [expected] = stock.runSync();
    stock.setTop(0);
    expect(await resultOf(roomy, script)).toBe(expected);
  };

  test("values survive the round trip", async () => {
    const isSafe = (integer) => Number.isSafeInteger(Number(integer));
    const leaf = fc.oneof(
      fc.boolean(),
      fc.string({ unit: "binary" }),
      fc.integer(),
      fc.double({ noNaN: true, noDefaultInfinity: true }).map((x) => x + 0),
      fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n).map((n) => (isSafe(n) ? Number(n) : n)),
    );
    const { value } = fc.letrec((tie) => ({
      value: fc.oneof(
        { maxDepth: 4 },
        leaf,
        fc.array(fc.option(tie("value")), { maxLength: 5 }),
        fc.dictionary(fc.string({ unit: "binary" }), tie("value"), { maxKeys: 5 }),
      ),
    }));
    await fc.assert(
      fc.asyncProperty(
        value,
        async (v) => void expect(await resultOf(roomy, "return t.echo(args)", { args: { v } })).toEqual(v),
      ),
      settings,
    );
  });

  test("table.sort agrees with Lua's own, ties and bad comparators included", async () => {
    const keys = fc.array(fc.integer({ min: 0, max: 30 }), { maxLength: 260, size: "max" });
    const sorted = (list, operator) => `
      local l = {} for i, key in ipairs({ ${list} }) do l[i] = { key = key, id = i } end
      table.sort(l, function(a, b) return a.key ${operator} b.key end)
      for i, item in ipairs(l) do l[i] = item.id end return table.concat(l, ",")`;
    await fc.assert(
      fc.asyncProperty(keys, fc.constantFrom("<", ">", "<="), (list, operator) => inBoth(sorted(list, operator))),
      settings,
    );
  });

  test("gsub agrees with Lua's own", async () => {
    const text = fc.string({ unit: fc.constantFrom(..."ab (1)") });
    const pattern = fc.array(
      fc.constantFrom("a", "b*", ".-", "%s?", "(a)", "(%w+)", "()", "^", "$", "%b()", "%f[%w]", "[^a]", "%1", "%"),
      { maxLength: 4 },
    );
    const replacement = fc.constantFrom("'<' .. table.concat({ ... }, '|') .. '>'", "nil", "false", "7", "{}", "'%1'");
    const replaced = (subject, parts, value, most) =>
      `local s, n = string.gsub("${subject}", "${parts.join("")}", function(...) return ${value} end, ${most}) return s .. "#" .. n`;
    await fc.assert(
      fc.asyncProperty(text, pattern, replacement, fc.constantFrom("nil", 0, 1, 2, -1), (...given) =>
        inBoth(replaced(...given)),
      ),
      { ...settings, numRuns: 3000 },
    );
  });
});
