import { readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { describe, expect, test } from "vitest";
import { createDatabase } from "../support/databases.js";
import { findProgram, inProject } from "../support/processes.js";
import { needing, testPostgres } from "../support/suites.js";
import { compileStrictly, newProject, packTarball, readmeCommands, shell, succeed } from "./consumer.js";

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

const GIT_URL = `git+${pathToFileURL(inProject("")).href.replace(/\/$/, "")}`;
const HAS_PREBUILT_DRIVER = Number(process.versions.napi) >= 10;
const testPrebuilt = needing(HAS_PREBUILT_DRIVER ? undefined : "use Node 22.14 or later", test);
const testPnpm = needing(findProgram("pnpm") ? undefined : "install pnpm", testPrebuilt);
const timeout = 20 * 60_000;
const tarball = await packTarball();

async function expectWorkingInstall(folder, install = "npm install") {
  // An older zod than Tidelock's own, as in a project that began earlier.
  await succeed(folder, `${install} zod@4.1 @types/node@20`);
  expect(await succeed(folder, "node node_modules/tidelock/dist/examples/tour.js")).toContain('"overdue":8');
  expect(await succeed(folder, "npx --no tidelock docs dates --demo")).toContain("date.diff");
  await compileStrictly(folder, ["consumer.ts"]);
  expect(await succeed(folder, "node consumer.js")).toMatch(/42.* .*200.* .*1/);
}

const consumerProject = () => newProject({ "consumer.ts": CONSUMER });

function megabytesIn(folder) {
  const sizes = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, name)).blocks * 512);
  return sizes.reduce((sum, size) => sum + size) / 2 ** 20;
}

describe("the demo, the command and a TypeScript consumer work", { timeout }, () => {
  testPrebuilt("from a tarball with install scripts off, in under 110 MB", async () => {
    const folder = consumerProject();
    await succeed(folder, `npm install --ignore-scripts "${tarball}"`);
    expect(megabytesIn(join(folder, "node_modules"))).toBeLessThan(110);
    await expectWorkingInstall(folder, "npm install --ignore-scripts");
  });

  testPnpm("from a tarball with pnpm", async () => {
    const folder = consumerProject();
    await succeed(folder, `pnpm add "${tarball}"`);
    await expectWorkingInstall(folder, "pnpm add");
  });

  test("from a git URL by the README's commands, for a user whose npm runs no scripts where none is needed", async () => {
    const folder = consumerProject();
    for (const line of readmeCommands("npm pack"))
      await succeed(folder, line.replace(/git\+\S+/, GIT_URL), { npm_config_ignore_scripts: `${HAS_PREBUILT_DRIVER}` });
    await expectWorkingInstall(folder);
  });
});

test("the example application compiles strictly against the package", { timeout }, async () => {
  const names = ["application.ts", "tidelock.ts", "agent.ts"];
  const sources = names.map((name) => [name, readFileSync(inProject(`examples/your-app/${name}`), "utf8")]);
  const folder = newProject(Object.fromEntries(sources));
  const { devDependencies } = JSON.parse(readFileSync(inProject("package.json"), "utf8"));
  const libraries = ["ai", "drizzle-orm", "@casl/ability"].map((name) => `"${name}@${devDependencies[name]}"`);
  await succeed(folder, `npm install --ignore-scripts "${tarball}" hono pg zod ${libraries.join(" ")}`);
  // Drizzle's own declarations name the drivers of every database.
  await compileStrictly(folder, names, { skipLibCheck: true });
});

test("an install from git that ran no scripts says how to get a built one", { timeout }, async () => {
  const folder = newProject();
  await succeed(folder, `npm install --allow-git=all --ignore-scripts ${GIT_URL}`);
  expect(await shell(folder, "npx --no tidelock docs --demo")).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("npm pack --allow-git=all"),
  });
});

describe("without a usable SQLite driver", { timeout }, async () => {
  const folder = newProject({ "shop.sqlite": "" });
  await succeed(folder, `npm install --ignore-scripts "${tarball}"`);
  const tidelock = (flags) => shell(folder, `node node_modules/tidelock/bin/tidelock.js ${flags}`);

  test.each([
    ["its binary", "better-sqlite3/prebuilds", "has no binary for Node"],
    ["the package", "better-sqlite3", "is not installed"],
  ])("one sentence says what to do when %s is missing", async (_, path, cause) => {
    rmSync(join(folder, "node_modules", path), { recursive: true, force: true });
    for (const flags of ["eval --demo 1", "eval --db shop.sqlite 1"]) {
      const { code, stderr } = await tidelock(flags);
      expect(code).toBe(2);
      expect(stderr).toMatch(
        new RegExp(`^tidelock: (sources.db: )?The SQLite driver .*${cause}.*npm install better-sqlite3@.*\\.\n$`),
      );
    }
  });

  testPostgres("PostgreSQL is served", async () => {
    const { url } = await createDatabase("postgres", "CREATE TABLE t (n int); INSERT INTO t VALUES (7)");
    expect((await tidelock(`eval --db ${url} "db.t.read()"`)).stdout).toBe('{"result":[{"n":7}]}\n');
  });
});
