import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { findConfigFile } from "../app/config-file.js";
import { ConfigError, messageOf } from "../base/errors.js";
import { runBots } from "../harness/bots.js";
import { toJUnit } from "../harness/junit.js";
import { runScenarios, type ScenarioReport } from "../harness/runner.js";
import { loadScenarios, type Scenario } from "../harness/scenario.js";
import type { TargetOptions } from "../harness/target.js";
import { type CommonFlags, identityIn, readSetup, tokenFor } from "./setup.js";
import { EXIT, print } from "./terminal.js";

type Flags = CommonFlags & {
  url?: string;
  allowWrites?: boolean;
  junit?: string;
  json?: string;
  bots?: number;
  duration?: number;
};

const BAR_WIDTH = 30;

function save(file: string | undefined, content: string): void {
  if (file === undefined) return;
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, content);
  } catch (error) {
    throw new ConfigError(`Cannot write ${file}: ${messageOf(error)}`);
  }
}

function printScenario({ name, passed, failures, calls, tokens, durationMs }: ScenarioReport): void {
  print(
    [
      `${passed ? "ok  " : "FAIL"} ${name} (${calls} call${calls === 1 ? "" : "s"}, ${tokens} tokens, ${durationMs} ms)`,
      ...failures.map((failure) => `       ${failure}`),
    ].join("\n"),
  );
}

async function load(
  scenarios: Scenario[],
  target: TargetOptions,
  { bots = 1, duration: seconds = 10, json }: Flags,
): Promise<number> {
  let shown = -1;
  const onProgress = (done: number, calls: number) => {
    const filled = Math.round(done * BAR_WIDTH);
    const bar = `[${"#".repeat(filled).padEnd(BAR_WIDTH, "-")}] ${Math.round(done * 100)}% ${calls} calls`;
    if (process.stderr.isTTY) process.stderr.write(`\r${bar}${done === 1 ? "\n" : ""}`);
    else if (Math.floor(done * 5) > shown) process.stderr.write(`${bar}\n`);
    shown = Math.floor(done * 5);
  };
  const report = await runBots(scenarios, { ...target, bots, seconds, onProgress });
  onProgress(1, report.calls);
  print(`${bots} bots for ${seconds} s: ${report.calls} calls, ${Math.round(report.calls / seconds)} a second`);
  print(
    `Latency: ${Object.entries(report.latencyMs)
      .map(([name, ms]) => `${name} ${ms} ms`)
      .join(", ")}`,
  );
  for (const [failure, count] of Object.entries(report.failures)) print(`FAIL ${count} × ${failure}`);
  print(`${report.passed} passed, ${report.failed} failed`);
  save(json, JSON.stringify(report, null, 2));
  return report.failed || !report.passed ? EXIT.failed : EXIT.ok;
}

export async function test(files: string[], flags: Flags): Promise<number> {
  const { url, allowWrites } = flags;
  if (flags.duration !== undefined && flags.bots === undefined) throw new ConfigError("--duration goes with --bots N.");
  if (flags.junit !== undefined && flags.bots !== undefined)
    throw new ConfigError("A run with --bots has no JUnit report. Use --json FILE.");
  const scenarios = (await Promise.all(files.map(loadScenarios))).flat();
  const needsConfig = !url || flags.config !== undefined || findConfigFile() !== undefined;
  const setup = needsConfig ? await readSetup(flags) : undefined;
  const target = {
    config: setup?.config,
    url,
    allowWrites,
    caller: setup?.identity ?? identityIn(flags),
    token: tokenFor(flags),
  };
  if (flags.bots !== undefined) return load(scenarios, target, flags);
  const report = await runScenarios(scenarios, { ...target, onScenario: printScenario });
  print(`${report.passed} passed, ${report.failed} failed`);
  save(flags.junit, toJUnit(report));
  save(flags.json, JSON.stringify(report, null, 2));
  return report.failed ? EXIT.failed : EXIT.ok;
}
