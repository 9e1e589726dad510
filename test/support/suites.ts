// Suites that need a service. Without it they are reported as skipped, with what to set or install.
import { describe, test } from "vitest";
import { MYSQL_URLS } from "./mysql.js";

/** One name for each server of TEST_MYSQL_URL, whether it is MySQL or MariaDB. */
const MYSQL_ENGINES = Array.from({ length: MYSQL_URLS.length || 1 }, (_, index) => `mysql${index + 1}`);

/** What each database engine lacks on this machine, if anything. */
const MISSING = {
  sqlite: undefined,
  postgres: process.env.TEST_POSTGRES_URL ? undefined : "set TEST_POSTGRES_URL",
  ...Object.fromEntries(MYSQL_ENGINES.map((name) => [name, MYSQL_URLS.length ? undefined : "set TEST_MYSQL_URL"])),
};

export const ENGINES = Object.keys(MISSING);
// Only the suites that name it run on this server.
MISSING.postgres18 = process.env.TEST_POSTGRES_18_URL ? undefined : "set TEST_POSTGRES_18_URL";
/** `sqlite`, `postgres` or `mysql`, whichever server it is. */
export const kindOf = (engine) => engine.replace(/\d+$/, "");
export const isMysql = (engine) => kindOf(engine) === "mysql";
/** The engine for the store of a test whose data is on this one. */
export const storeEngineFor = (engine) => (engine === "postgres" ? engine : "sqlite");
export const hasPostgres = !MISSING.postgres;

/** Like `describe` or `test`, but skipped without running its body when `missing` says what it needs. */
export const needing =
  (missing, declare = describe) =>
  (title, ...rest) =>
    missing ? test.skip(`${title} (${missing})`) : declare(title, ...rest);

/** Declares one suite or test for each engine. `%s` in the title is the engine's name, which the body also gets. */
const forEngines =
  (declare, engines) =>
  (title, ...rest) => {
    const body = rest.pop();
    for (const engine of engines)
      needing(MISSING[engine], declare)(title.replace("%s", engine), ...rest, () => body(engine));
  };

export const describeEngines = forEngines(describe, ENGINES);
export const testEngines = forEngines(test, ENGINES);
export const describeOn = (...engines) => forEngines(describe, engines);
export const describeStoreEngines = describeOn("sqlite", "postgres");
export const describeMysql = forEngines(describe, MYSQL_ENGINES);
export const describePostgres = needing(MISSING.postgres);
export const testPostgres = needing(MISSING.postgres, test);
