import { createHash } from "node:crypto";
import { fieldError } from "../../../base/errors.js";
import { type Fields, isRecord, parseJson, stringifyJson } from "../../../base/json.js";
import type { Row } from "../../../database/database.js";
import { allOf, anyOf, FALSE, raw, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Dialect } from "../schema/tables.js";
import type { Reader } from "./fetch.js";
import { fetchSlice } from "./fetch.js";
import { wholeNumber } from "./parse-terms.js";
import type { Paging, Sort } from "./query.js";
import type { Term } from "./selection.js";

const DEFAULT_PAGE_SIZE = 100;

/** A list of rows or groups that can be cut into pages. */
export interface Listing {
  /** The whole query, for rows that also meet a condition. */
  select(condition: Sql): Sql;
  /** The same without its order, for counting. */
  unordered: Sql;
  records(rows: Row[], reader: Reader): Promise<Fields[]>;
  /** The order, and where each of its values is in a row. Without one, a cursor holds an offset. */
  keyset?(): { term: Sort<Term>; at: number }[];
}

const badCursor = () =>
  fieldError(
    "invalid_input",
    "`after` must be the `next` of an earlier page of the same read, with the same sort.",
    "page.after",
  );

// A cursor is not signed, since a forged one is only a filter on rows that the caller may read anyway.
function readCursor(cursor: unknown, stamp: string): unknown[] {
  let content: unknown;
  try {
    content = parseJson(Buffer.from(typeof cursor === "string" ? cursor : "", "base64url").toString());
  } catch {
    throw badCursor();
  }
  if (!Array.isArray(content) || content[0] !== stamp) throw badCursor();
  return content.slice(1).map((value: unknown) => {
    if (isRecord(value) && typeof value.hex === "string") return Buffer.from(value.hex, "hex");
    if (typeof value === "boolean" || (typeof value === "object" && value !== null)) throw badCursor();
    return value;
  });
}

function writeCursor(values: unknown[], stamp: string): string {
  const plain = values.map((value) =>
    value instanceof Uint8Array ? { hex: Buffer.from(value).toString("hex") } : value,
  );
  return Buffer.from(stringifyJson([stamp, ...plain])).toString("base64url");
}

/** The rows that come after the one with these values. */
function after(dialect: Dialect, terms: Sort<Term>[], values: unknown[]): Sql {
  const ties: Sql[] = [];
  const ways = terms.map(({ by: { value, type, nullable }, descending, nilsFirst }, index) => {
    const last = values[index];
    const bound = last === null ? undefined : dialect.bind(last, type);
    const beyond = bound ? [sql`${value} ${raw(descending ? "<" : ">")} ${bound}`] : [];
    if (bound && nullable && !nilsFirst) beyond.push(sql`${value} IS NULL`);
    if (!bound) beyond.push(nilsFirst ? sql`${value} IS NOT NULL` : FALSE);
    const way = allOf([...ties, anyOf(beyond)]);
    ties.push(bound ? sql`${value} = ${bound}` : sql`${value} IS NULL`);
    return way;
  });
  return anyOf(ways);
}

/** Where a page begins, and how to name the place after one of its rows. */
export function startOf(dialect: Dialect, listing: Listing, page: Paging) {
  const stamp = createHash("sha256").update(stringifyJson(page.identity)).digest("base64url").slice(0, 8);
  const keyset = listing.keyset?.();
  const position = page.after === undefined ? undefined : readCursor(page.after, stamp);
  if (position && position.length !== (keyset?.length ?? 1)) throw badCursor();
  const offset = (position && !keyset ? wholeNumber(position[0], "page.offset") : page.offset) ?? 0;
  const terms = keyset?.map(({ term }) => term);
  return {
    select: listing.select(position && terms ? after(dialect, terms, position) : TRUE),
    offset,
    cursorAfter: (rows: Row[]) =>
      writeCursor(keyset?.map(({ at }) => rows.at(-1)?.[at]) ?? [offset + rows.length], stamp),
  };
}

export async function readPage(dialect: Dialect, listing: Listing, page: Paging, reader: Reader): Promise<Fields> {
  const { limit = DEFAULT_PAGE_SIZE } = page;
  const { select, offset, cursorAfter } = startOf(dialect, listing, page);
  const found = await fetchSlice(reader, select, { limit: limit + 1, offset }, 1);
  const rows = found.slice(0, limit);
  const more = found.length > limit;
  const counting = sql`SELECT count(*) AS c0 FROM (${listing.unordered}) AS counted`;
  const count = page.count ? Number((await reader.query(counting))[0]?.[0]) : undefined;
  return { results: await listing.records(rows, reader), more, next: more ? cursorAfter(rows) : undefined, count };
}
