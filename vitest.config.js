import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

const project = (name, include, exclude = [], groupOrder = 0) => ({
  test: {
    name,
    include,
    exclude,
    sequence: { groupOrder },
    testTimeout: 60_000,
    hookTimeout: 60_000,
    // Node itself loads dist/, as it does for users.
    server: { deps: { external: [/[\\/]dist[\\/]/] } },
  },
});

const inFolders = (...folders) => folders.map((folder) => `test/${folder}/**/*.test.ts`);

/** Suites that need more than `npm ci`. Each has a command of its own. */
const SEPARATE = ["corpus", "package", "browser"];
/** Suites that run many random cases, or start a process for most tests. */
const SLOW = [
  "test/**/*.property.test.ts",
  "test/run/{memory,outages}.test.ts",
  "test/sql/{select-plans,mysql-select}.test.ts",
  "test/sources/openapi/gitea.test.ts",
  ...inFolders("cli", "console", "harness", "manual", "server", "sources/mcp"),
];
/** It checks deadlines while it starts many processes, so it runs after the others, alone. */
const FAULTS = "test/run/faults.test.ts";

export default defineConfig({
  test: {
    globalSetup: "test/support/global-setup.ts",
    // Tests import dist/, so Vitest cannot see that they depend on these.
    forceRerunTriggers: ["**/src/**", "**/examples/**"],
    // Vitest would leave one core idle, and these tests mostly wait for other processes.
    maxWorkers: Math.min(8, availableParallelism() + 1),
    projects: [
      project("unit", ["test/**/*.test.ts"], [...SLOW, FAULTS, ...inFolders(...SEPARATE)]),
      project("slow", SLOW, inFolders(...SEPARATE)),
      project("faults", [FAULTS], [], 1),
      ...SEPARATE.map((name) => project(name, inFolders(name))),
    ],
  },
  server: { watch: { ignored: ["**/dist/**"] } },
});
