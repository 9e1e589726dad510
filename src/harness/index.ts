// The `tidelock/harness` entry point: plays test scenarios through a real MCP client.

export type { AgentTool } from "../app/core.js";
export { toJUnit } from "./junit.js";
export { type Report, type RunOptions, runScenarios, type ScenarioReport } from "./runner.js";
export { type Agent, loadScenarios, type Scenario } from "./scenario.js";
