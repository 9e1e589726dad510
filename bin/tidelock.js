#!/usr/bin/env node
// Committed, so that an install from git with scripts off, which has no dist/, still has a command that says why.
import { existsSync } from "node:fs";

const main = new URL("../dist/cli/main.js", import.meta.url);
if (existsSync(main)) await import(main.href);
else {
  console.error(
    "tidelock: This copy was installed with scripts off, so it is not built: in a clone run `npm run build`, and " +
      "from a git URL install the tarball that `npm pack --allow-git=all --ignore-scripts=false URL` makes.",
  );
  process.exitCode = 1;
}
