import { expect, test } from "vitest";
import { action, resultOf, startApp } from "../support/apps.js";

const app = await startApp({ limits: { memoryMb: 16, cpuMs: 30_000 } });

test.each([
  ['#string.rep("a", 1 << 20):gsub(".", function(c) return c .. "" end)', 1 << 20],
  [
    '\nreturn select(2, pcall(function()\nreturn ("a"):gsub("[", "") end))',
    "script:3: malformed pattern (missing ']')",
  ],
  [
    "\nreturn select(2, xpcall(function() table.sort(1) end, tostring))",
    "script:2: bad argument #1 to 'sort' (table expected, got number)",
  ],
  [
    "\nreturn select(2, coroutine.resume(coroutine.create(function()\ncoroutine.status(1) end)))",
    expect.stringMatching(/^script:3: bad argument #1 to 'status'/),
  ],
  [
    'select(2, pcall(coroutine.wrap(function() local _ <close> = setmetatable({}, { __close = function() error("in close", 0) end }) error("first") end)))',
    "in close",
  ],
  ["select(2, pcall(setmetatable({}, { __call = function(_, n) return n end }), 7))", 7],
  ["tostring(os.difftime(10, 4))", "6.0"],
])("plain Lua and the sandbox agree on %s", async (script, expected) =>
  expect(await resultOf(app, script)).toEqual(expected),
);

test("large replies are collected long before memory is full, and leave the collector as it was", async () => {
  const rows = Array.from({ length: 20_000 }, (_, id) => ({ id, text: `row ${id}`.padEnd(60) }));
  const roomy = await startApp({ sources: { b: { actions: { rows: action(() => rows) } } } });
  const script = `local most = 0
    for _ = 1, 20 do assert(b.rows()) most = math.max(most, collectgarbage("count")) end
    local was_running = collectgarbage("isrunning")
    collectgarbage("stop") assert(b.rows())
    return most < 24 * 1024, was_running, collectgarbage("isrunning")`;
  expect(await resultOf(roomy, script)).toEqual([true, true, false]);
});
