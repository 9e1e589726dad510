// Turns a statement into the text that is sent, with the options that it carries for the driver.

import { Sql } from "../../database/sql.js";

/** A query whose rows each get one more value: a letter for each column's type. */
export class WithColumnTypes extends Sql {
  constructor(statement: Sql) {
    super([""], [statement]);
  }
}

/** A query that runs only after another has succeeded on the same data. */
export class Preceded extends Sql {
  constructor(
    statement: Sql,
    readonly first: Sql,
  ) {
    super([""], [statement]);
  }
}

/** A statement for which the session has this offset from UTC, such as `-06:00`. */
export class AtOffset extends Sql {
  constructor(
    statement: Sql,
    readonly offset: string,
  ) {
    super([""], [statement]);
  }
}

export const hexOf = (value: string | Uint8Array): string => Buffer.from(value).toString("hex");

/**
 * Text is sent as hexadecimal digits, which no content and no `sql_mode` can turn into SQL. Prepared statements would
 * cost a round trip, count against a limit for the whole server, and convert a parameter to the type of its first use.
 */
function literalOf(value: unknown): string {
  if (value === null || value === undefined) return "NULL";
  if (value instanceof Uint8Array) return `_binary X'${hexOf(value)}'`;
  if (typeof value === "bigint" || Number.isFinite(value)) return Number(value) < 0 ? `(${value})` : String(value);
  return `_utf8mb4 X'${hexOf(String(value))}'`;
}

export interface PrintedStatement {
  text: string;
  wantsTypes?: boolean;
  first?: Sql;
  offset?: string;
}

export function print(statement: Sql): PrintedStatement {
  const options: Omit<PrintedStatement, "text"> = {};
  // No name can hold a NUL.
  const { text, params } = statement.compile(
    () => "\0",
    (fragment) => {
      if (fragment instanceof WithColumnTypes) options.wantsTypes = true;
      else if (fragment instanceof Preceded) options.first = fragment.first;
      else if (fragment instanceof AtOffset) options.offset = fragment.offset;
    },
  );
  let next = 0;
  return { ...options, text: text.replaceAll("\0", () => literalOf(params[next++])) };
}
