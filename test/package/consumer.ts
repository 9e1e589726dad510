import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { tempFolder } from "../support/apps.js";
import { binOf, inProject, run } from "../support/processes.js";

// The settings of the npm that runs the tests, such as its project folder, must not reach the consumer's.
const OWN_SETTINGS = { npm_config_local_prefix: undefined, npm_package_json: undefined };

/** Runs a command line through the system's shell, which finds `npm.cmd` on Windows. */
export const shell = (cwd, line, env) => run(line, [], { cwd, shell: true, env: { ...OWN_SETTINGS, ...env } });

export async function succeed(cwd, line, env) {
  const { code, stdout, stderr } = await shell(cwd, line, env);
  expect(code, `${line}\n${stdout}${stderr}`).toBe(0);
  return stdout;
}

/** On Node 20 the SQLite driver may be compiled here, and its build cannot take a path with spaces. */
export const newProject = (files) =>
  tempFolder({ "package.json": '{ "type": "module" }', ...files }, "tidelock-consumer-");

export async function packTarball() {
  const folder = newProject();
  const printed = await succeed(inProject(""), `npm pack --silent --pack-destination "${folder}"`);
  return join(folder, printed.trim().split("\n").at(-1));
}

export function readmeCommands(firstWords) {
  const blocks = [...readFileSync(inProject("README.md"), "utf8").matchAll(/```sh\r?\n([\s\S]*?)```/g)];
  const [, block] = blocks.find(([, text]) => text.startsWith(firstWords));
  return block
    .trim()
    .split("\n")
    .map((line) => line.replace(/\s+#.*/, ""));
}

export async function compileStrictly(folder, files, options) {
  const compilerOptions = { strict: true, module: "nodenext", target: "es2023", types: ["node"], ...options };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify({ compilerOptions, files }));
  await succeed(folder, `node "${binOf("typescript")}"`);
}
