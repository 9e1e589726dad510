import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

// Tests run against the built package, as its users do: workers and child processes cannot load TypeScript.
const project = (name, folder, exclude = []) => ({
  test: {
    name,
    include: [`${folder}/**/*.test.ts`],
    exclude,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    server: { deps: { external: [/[\\/]dist[\\/]/] } },
  },
});

/** Suites that need more than `npm ci`, or take long. */
const APART = ["corpus", "package", "browser"];

export default defineConfig({
  test: {
    // Vitest would leave one core idle, and these tests mostly wait for other processes.
    maxWorkers: Math.min(8, availableParallelism() + 1),
    projects: [
      project(
        "unit",
        "test",
        APART.map((name) => `test/${name}/**`),
      ),
      ...APART.map((name) => project(name, `test/${name}`)),
    ],
  },
});
