// Finds the statements that control a transaction in an application's own SQL, with PostgreSQL's own parser.

import type { Fields } from "../../base/json.js";
import { BoundedMap } from "../../base/memo.js";
import type { SplitStatements, TransactionControl } from "../../catalog/own-sql.js";

interface ParsedStatement {
  stmt?: {
    TransactionStmt?: { kind?: string; savepoint_name?: string; chain?: boolean };
    VariableSetStmt?: { name?: string };
  };
  stmt_location?: number;
  stmt_len?: number;
}

const MAX_KEPT_TEXT_LENGTH = 4000;
const known = new BoundedMap<string, (string | TransactionControl)[]>(500);

function controlOf({
  kind,
  savepoint_name: name = "",
  chain,
}: Fields & { savepoint_name?: string }): TransactionControl[] {
  const again: TransactionControl[] = chain ? [{ is: "begin" }] : [];
  switch (kind) {
    case "TRANS_STMT_BEGIN":
    case "TRANS_STMT_START":
      return [{ is: "begin" }];
    case "TRANS_STMT_COMMIT":
      return [{ is: "commit" }, ...again];
    case "TRANS_STMT_ROLLBACK":
      return [{ is: "rollback" }, ...again];
    case "TRANS_STMT_SAVEPOINT":
      return [{ is: "savepoint", name }];
    case "TRANS_STMT_RELEASE":
      return [{ is: "release", name }];
    case "TRANS_STMT_ROLLBACK_TO":
      return [{ is: "rollback to", name }];
    default:
      throw new Error("An action that has `transaction` cannot use a two-phase commit.");
  }
}

async function parseStatements(text: string): Promise<(string | TransactionControl)[]> {
  // The parser would stop at a NUL.
  if (text.includes("\0")) throw new Error("A statement cannot hold a NUL character.");
  const { parse } = await import("libpg-query");
  const stmts = (text.trim() ? ((await parse(text)).stmts ?? []) : []) as ParsedStatement[];
  const bytes = Buffer.from(text);
  return stmts.flatMap(({ stmt, stmt_location: start = 0, stmt_len: length }): (string | TransactionControl)[] => {
    if (stmt?.TransactionStmt) return controlOf(stmt.TransactionStmt);
    if (stmt?.VariableSetStmt?.name === "TRANSACTION") return [{ is: "ignore" }];
    return [bytes.toString("utf8", start, length ? start + length : undefined)];
  });
}

export const splitPostgresStatements: SplitStatements = async (query) => {
  const statements = known.get(query.text) ?? (await parseStatements(query.text));
  if (query.text.length <= MAX_KEPT_TEXT_LENGTH) known.set(query.text, statements);
  if (statements.length > 1 && query.values.length) throw new Error("A text with values may hold only one statement.");
  return statements.map((each) => (typeof each === "string" ? { ...query, text: each } : each));
};
