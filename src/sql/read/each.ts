// Serves `each` for a read: one query, fetched a page at a time.

import { fieldError } from "../../base/errors.js";
import { once } from "../../base/memo.js";
import type { Page } from "../../catalog/callable.js";
import type { Row } from "../../database/database.js";
import { anyOf, sql, TRUE } from "../../database/sql.js";
import type { BufferedCursor } from "../transaction/buffered-cursor.js";
import type { StatementExecutor } from "../transaction/executor.js";
import { limitClause, type Reader } from "./fetch.js";
import { startOf } from "./paging.js";
import type { ReadQuery } from "./query.js";
import { listingOf } from "./read.js";

const PAGE_SIZE = 1000;

type Decode = (rows: Row[], reader: Reader) => Promise<unknown[]>;

/** A position in an iteration. It returns the same rows each time, since forked library sessions share it. */
export class Position {
  private readonly fetch = once(async (): Promise<{ rows: Row[]; next?: Position }> => {
    const rows = await this.walk.next().catch(this.fail);
    return {
      rows,
      next: rows.length < this.walk.pageSize ? undefined : new Position(this.walk, this.decode, this.fail),
    };
  });

  constructor(
    private readonly walk: BufferedCursor,
    private readonly decode: Decode,
    private readonly fail?: (error: unknown) => never,
  ) {}

  async page(reader: Reader): Promise<Page> {
    const { rows, next } = await this.fetch();
    return { items: await this.decode(rows, reader), next, close: closerOf(this.walk) };
  }
}

/** Defined outside the class so that the closure does not retain the page's rows. */
const closerOf = (walk: BufferedCursor) => () => void walk.leave();

export const pageSizeFor = ({ maxRows }: Reader, wanted = PAGE_SIZE): number => Math.min(wanted, maxRows);

/** Starts the query whose rows `each` returns. */
export async function beginWalk(executor: StatementExecutor, query: ReadQuery): Promise<Position> {
  const { access } = executor;
  if (query.gives === "aggregate")
    throw fieldError("invalid_input", "each() walks rows, so it takes no `operation`.", "operation");
  const listing = listingOf(access, query);
  const start = query.page && startOf(access.dialect, listing, query.page);
  const statement = sql`${listing.select(start ? anyOf(start.conditions) : TRUE)} ${limitClause(start ?? query.slice)}`;
  return new Position(await executor.walk(statement, pageSizeFor(executor, query.page?.limit)), listing.records);
}
