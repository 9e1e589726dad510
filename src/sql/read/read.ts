// Runs a `ReadQuery`: builds its SQL, fetches the rows, and decodes them into records.

import { allOf, sql, TRUE } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import { listGroups, readAggregate } from "./aggregates.js";
import type { Reader } from "./fetch.js";
import { fetchSlice } from "./fetch.js";
import { type Listing, readPage } from "./paging.js";
import { Projection } from "./projection.js";
import type { GroupsQuery, ReadQuery, RecordsQuery } from "./query.js";
import { orderBy, Selection } from "./selection.js";

function listRecords(access: CallerAccess, query: RecordsQuery): Listing {
  const selection = new Selection(access, query.resource, query.filter);
  const projection = new Projection(access, query.layout, selection.own);
  const order = selection.order(query.sort, !query.page);
  const keyset = () => selection.keyset(query.sort)?.map((term) => ({ term, at: projection.select(term.by) }));
  return {
    unordered: sql`SELECT 1 AS c0 ${selection.from} WHERE ${selection.where}`,
    select(condition, areNilsSettled) {
      // An index gives the order only if no extra term has to place the nulls.
      const isPlain = (index: number) => index === 0 && areNilsSettled && !access.dialect.supportsNullsOrder;
      const terms = order.map((term, index) =>
        isPlain(index) ? { ...term, by: { ...term.by, nullable: false } } : term,
      );
      return sql`SELECT ${projection.selectList} ${selection.from} WHERE ${allOf([selection.where, condition])} ${orderBy(access.dialect, terms)}`;
    },
    records: (rows, reader) => projection.records(rows, reader),
    keyset,
  };
}

export const listingOf = (access: CallerAccess, query: RecordsQuery | GroupsQuery): Listing =>
  query.gives === "groups" ? listGroups(access, query) : listRecords(access, query);

export async function runRead(access: CallerAccess, query: ReadQuery, reader: Reader): Promise<unknown> {
  if (query.gives === "aggregate") return readAggregate(access, query, reader);
  const listing = listingOf(access, query);
  if (query.page) return readPage(access.dialect, listing, query.page, reader);
  return listing.records(await fetchSlice(reader, listing.select(TRUE), query.slice), reader);
}
