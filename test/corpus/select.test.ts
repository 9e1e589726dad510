import { copyFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { expect, test } from "vitest";
import { startApp, tempFolder } from "../support/apps.js";
import { describeEngines, isMysql, kindOf } from "../support/suites.js";
import { convertedToMysql, inCorpus, loadDump } from "./corpus.js";

const questions = JSON.parse(readFileSync(inCorpus("sql-eval/queries.json"), "utf8"));

async function open(dialect, name) {
  if (dialect === "postgres") return loadDump(`sql-eval/${name}.postgres.sql`);
  if (isMysql(dialect)) return convertedToMysql(dialect, `sql-eval/${name}.postgres.sql`);
  const url = join(tempFolder(), "copy.sqlite");
  copyFileSync(inCorpus(`sql-eval/${name}.sqlite`), url);
  const file = new Sqlite(url, { readonly: true });
  return { url, rows: async (text) => file.prepare(text).raw().all() };
}

/** Drivers give numbers and dates in forms of their own, and a record has no order and no nils. */
function plain(value) {
  if (value instanceof Date) return String(+value);
  if (typeof value === "object" && value.toPostgres) return "interval";
  if (/^-?\d+ (days?|years?|mons?)|^-?\d+:\d\d:\d\d(\.\d+)?$/.test(value)) return "interval";
  if (/^\d{4}-\d\d-\d\d/.test(value))
    return String(Date.parse(`${value.replace(" ", "T")}${/:\d\d$/.test(value) ? "Z" : ""}`));
  return value === "" || Number.isNaN(Number(value)) ? String(value) : Number(value).toPrecision(6);
}
const comparable = (rows) =>
  rows.map((row) =>
    Object.values(row)
      .filter((value) => value !== null)
      .map(plain)
      .sort()
      .join("|"),
  );

describeEngines("on %s", (dialect) => {
  test.each([...new Set(questions.map(({ db }) => db))])(
    "the questions about %s give the database's own rows",
    async (name) => {
      const database = await open(dialect, name);
      const app = await startApp({ sources: { db: { sql: database.url } } });
      const asked = questions.filter((each) => each.db === name && each[kindOf(dialect)]);
      expect(asked.length).toBeGreaterThan(10);
      for (const { [kindOf(dialect)]: text } of asked) {
        const schema = database.url.split("/").at(-1);
        const sql = isMysql(dialect) ? text.replace(new RegExp(`(FROM|JOIN) ${name}\\.`, "g"), `$1 ${schema}.`) : text;
        // MariaDB itself refuses an aggregate's alias inside an expression of ORDER BY.
        const expected = await database
          .rows(sql)
          .catch((error) => (error.errno === 1247 ? undefined : Promise.reject(error)));
        const { result, error } = await app.eval("return assert(db.select(args.sql))", { args: { sql } });
        expect.soft(error?.message, sql).toBeUndefined();
        if (!error && expected) expect.soft(comparable(result), sql).toEqual(comparable(expected));
      }
    },
  );
});
