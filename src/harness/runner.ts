import { ConfigError, messageOf } from "../base/errors.js";
import { validate } from "../base/validation.js";
import { play } from "./play.js";
import { type Scenario, scenariosSchema } from "./scenario.js";
import { openTarget, type TargetOptions } from "./target.js";

/** The result of one scenario. */
export interface ScenarioReport {
  name: string;
  file?: string;
  passed: boolean;
  failures: string[];
  /** Tool calls. */
  calls: number;
  /** Tokens in the calls' arguments and answers, by the o200k tokenizer. */
  tokens: number;
  durationMs: number;
}

/** The results of all scenarios. */
export interface Report {
  passed: number;
  failed: number;
  scenarios: ScenarioReport[];
}

/** Which scenarios to play, and against which server. */
export interface RunOptions extends TargetOptions {
  onScenario?(report: ScenarioReport): void;
}

/** Plays scenarios through a real MCP client. Each starts from fresh copies of the SQLite files. */
export async function runScenarios(scenarios: Scenario[], options: RunOptions): Promise<Report> {
  validate(scenariosSchema, scenarios, "The list of scenarios");
  const { countTokens } = await import("./tokenizer.js");
  const reports: ScenarioReport[] = [];
  let target = await openTarget(options);
  let isDirty = false;
  try {
    for (const scenario of scenarios) {
      if (isDirty) target = await target.close().then(() => openTarget(options));
      isDirty = false;
      const texts: string[] = [];
      const began = performance.now();
      let failures: string[];
      try {
        const client = await target.connect(scenario);
        failures = await play(scenario, client, target.needsDryRun, (exchange) => {
          texts.push(...exchange.texts);
          isDirty ||= !!exchange.observed.writes;
        }).finally(() => client.close());
      } catch (error) {
        if (error instanceof ConfigError) throw error;
        failures = [`could not be played: ${messageOf(error)}`];
      }
      const durationMs = Math.round(performance.now() - began);
      const tokens = texts.reduce((sum, text) => sum + countTokens(text, { disallowedSpecial: new Set() }), 0);
      const report = {
        name: scenario.name,
        file: scenario.file,
        passed: failures.length === 0,
        failures,
        calls: texts.length / 2,
        tokens,
        durationMs,
      };
      reports.push(report);
      options.onScenario?.(report);
    }
  } finally {
    await target.close();
  }
  const passed = reports.filter((report) => report.passed).length;
  return { passed, failed: reports.length - passed, scenarios: reports };
}
