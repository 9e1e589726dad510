// Runs the README's first block of commands as written, in the current folder, and checks what each prints.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";

const DEADLINE_MS = 20 * 60_000;

function start(command) {
  console.log(`$ ${command}`);
  const child = spawn("bash", ["-c", command], { stdio: ["ignore", "pipe", "inherit"], timeout: DEADLINE_MS });
  child.stdout.pipe(process.stdout);
  return child;
}

async function outputOf(command) {
  const child = start(command);
  let output = "";
  child.stdout.on("data", (chunk) => {
    output += chunk;
  });
  const [code] = await once(child, "close");
  assert.equal(code, 0, `${command} failed`);
  return output;
}

/** The console runs until it is stopped. */
async function checkConsole(command) {
  const child = start(`exec ${command}`);
  const [url] = await once(child.stdout, "data", { signal: AbortSignal.timeout(60_000) });
  const page = await fetch(String(url).trim(), { redirect: "manual" }).finally(() => child.kill("SIGINT"));
  assert.ok(page.status < 400, `the console answered ${page.status}`);
  assert.deepEqual(await once(child, "close"), [0, null]);
}

const [, block] = /```sh\n([\s\S]*?)```/.exec(readFileSync("README.md", "utf8"));
let printed = "";
for (const command of block.trim().split("\n")) {
  if (command.includes(" console ")) await checkConsole(command);
  else printed += await outputOf(command);
}
assert.match(printed, /"overdue":8[\s\S]*"overdue":3/, "the demo gives each of two users their own answer");
assert.match(printed, /Tests .*passed/, "the README runs the tests");
