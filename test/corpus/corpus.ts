import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { createDatabase, createNativeDatabase } from "../support/databases.js";
import { STANDARD_MODE } from "../support/mysql.js";

if (!process.env.CORPUS_DIR) throw new Error("Set CORPUS_DIR to the folder of test data: see CONTRIBUTING.md.");

export const inCorpus = (name) => resolve(process.env.CORPUS_DIR, name);

/** The dump starts by making a database of its own through psql. That part is left out. */
export const chinookOnPostgres = () =>
  createDatabase("postgres", readFileSync(inCorpus("chinook.postgres.sql"), "utf8").replace(/^[\s\S]*\\c .*\n/, ""));

/** A dump by pg_dump, without psql's own commands and without the owners, who do not exist here. */
export const loadDump = (name) =>
  createDatabase(
    "postgres",
    `${readFileSync(inCorpus(name), "utf8").replace(/^(\\|ALTER .* OWNER TO |GRANT |REVOKE |SET transaction_timeout).*\n/gm, "")}; RESET search_path`,
  );

/** The same dump as a MySQL database. */
export async function convertedToMysql(engine, name) {
  const statements = readFileSync(inCorpus(name), "utf8").match(/^(CREATE TABLE|INSERT INTO) [\s\S]*?\);$/gm);
  const converted = statements.map((statement) => {
    const [, head, rest] = /^(CREATE TABLE[\s\S]*|INSERT INTO .*)([\s\S]*)/.exec(statement);
    const names = head.replace(/public\.(\w+)/, '"$1"').replace(/::[\w ]+?(?=,|$| NOT)/gm, "");
    if (head.startsWith("INSERT")) return names.replace(/(?<=\(|, )(\w+)(?=[,)])/g, '"$1"') + rest;
    return names
      .replace(/^ {4}(\w+)/gm, '"$1"')
      .replace(/ text DEFAULT ('.*?')/g, " text DEFAULT ($1)")
      .replace(/timestamp without time zone/g, "datetime")
      .replace(/ without time zone/g, "");
  });
  const database = await createNativeDatabase(engine);
  await database.run(`${STANDARD_MODE}; ${converted.join("\n")}; SET sql_mode = DEFAULT`);
  return database;
}
