import { fieldError } from "../../../base/errors.js";
import { asRecord, type Fields } from "../../../base/json.js";
import type { Page } from "../../../catalog/callable.js";
import { allOf, sql, TRUE } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import type { Resource } from "../schema/model.js";
import { listGroups, readFigure } from "./aggregates.js";
import type { Reader } from "./fetch.js";
import { fetchSlice } from "./fetch.js";
import { type Listing, readPage } from "./paging.js";
import { inputTable, parseRead } from "./parse.js";
import { Projection } from "./projection.js";
import type { GroupsQuery, ReadQuery, RecordsQuery } from "./query.js";
import { orderBy, Selection } from "./selection.js";

const EACH_PAGE_SIZE = 1000;

function listRecords(access: Access, query: RecordsQuery): Listing {
  const selection = new Selection(access, query.resource, query.filter);
  const projection = new Projection(access, query.layout, selection.own);
  const order = selection.order(query.sort, !query.page);
  const keyset = () => order.map((term) => ({ term, at: projection.select(term.by) }));
  return {
    unordered: sql`SELECT 1 AS c0 ${selection.from} WHERE ${selection.where}`,
    select: (condition) =>
      sql`SELECT ${projection.selectList} ${selection.from} WHERE ${allOf([selection.where, condition])} ${orderBy(order)}`,
    records: (rows, reader) => projection.records(rows, reader),
    keyset: selection.hasTotalOrder ? keyset : undefined,
  };
}

export const listingOf = (access: Access, query: RecordsQuery | GroupsQuery): Listing =>
  query.gives === "groups" ? listGroups(access, query) : listRecords(access, query);

export async function runRead(access: Access, query: ReadQuery, reader: Reader): Promise<unknown> {
  if (query.gives === "figure") return readFigure(access, query, reader);
  const listing = listingOf(access, query);
  if (query.page) return readPage(access.dialect, listing, query.page, reader);
  return listing.records(await fetchSlice(reader, listing.select(TRUE), query.slice), reader);
}

/** One page for `each`. A `limit` bounds the whole walk, and `page.limit` sets the size of its pages. */
export async function walkPage(
  access: Access,
  resource: Resource,
  given: unknown,
  position: unknown,
  reader: Reader,
): Promise<Page> {
  const { limit = Infinity, offset, page, ...input } = inputTable(given, "{}");
  if (input.operation !== undefined)
    throw fieldError("invalid_input", "each() walks rows, so it takes no `operation`.", "operation");
  const { after, left = Number(limit) } = (position ?? {}) as { after?: string; left?: number };
  if (left === 0) return { items: [] };
  const asked = asRecord(page) ?? {};
  const size = Math.min(left, Number(asked.limit ?? Math.min(EACH_PAGE_SIZE, reader.mostRows)));
  const start = after ? { after } : { after: asked.after, offset: offset ?? asked.offset };
  const found = (await runRead(
    access,
    parseRead(access, resource, { ...input, page: { limit: size, ...start } }),
    reader,
  )) as {
    results: Fields[];
    next?: string;
  };
  return {
    items: found.results,
    next: found.next && left > size ? { after: found.next, left: left - size } : undefined,
  };
}
