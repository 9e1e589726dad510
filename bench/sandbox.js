import { strictEqual } from "node:assert";
import { once } from "node:events";
import { Worker } from "node:worker_threads";
import { getQuickJS, shouldInterruptAfterDeadline } from "quickjs-emscripten";
import { createApp } from "tidelock";
import { LuaFactory } from "wasmoon";
import { z } from "zod";
import { percentile, race, reader, report, resultOf } from "./measure.js";

const quickJs = await getQuickJS();
const lua = new LuaFactory();
// Monty is a native module that not every platform has.
const { Monty } = await import("@pydantic/monty").catch(() => ({}));

async function inWasmoon(script, globals = {}) {
  const engine = await lua.createEngine();
  try {
    for (const [name, value] of Object.entries(globals)) engine.global.set(name, value);
    return await engine.doString(script);
  } finally {
    engine.global.close();
  }
}

function inQuickJs(code, prepare) {
  const context = quickJs.newContext();
  try {
    context.runtime.setMemoryLimit(512 * 2 ** 20);
    context.runtime.setInterruptHandler(shouldInterruptAfterDeadline(Date.now() + 30_000));
    prepare?.(context);
    return context.unwrapResult(context.evalCode(code)).consume(context.dump);
  } finally {
    context.dispose();
  }
}

const setGlobal = (context, name, handle) => handle.consume((value) => context.setProp(context.global, name, value));
const withMonty = (code, inputs, externalFunctions) =>
  Monty && { monty: () => new Monty(code, { inputs: Object.keys(inputs ?? {}) }).run({ inputs, externalFunctions }) };

async function withApp(actions, work) {
  const app = await createApp({ sources: { b: { actions } }, limits: { calls: 20_000 } });
  await work((script) => resultOf(app.eval(script))).finally(() => app.close());
}

export const start = () =>
  withApp({ one: reader(() => 1) }, async (run) => {
    const contenders = {
      tidelock: () => run("return 1+1"),
      "stock wasmoon": () => inWasmoon("return 1+1"),
      quickjs: () => inQuickJs("1+1"),
      ...withMonty("1+1"),
    };
    report("A clean VM and 1+1", await race(contenders, 2, 1000));
  });

/** As a process that has just started has it, before the compilers have done their best. */
export const cold = () =>
  withApp({}, async (run) => {
    const times = {};
    for (const [name, work] of Object.entries({ tidelock: run, "stock wasmoon": inWasmoon })) {
      await race({ [name]: () => work("return 1+1") }, 2, 500, 0);
      const all = [];
      for (let count = 0; count < 1500; count++) {
        const began = performance.now();
        strictEqual(await work("return 1+1"), 2);
        all.push(performance.now() - began);
      }
      times[name] = percentile(all, 0.5);
    }
    report("A clean VM and 1+1 in a new process: 1,500 after 500", times);
  });

export async function rows() {
  for (const count of [10_000, 100_000]) {
    const data = Array.from({ length: count }, (_, id) => ({
      id,
      name: `Customer ${id}`,
      region: `r${id % 10}`,
      amount: id % 100,
      active: id % 2 === 0,
      day: "2026-03-01",
    }));
    const sum = (source) =>
      `local total = 0 for _, row in ipairs(${source}) do total = total + row.amount end return total`;
    await withApp({ rows: reader(() => data) }, async (run) => {
      const contenders = {
        tidelock: () => run(sum("b.rows()")),
        "quickjs, as JSON": () =>
          inQuickJs("let total = 0; for (const row of JSON.parse(text)) total += row.amount; total", (context) =>
            setGlobal(context, "text", context.newString(JSON.stringify(data))),
          ),
        "stock wasmoon": () =>
          inWasmoon("local total = 0 for i = 1, #rows do total = total + rows[i].amount end return total", {
            rows: data,
          }),
        ...withMonty("sum([row['amount'] for row in rows])", { rows: data }),
      };
      report(
        `${count} rows of 6 fields, summed`,
        await race(contenders, count * 49.5, count > 10_000 ? 1 : 4, count > 10_000 ? 3 : 7),
      );
    });
  }
}

export const loop = () =>
  withApp({ one: reader(() => 1) }, async (run) => {
    const script = "local x = 0 for i = 1, 3000000 do x = (x + i) % 1000003 end return x";
    const contenders = {
      tidelock: () => run(script),
      "stock wasmoon, no limits": () => inWasmoon(script),
      quickjs: () =>
        inQuickJs("(() => { let x = 0; for (let i = 1; i <= 3000000; i++) x = (x + i) % 1000003; return x })()"),
      ...withMonty("x = 0\nfor i in range(1, 3000001):\n    x = (x + i) % 1000003\nx"),
    };
    report("3 million loop steps", await race(contenders, Number(((3_000_000n * 3_000_001n) / 2n) % 1_000_003n), 2));
  });

export async function calls() {
  const worker = new Worker(
    "const { parentPort } = require('node:worker_threads'); parentPort.on('message', (n) => parentPort.postMessage(n + 1))",
    { eval: true },
  );
  await once(worker, "online");
  const roundTrips = (count) =>
    new Promise((resolve) => {
      worker.removeAllListeners("message").on("message", (n) => (n < count ? worker.postMessage(n) : resolve(n)));
      worker.postMessage(0);
    });
  await withApp({ next: reader(({ n }) => n + 1, z.object({ n: z.number() })) }, async (run) => {
    for (const count of [1000, 10_000]) {
      const contenders = {
        tidelock: () => run(`local n = 0 for _ = 1, ${count} do n = b.next({ n = n }) end return n`),
        "bare worker round trips": () => roundTrips(count),
        "quickjs, synchronous, same thread": () =>
          inQuickJs(`let n = 0; for (let i = 0; i < ${count}; i++) n = next({ n }); n`, (context) =>
            setGlobal(
              context,
              "next",
              context.newFunction("next", (input) => context.newNumber(context.dump(input).n + 1)),
            ),
          ),
      };
      report(`${count} calls in a row`, await race(contenders, count, count > 1000 ? 1 : 4));
    }
  });
  await worker.terminate();
}

export function catalog() {
  const actions = (count) =>
    Object.fromEntries(Array.from({ length: count }, (_, n) => [`group_${n % 50}.action_${n}`, reader(() => n)]));
  const script = "return b.group_7.action_7()";
  return withApp(actions(5000), (large) =>
    withApp(actions(10), async (small) =>
      report(
        "One call, by the size of the catalog",
        await race({ "5,000 callables": () => large(script), "10 callables": () => small(script) }, 7, 500, 15),
      ),
    ),
  );
}
