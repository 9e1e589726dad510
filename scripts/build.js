import { spawnSync } from "node:child_process";
import { chmodSync, cpSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { bundle } from "./bundle.js";

const manifest = createRequire(import.meta.url).resolve("typescript/package.json");
const tsc = join(dirname(manifest), JSON.parse(readFileSync(manifest, "utf8")).bin.tsc);

function compile(project) {
  const { status } = spawnSync(process.execPath, [tsc, "-p", project], { stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

rmSync("dist", { recursive: true, force: true });
compile(".");
cpSync("src/lua/prelude", "dist/lua/prelude", { recursive: true });
await bundle("src/harness/tokenizer.ts", "dist/harness/tokenizer.js", "node");
rmSync("dist/console/page", { recursive: true });
await bundle("src/console/page/main.tsx", "dist/console/page/main.js", "browser");
await bundle("src/console/page/styles/main.css", "dist/console/page/main.css", "browser");
// The examples import the package by its name, so they compile after it.
compile("examples");
chmodSync("dist/cli/main.js", 0o755);

const { configJsonSchema } = await import("../dist/app/config.js");
writeFileSync("tidelock.schema.json", `${JSON.stringify(configJsonSchema(), null, 2)}\n`);
