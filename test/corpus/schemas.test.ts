import { join } from "node:path";
import { loadConfig } from "tidelock";
import { expect, test } from "vitest";
import { resultOf, startApp, tempFolder } from "../support/apps.js";
import { tidelock } from "../support/processes.js";
import { testPostgres } from "../support/suites.js";
import { inCorpus, loadDump } from "./corpus.js";

async function initialized(url) {
  const cwd = tempFolder();
  expect(await tidelock(["init", "--db", url], { cwd })).toMatchObject({ code: 0 });
  process.env.DATABASE_URL = url;
  return loadConfig(join(cwd, "tidelock.yaml"));
}

testPostgres("Pagila: what init writes can create a film, and read every table and view", async () => {
  const { db } = (await initialized((await loadDump("pagila.postgres.sql")).url)).sources;
  for (const resource of Object.values(db.resources)) resource.allow.write = true;
  const app = await startApp({ sources: { db } });
  const script = `local language = assert(db.language.create({ name = "Norsk" }))
    return assert(db.film.create({ title = "Deep Fjord", language_id = language.language_id, rating = "PG" })).fulltext`;
  expect(await resultOf(app, script)).toBe("'deep':1 'fjord':2");
  const failures = await Promise.all(
    Object.keys(db.resources).map(async (name) => (await app.eval(`db.${name}.read()`)).error?.message ?? []),
  );
  expect(failures.flat()).toEqual([expect.stringContaining("has not been populated")]);
});

test("a schema with no keys: init finds its relationships by their names", async () => {
  const app = await startApp(await initialized(inCorpus("sql-eval/advising.sqlite")));
  expect(await resultOf(app, 'db.course_offering.read({ fields = "course.name", limit = 1 })[1].course.name')).toEqual(
    expect.any(String),
  );
});
