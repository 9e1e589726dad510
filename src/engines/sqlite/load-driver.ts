// Loads better-sqlite3. It is an optional dependency, so a user who has only PostgreSQL never needs it.

import { createRequire } from "node:module";
import type Driver from "better-sqlite3";
import { ConfigError } from "../../base/errors.js";

const require = createRequire(import.meta.url);

/** Version 13 ships its binaries, and needs Node-API 10 (Node 22.14). On an older Node it crashes the process. */
const SUPPORTS_PREBUILT = Number(process.versions.napi) >= 10;

const REMEDY = SUPPORTS_PREBUILT
  ? "run `npm install better-sqlite3@13` where Tidelock is installed"
  : "use Node 22.14 or later, or run `npm install better-sqlite3@12` with install scripts allowed";

const unusable = (cause: string) => new ConfigError(`The SQLite driver ${cause}: ${REMEDY}.`);

function installedVersion(): string {
  try {
    return (require("better-sqlite3/package.json") as { version: string }).version;
  } catch {
    throw unusable("is not installed");
  }
}

/** Gives the driver, or throws a `ConfigError` of one sentence that says how to get one. */
export function loadSqliteDriver(): typeof Driver {
  const version = installedVersion();
  if (Number.parseInt(version, 10) >= 13 && !SUPPORTS_PREBUILT)
    throw unusable(`(better-sqlite3 ${version}) does not run on Node ${process.version}`);
  try {
    const driver = require("better-sqlite3") as typeof Driver;
    // The binary is loaded by the first connection.
    new driver(":memory:").close();
    return driver;
  } catch {
    throw unusable(`(better-sqlite3 ${version}) has no binary for Node ${process.version} on ${process.platform}`);
  }
}
