import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { inProject } from "./support/processes.js";

const { packages } = JSON.parse(readFileSync(inProject("package-lock.json"), "utf8"));

test("no package that users install has an install script", () => {
  const scripted = Object.entries(packages).filter(([, { hasInstallScript, dev }]) => hasInstallScript && !dev);
  expect(scripted.map(([name]) => name)).toEqual([]);
});

test("the lockfile tells npm not to run node-gyp for the SQLite driver", () => {
  // The driver's own manifest says this, but `npm ci` reads only the lockfile, and `npm install` may drop the key.
  expect(packages["node_modules/better-sqlite3"].gypfile, 'add "gypfile": false to that entry').toBe(false);
});
