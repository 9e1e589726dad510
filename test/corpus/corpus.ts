import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { createDatabase } from "../support/databases.js";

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
