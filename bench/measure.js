import { deepStrictEqual } from "node:assert";
import { randomUUID } from "node:crypto";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import Sqlite from "better-sqlite3";
import mysql from "mysql2/promise";
import pg from "pg";
import { defineAction } from "tidelock";
import { z } from "zod";

export const BIN = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));
export const POSTGRES_URL = process.env.TEST_POSTGRES_URL;
const MYSQL_URLS = process.env.TEST_MYSQL_URL?.split(/\s+/).filter(Boolean) ?? [];

export const percentile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.max(0, Math.ceil(values.length * share) - 1)];

export const duration = (ms) =>
  ms < 1
    ? `${(ms * 1000).toPrecision(3)} µs`
    : ms < 1000
      ? `${ms.toPrecision(3)} ms`
      : `${(ms / 1000).toPrecision(3)} s`;

/**
 * The median time of each contender, with every answer checked. They take turns in several rounds, so that a
 * machine that speeds up or slows down meanwhile treats all alike. The first round only warms up.
 */
export async function race(contenders, expected, runsPerRound, rounds = 7) {
  const times = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let round = 0; round <= rounds; round++) {
    for (const [name, run] of Object.entries(contenders)) {
      for (let count = 0; count < runsPerRound; count++) {
        const began = performance.now();
        const answer = await run();
        if (round > 0) times[name].push(performance.now() - began);
        deepStrictEqual(answer, expected, `${name} gave a wrong answer`);
      }
    }
  }
  return Object.fromEntries(Object.entries(times).map(([name, all]) => [name, percentile(all, 0.5)]));
}

/** Prints each time, and the first one's ratio to it. */
export function report(title, times) {
  const [[, own]] = Object.entries(times);
  console.log(title);
  for (const [index, [name, ms]] of Object.entries(times).entries()) {
    console.log(
      `  ${name.padEnd(44)} ${duration(ms).padStart(9)}${index ? `   ratio ${(own / ms).toPrecision(3)}` : ""}`,
    );
  }
}

/**
 * Prints each contender's median rate while so many callers ask it without a pause. It gets a caller's number, and
 * must answer with that. They take turns as in `race`, and the first two rounds only warm up.
 */
export async function rates(title, contenders, callers, roundMs = 1000, rounds = 3) {
  const all = Object.keys(contenders).map(() => []);
  for (let round = -2; round < rounds; round++) {
    for (const [index, ask] of Object.values(contenders).entries()) {
      const began = performance.now();
      let answers = 0;
      const keepAsking = async (_, caller) => {
        for (; performance.now() - began < roundMs; answers++) deepStrictEqual(await ask(caller), caller);
      };
      await Promise.all(Array.from({ length: callers[index] ?? callers }, keepAsking));
      if (round >= 0) all[index].push((answers * 1000) / (performance.now() - began));
    }
  }
  const medians = all.map((each) => percentile(each, 0.5));
  console.log(title);
  for (const [index, name] of Object.keys(contenders).entries()) {
    const ratio = index ? `   ratio ${(medians[index] / medians[0]).toPrecision(3)}` : "";
    console.log(`  ${name.padEnd(44)} ${String(Math.round(medians[index])).padStart(7)}/s${ratio}`);
  }
}

export async function resultOf(answering) {
  const { result, error } = await answering;
  if (error) throw new Error(`${error.code}: ${error.message}`);
  return result;
}

export const reader = (run, input = z.object({})) =>
  defineAction({ description: "For the benchmark", kind: "get", input, allow: true, run });

export function corpusFile(name) {
  const file = resolve(process.env.CORPUS_DIR ?? "corpus", name);
  if (existsSync(file)) return file;
  console.log(`  skipped: CORPUS_DIR has no ${name}`);
  return undefined;
}

const newDatabaseName = () => `bench_${randomUUID().replaceAll("-", "")}`;

/** Lends a new database on the server of TEST_POSTGRES_URL, and drops it afterwards. */
export async function withPostgres(work) {
  const name = newDatabaseName();
  const admin = new pg.Client(POSTGRES_URL);
  await admin.connect();
  await admin.query(`CREATE DATABASE ${name}`);
  const url = Object.assign(new URL(POSTGRES_URL), { pathname: name }).href;
  const client = new pg.Client(url);
  await client.connect();
  try {
    return await work(url, client);
  } finally {
    await client.end();
    await admin.query(`DROP DATABASE ${name} WITH (FORCE)`);
    await admin.end();
  }
}

/** Does the work on a new SQLite file, and then on a new PostgreSQL database if there is a server. */
export async function onSqliteAndPostgres(work) {
  const folder = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
  const file = new Sqlite(join(folder, "bench.sqlite"));
  const rows = async (text, values = []) => file.prepare(text.replace(/\$\d+/g, "?")).all(values);
  await work({
    name: "SQLite",
    engine: "sqlite",
    url: file.name,
    run: async (text) => void file.exec(text),
    rows,
    stream: (text) => file.prepare(text).iterate(),
  });
  file.close();
  rmSync(folder, { recursive: true });
  if (!POSTGRES_URL) return console.log("  PostgreSQL is skipped: TEST_POSTGRES_URL is not set");
  await withPostgres((url, client) =>
    work({
      name: "PostgreSQL",
      engine: "postgres",
      url,
      run: (text) => client.query(text),
      rows: async (...query) => (await client.query(...query)).rows,
      async *stream(text) {
        await client.query(`BEGIN; DECLARE rows CURSOR FOR ${text}`);
        const next = () => client.query("FETCH 1000 FROM rows");
        for (let page = await next(); page.rowCount; page = await next()) yield* page.rows;
        await client.query("COMMIT");
      },
    }),
  );
}

/** The same, and then on a new database on each server of TEST_MYSQL_URL. */
export async function onAllDatabases(work) {
  await onSqliteAndPostgres(work);
  if (MYSQL_URLS.length === 0) console.log("  MySQL and MariaDB are skipped: TEST_MYSQL_URL is not set");
  for (const uri of MYSQL_URLS) {
    const database = newDatabaseName();
    const client = await mysql.createConnection({ uri, multipleStatements: true, allowPublicKeyRetrieval: true });
    const rows = async (text) => (await client.query(text))[0];
    const isMariadb = (await rows("SELECT version() AS version"))[0].version.includes("MariaDB");
    await rows(`CREATE DATABASE ${database}; USE ${database};
      SET ${isMariadb ? "max_recursive_iterations" : "cte_max_recursion_depth"} = 10000000`);
    async function run(text) {
      await rows(text.replace(/ANALYZE$/, "DO 0"));
      const tables = text.endsWith("ANALYZE") ? await rows("SHOW FULL TABLES WHERE Table_type = 'BASE TABLE'") : [];
      for (const table of tables) await rows(`ANALYZE TABLE ${Object.values(table)[0]}`);
    }
    const url = Object.assign(new URL(uri), { pathname: database }).href;
    await work({ name: isMariadb ? "MariaDB" : "MySQL", engine: "mysql", url, run, rows }).finally(async () => {
      await rows(`DROP DATABASE ${database}`);
      await client.end();
    });
  }
}
