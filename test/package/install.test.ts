import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, test } from "vitest";
import { tempFolder } from "../support/apps.js";
import { inProject, run } from "../support/processes.js";

const CONSUMER = `
import { createApp, defineAction, type EvalResult } from "tidelock";
import { runScenarios } from "tidelock/harness";
import { createHttpHandler } from "tidelock/mcp";
import { z } from "zod";

const double = defineAction({ description: "Doubles", kind: "get", input: z.object({ n: z.number() }), output: z.number(), allow: true, run: ({ n }) => n * 2 });
// @ts-expect-error The output type is inferred, and text does not fit it.
defineAction({ description: "Wrong", output: z.number(), allow: true, run: () => "text" });

const config = { sources: { maths: { actions: { double } } } };
const app = await createApp(config);
const answer: EvalResult = await app.eval("maths.double({ n = 21 })");
const health = await createHttpHandler(app).fetch(new Request("http://localhost/healthz"));
const report = await runScenarios([{ name: "doubles", steps: [{ script: "maths.double({ n = 1 })", expect: { result: 2 } }] }], { config });
console.log(answer.result, health.status, report.passed);
await app.close();`;

// npm's own settings for this run, such as its project folder, must not leak into the consumer's.
const env = { npm_config_local_prefix: undefined, npm_package_json: undefined };

async function succeed(cwd, command, ...args) {
  const { code, stdout, stderr } = await run(command, args, { cwd, env });
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

const ORIGINS = {
  "npm pack": async (folder) =>
    join(
      folder,
      (await succeed(inProject(""), "npm", "pack", "--silent", "--pack-destination", folder)).trim().split("\n").at(-1),
    ),
  "a git URL": async () => `git+${pathToFileURL(inProject("")).href.replace(/\/$/, "")}`,
};

test.each(Object.keys(ORIGINS))(
  "installed from %s, the demo, the bin and a TypeScript consumer work",
  { timeout: 20 * 60_000 },
  async (origin) => {
    // SQLite's driver may be compiled here, and its build cannot take a path with spaces.
    const folder = tempFolder(
      { "package.json": '{ "type": "module" }', "consumer.ts": CONSUMER },
      "tidelock-consumer-",
    );
    await succeed(
      folder,
      "npm",
      "install",
      "--no-audit",
      "--no-fund",
      await ORIGINS[origin](folder),
      // Older than the one that Tidelock has, as in a project that began earlier.
      "zod@4.1",
      "@types/node@20",
    );
    expect(await succeed(folder, "node", "node_modules/tidelock/dist/examples/tour.js")).toContain('"overdue":8');
    expect(await succeed(folder, join(folder, "node_modules/.bin/tidelock"), "docs", "dates", "--demo")).toContain(
      "date.diff",
    );
    writeFileSync(
      join(folder, "tsconfig.json"),
      JSON.stringify({
        compilerOptions: { strict: true, module: "nodenext", target: "es2023", types: ["node"] },
        files: ["consumer.ts"],
      }),
    );
    await succeed(folder, inProject("node_modules/.bin/tsc"));
    expect(await succeed(folder, "node", "consumer.js")).toMatch(/42.* .*200.* .*1/);
  },
);
