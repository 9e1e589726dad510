// The types and helpers with which an engine fetches a query's rows and decodes them.

import { withColumns } from "../../base/columns.js";
import type { Fields } from "../../base/json.js";
import { setOwn } from "../../base/json.js";
import type { Row } from "../../database/database.js";
import { EMPTY, raw, type Sql, sql } from "../../database/sql.js";
import { named } from "../read/selection.js";

export interface Bounds {
  /** The most rows that are fetched at once. */
  rows: number;
  bytes: number;
  /** Whether `each` iterates over it, so that it may have more than `rows`. */
  isWalked: boolean;
  /** Whether it starts from one row's key and is sent repeatedly, so that preparing it pays. */
  isKeyLookup: boolean;
}

export interface ColumnReader {
  name: string;
  /** The index of its value in a row. `read` is called only if that is not null. */
  at: number;
  read(row: Row): unknown;
  /** A sentence for the answer, if `read` loses something of this value. */
  warningFor?(raw: unknown): string | undefined;
}

export interface ResultPlan {
  statement: Sql;
  readers: ColumnReader[];
}

export const columnReader = (name: string, at: number, decode?: (raw: unknown) => unknown): ColumnReader => ({
  name,
  at,
  read: (row) => (decode ? decode(row[at]) : row[at]),
});

/** Selects `columns` from the query, which they name as `answer`. */
export const selectFrom = (columns: Sql[], query: Sql, { rows, isWalked }: Bounds): Sql =>
  sql`SELECT ${named(columns)} FROM (${query}) AS answer${isWalked ? EMPTY : raw(` LIMIT ${rows}`)}`;

export function recordsOf({ readers }: ResultPlan, rows: Row[], warn: (sentence: string) => void): Fields[] {
  for (const { at, warningFor } of readers) {
    const warning = warningFor && rows.map((row) => warningFor(row[at])).find(Boolean);
    if (warning) warn(warning);
  }
  const records = rows.map((row) => {
    const record: Fields = {};
    for (const { name, at, read } of readers) if (row[at] !== null) setOwn(record, name, read(row));
    return record;
  });
  const names = readers.map(({ name }) => name);
  return withColumns(records, names, true);
}
