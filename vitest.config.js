import { defineConfig } from "vitest/config";

// Tests run against the built package, as its users do: workers and child processes cannot load TypeScript.
const project = (name, include) => ({
  test: {
    name,
    include,
    testTimeout: 60_000,
    hookTimeout: 60_000,
    server: { deps: { external: [/[\\/]dist[\\/]/] } },
  },
});

export default defineConfig({
  test: {
    projects: [
      project("unit", ["test/*.test.js"]),
      project("corpus", ["test/corpus/*.test.js"]),
      project("package", ["test/package/*.test.js"]),
    ],
  },
});
