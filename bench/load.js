import { strictEqual } from "node:assert";
import { setTimeout as sleep } from "node:timers/promises";
import { createApp } from "tidelock";
import { duration, percentile, reader, report, resultOf } from "./measure.js";

const residentMb = () => Math.round(process.memoryUsage.rss() / 2 ** 20);

async function withApp(work) {
  const app = await createApp({
    sources: { b: { actions: { wait: reader(() => sleep(1000)), one: reader(() => 1) } } },
  });
  await resultOf(app.eval("b.one()"));
  await work(app).finally(() => app.close());
}

export const waiting = () =>
  withApp(async (app) => {
    const timeOf = async (count) => {
      const began = performance.now();
      const script = async (id) =>
        strictEqual(
          await resultOf(app.eval("local id = args.id b.wait() return id", { actor: { id }, args: { id } })),
          id,
        );
      await Promise.all(Array.from({ length: count }, (_, id) => script(id)));
      return performance.now() - began;
    };
    const one = await timeOf(1);
    report("Scripts that each wait 1 s on a backend", { "1,000 at once": await timeOf(1000), one });
    console.log(`  most resident memory: ${Math.round(process.resourceUsage().maxRSS / 1024)} MB`);
  });

export const loops = () =>
  withApp(async (app) => {
    const sample = async (isOver) => {
      const answers = [];
      // On a schedule, so that a stall counts against every eval that it would have held up.
      for (let id = 0; !isOver(); id++) {
        const began = performance.now();
        answers.push(
          resultOf(app.eval("b.one()", { actor: { id } })).then(
            (result) => strictEqual(result, 1) ?? performance.now() - began,
          ),
        );
        await sleep(5);
      }
      const times = await Promise.all(answers);
      return `${times.length} answered, p50 ${duration(percentile(times, 0.5))}, p99 ${duration(percentile(times, 0.99))}, most ${duration(percentile(times, 1))}`;
    };
    const until = Date.now() + 1000;
    console.log(`Small evals, one every 5 ms\n  alone:                   ${await sample(() => Date.now() > until)}`);
    let isOver = false;
    const endless = Promise.all(
      Array.from({ length: 4 }, async () => strictEqual((await app.eval("while true do end")).error.code, "cpu_limit")),
    ).finally(() => {
      isOver = true;
    });
    console.log(`  beside 4 endless loops:  ${await sample(() => isOver)}`);
    await endless;
  });

export const memory = () =>
  withApp(async (app) => {
    console.log("100,000 evals in a row");
    for (let count = 1; count <= 100_000; count++) {
      strictEqual(await resultOf(app.eval(`return b.one() + ${count}`, { actor: { id: count } })), count + 1);
      if (count % 20_000) continue;
      globalThis.gc();
      console.log(
        `  after ${count}: ${residentMb()} MB resident, ${(process.memoryUsage().heapUsed / 2 ** 20).toFixed(1)} MB of heap`,
      );
    }
  });
