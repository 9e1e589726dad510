// Builds dist/. With --quick it does nothing if dist/ is current, and leaves out the type check and declarations.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { build } from "esbuild";
import { bundle } from "./bundle.js";

const STAMP = "dist/.inputs";
const BUNDLED = /^src\/(console\/page\/|harness\/tokenizer\.ts)/;
const isQuick = process.argv.includes("--quick");

const filesIn = (folder) =>
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name).replaceAll("\\", "/"))
    .sort();

function hashOfInputs() {
  const hash = createHash("sha256");
  for (const file of ["package.json", ...["src", "examples", "scripts"].flatMap(filesIn)])
    hash.update(`${file}\0`).update(readFileSync(file));
  return hash.digest("hex");
}

function tsc(...args) {
  const manifest = createRequire(import.meta.url).resolve("typescript/package.json");
  const program = join(dirname(manifest), JSON.parse(readFileSync(manifest, "utf8")).bin.tsc);
  const { status } = spawnSync(process.execPath, [program, ...args], { stdio: "inherit" });
  if (status !== 0) process.exit(status ?? 1);
}

const transpile = (folder, outdir) =>
  build({
    entryPoints: filesIn(folder).filter((file) => file.endsWith(".ts") && !BUNDLED.test(file)),
    outbase: folder,
    outdir,
    format: "esm",
    target: "node20",
    charset: "utf8",
    sourcemap: true,
  });

const inputs = hashOfInputs();
if (isQuick && existsSync(STAMP) && readFileSync(STAMP, "utf8") === inputs) process.exit(0);

rmSync("dist", { recursive: true, force: true });
await Promise.all([
  transpile("src", "dist"),
  transpile("examples", "dist/examples"),
  bundle("src/harness/tokenizer.ts", "dist/harness/tokenizer.js", "node"),
  bundle("src/ui/approval-pages.tsx", "dist/ui/approval-pages.js", "node"),
  bundle("src/ui/approval-pages.css", "dist/ui/approval-pages.css", "browser"),
  bundle("src/console/page/main.tsx", "dist/console/page/main.js", "browser"),
  bundle("src/console/page/styles/main.css", "dist/console/page/main.css", "browser"),
]).catch(() => process.exit(1));
cpSync("src/lua/prelude", "dist/lua/prelude", { recursive: true });
chmodSync("dist/cli/main.js", 0o755);

if (!isQuick) {
  tsc("--emitDeclarationOnly");
  // The examples import the package by its name, so they are checked against its declarations.
  tsc("--project", "examples", "--noEmit");
  // This one types the actor for its whole program.
  tsc("--project", "examples/your-app", "--noEmit");
}

const { configJsonSchema } = await import("../dist/app/config.js");
writeFileSync("tidelock.schema.json", `${JSON.stringify(configJsonSchema(), null, 2)}\n`);
writeFileSync(STAMP, inputs);
