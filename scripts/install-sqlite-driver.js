// The lockfile pins better-sqlite3 13, which needs Node 22.14. In a clone on an older Node, this installs version 12.
// A project that depends on Tidelock does not need it: there npm picks the version by `engines`.
import { spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const DRIVER = "node_modules/better-sqlite3";
const isInstalled =
  existsSync(DRIVER) && JSON.parse(readFileSync(`${DRIVER}/package.json`, "utf8")).version.startsWith("12.");
// npm sets this in the throw-away clone that it makes to install from a git URL.
const isThrowAway = !!process.env._PACOTE_NO_PREPARE_;

if (Number(process.versions.napi) < 10 && !isInstalled && !isThrowAway) {
  console.error(`Node ${process.version} needs better-sqlite3 12. Compiling it can take two minutes.`);
  // In a folder of its own, so that npm changes nothing else here, and a space in this path cannot break the compile.
  const folder = mkdtempSync(join(tmpdir(), "tidelock-driver-"));
  const manifest = { dependencies: { "better-sqlite3": "^12.11.1" }, allowScripts: { "better-sqlite3": true } };
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest));
  const env = { ...process.env, npm_config_local_prefix: undefined };
  const command = "npm install --install-strategy=shallow --ignore-scripts=false --no-audit --no-fund";
  if (spawnSync(command, { cwd: folder, env, shell: true, stdio: ["ignore", 2, 2] }).status === 0) {
    rmSync(DRIVER, { recursive: true, force: true });
    cpSync(join(folder, DRIVER), DRIVER, { recursive: true, verbatimSymlinks: true });
  } else console.error("Tidelock is installed without SQLite. For SQLite with no compiler, use Node 22.14 or later.");
  rmSync(folder, { recursive: true, force: true });
}
