// The contract between an action that has `transaction` and the SQL source that it names.

import type { Awaitable, CallContext } from "./callable.js";

/** One statement of the application's own, with the options that its driver takes. */
export interface OwnQuery {
  text: string;
  values: unknown[];
  /** Rows come as lists, and not as records. */
  rowMode?: "array";
  /** The `pg` driver's parsers for the result's types. */
  types?: unknown;
}

export interface OwnResult {
  rows: unknown[];
  rowCount: number | null;
  /** The statement's first word in upper case, such as `UPDATE`. */
  command?: string;
  fields?: { name: string }[];
  /** On MySQL, the first key that an insert generated. */
  insertId?: number | string;
}

/** A statement that begins or ends a transaction or a savepoint. `ignore` is one that only sets a transaction's mode. */
export type TransactionControl =
  { is: "begin" | "commit" | "rollback" | "ignore" } | { is: "savepoint" | "release" | "rollback to"; name: string };

/** Splits a text into its statements, and tells those that control the transaction from the others. */
export type SplitStatements = (query: OwnQuery) => Awaitable<(OwnQuery | TransactionControl)[]>;

/** Runs an application's own SQL in the script's transaction. */
export interface OwnSqlRunner {
  readonly split: SplitStatements;
  /** Records that the call writes, whatever statements follow. */
  beginWriting(context: CallContext): Promise<void>;
  /** A statement of a call that only reads is run read-only. Rejects with the driver's own error. */
  run(query: OwnQuery, context: CallContext, isWrite: boolean): Promise<OwnResult>;
}
