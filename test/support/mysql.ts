// Runs the shared suites' SQL on MySQL and MariaDB.

import mysql from "mysql2/promise";
import { raw } from "../../dist/database/sql.js";

export const MYSQL_URLS = process.env.TEST_MYSQL_URL?.split(/\s+/).filter(Boolean) ?? [];

/** The standard's quotes, `||` and backslashes, as the other engines have them. */
export const STANDARD_MODE = "SET sql_mode = 'STRICT_ALL_TABLES,ANSI_QUOTES,PIPES_AS_CONCAT,NO_BACKSLASH_ESCAPES'";

export async function connectToMysql(url) {
  const { hostname: host, port, username, password, pathname } = new URL(url);
  const connection = await mysql.createConnection({
    ...{ host, port: Number(port || 3306), user: decodeURIComponent(username), password: decodeURIComponent(password) },
    database: pathname.slice(1) || undefined,
    ...{ multipleStatements: true, allowPublicKeyRetrieval: true, dateStrings: true, decimalNumbers: true },
    ...{ supportBigNumbers: true, jsonStrings: true, rowsAsArray: true },
  });
  connection.on("error", () => {});
  const rows = async (text) => (await connection.query(text))[0];
  const isMariadb = (await rows("SELECT version()"))[0][0].includes("MariaDB");
  await rows(`SET NAMES utf8mb4; SET time_zone = '+00:00', div_precision_increment = 30,
    ${isMariadb ? "max_recursive_iterations" : "cte_max_recursion_depth"} = 10000000`);
  const run = async (text) => {
    const [, before = text, analyze] = /^(.*)\b(ANALYZE)$/s.exec(text) ?? [];
    if (before.trim()) await rows(before.replace(/;(\s*;)+/g, ";"));
    const tables = analyze ? await rows("SHOW FULL TABLES WHERE Table_type = 'BASE TABLE'") : [];
    for (const [name] of tables) await rows(`ANALYZE TABLE \`${name}\``);
  };
  return { isMariadb, run, rows, close: () => connection.end().catch(() => {}) };
}

/** Respells the portable SQL of the shared suites. */
export const forMysql = (text) =>
  text
    .replace(/\bAUTO\b/g, "INTEGER AUTO_INCREMENT PRIMARY KEY")
    .replace(/\bAS TEXT\)/g, "AS CHAR)")
    .replace(/\bAS (INTEGER|BIGINT)\)/g, "AS SIGNED)")
    .replace(/\bTEXT\b/g, "VARCHAR(250)")
    .replace(/\bTIMESTAMP\b(\(6\))?/g, "DATETIME(6)")
    .replace(/\bBYTEA\b/g, "BLOB")
    .replace(/\bUUID\b/g, "CHAR(36)")
    .replace(/\brandom\(\)/g, "rand()")
    .replaceAll(" DEFERRABLE INITIALLY DEFERRED", "")
    .replace(/REFERENCES (\w+|"[^"]+")(?!\w| ?\()/g, (_, table) => {
      const [, columns = "id"] = new RegExp(`TABLE ${table} \\(([^;]*)`).exec(text) ?? [];
      const [, key] = /PRIMARY KEY \((.*?)\)/.exec(columns) ?? /(\S+)/.exec(columns);
      return `REFERENCES ${table} (${key})`;
    });

/** How many rows the server reads to answer a statement, by its own counters. */
export async function rowsReadBy(database, statement) {
  const transaction = await database.begin();
  const counted = async () =>
    (await transaction.query(raw("SHOW SESSION STATUS LIKE 'Handler_read%'"))).reduce(
      (sum, [, count]) => sum + Number(count),
      0,
    );
  try {
    const [first, before] = [await counted(), await counted()];
    await transaction.query(statement);
    // Reading the counters moves them too.
    return (await counted()) - before - (before - first);
  } finally {
    await transaction.rollback();
  }
}
