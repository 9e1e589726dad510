// The `tidelock/harness` entry point: plays test scenarios through a real MCP client.

export { toJUnit } from "./junit.js";
export { type Report, type RunOptions, runScenarios, type ScenarioReport } from "./runner.js";
export { type Agent, type AgentTool, loadScenarios, type Scenario } from "./scenario.js";
