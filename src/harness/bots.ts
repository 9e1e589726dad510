import { setImmediate as breathe, setTimeout as sleep } from "node:timers/promises";
import type { Client } from "@modelcontextprotocol/client";
import { ConfigError, messageOf } from "../base/errors.js";
import { play } from "./play.js";
import type { Scenario } from "./scenario.js";
import { openTarget, type TargetOptions } from "./target.js";

export interface LoadReport {
  bots: number;
  seconds: number;
  passed: number;
  failed: number;
  calls: number;
  latencyMs: Record<"p50" | "p90" | "p95" | "p99" | "max", number>;
  /** How often each failure came. */
  failures: Record<string, number>;
}

const MAX_KINDS_OF_FAILURE = 20;

/** Replays the scenarios as many callers at once. They share one server, and one copy of each SQLite file. */
export async function runBots(
  scenarios: Scenario[],
  options: TargetOptions & { bots: number; seconds: number; onProgress(done: number, calls: number): void },
): Promise<LoadReport> {
  const { bots, seconds } = options;
  const target = await openTarget(options);
  const latencies: number[] = [];
  const report = { passed: 0, failed: 0, failures: {} as LoadReport["failures"] };
  const began = performance.now();
  const progress = () => Math.min(1, (performance.now() - began) / (seconds * 1000));
  const ticker = setInterval(() => options.onProgress(progress(), latencies.length), 250);

  async function bot(number: number): Promise<void> {
    const clients = new Map<Scenario, Client>();
    for (let turn = number; progress() < 1; turn++) {
      const scenario = scenarios[turn % scenarios.length] as Scenario;
      let failure: string | undefined;
      try {
        const client = clients.get(scenario) ?? (await target.connect(scenario));
        clients.set(scenario, client);
        [failure] = await play(scenario, client, target.needsDryRun, ({ durationMs }) => latencies.push(durationMs));
      } catch (error) {
        if (error instanceof ConfigError) throw error;
        failure = messageOf(error);
        await sleep(100);
      }
      report[failure ? "failed" : "passed"]++;
      const kind = `${scenario.name}: ${failure}`;
      if (failure && (kind in report.failures || Object.keys(report.failures).length < MAX_KINDS_OF_FAILURE))
        report.failures[kind] = (report.failures[kind] ?? 0) + 1;
      await breathe();
    }
    await Promise.all([...clients.values()].map((client) => client.close()));
  }

  try {
    await Promise.all(Array.from({ length: bots }, (_, number) => bot(number)));
  } finally {
    clearInterval(ticker);
    await target.close();
  }
  latencies.sort((a, b) => a - b);
  const at = (share: number) =>
    Math.round((latencies[Math.max(0, Math.ceil(latencies.length * share) - 1)] ?? 0) * 10) / 10;
  return {
    bots,
    seconds,
    ...report,
    calls: latencies.length,
    latencyMs: { p50: at(0.5), p90: at(0.9), p95: at(0.95), p99: at(0.99), max: at(1) },
  };
}
