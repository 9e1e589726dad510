// Fetches the rows of a query, within the row limit.

import { CallError } from "../../base/errors.js";
import type { Row } from "../../database/database.js";
import { EMPTY, type Sql, sql } from "../../database/sql.js";
import type { Slice } from "./query.js";

/** Runs the queries of one read. */
export interface Reader {
  query(statement: Sql): Promise<Row[]>;
  readonly maxRows: number;
}

export function limitClause({ limit, offset }: Slice): Sql {
  if (limit === undefined && !offset) return EMPTY;
  return sql`LIMIT ${limit ?? Number.MAX_SAFE_INTEGER} OFFSET ${offset ?? 0}`;
}

const READ_ADVICE = "Add a filter or a limit, use operation or group_by, or walk the rows with each().";

export function tooManyRows(max: number, advice = READ_ADVICE): CallError {
  return new CallError("too_many_rows", `The read has more than ${max} rows, related ones included. ${advice}`);
}

/** Fetches a slice of the rows. If it has more than the limit, this fails and never truncates. */
export async function fetchSlice(reader: Reader, select: Sql, slice: Slice, spare = 0): Promise<Row[]> {
  const { limit = Infinity, offset } = slice;
  const max = reader.maxRows + spare;
  const rows = await reader.query(sql`${select} ${limitClause({ limit: Math.min(limit, max + 1), offset })}`);
  if (rows.length > max) throw tooManyRows(reader.maxRows);
  return rows;
}
