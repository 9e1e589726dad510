// Serves the `page` input of `read`, and encodes its cursors.

import { createHash } from "node:crypto";
import { fieldError } from "../../base/errors.js";
import { canonicalJson, type Fields, isRecord, parseJson, stringifyJson } from "../../base/json.js";
import type { Row } from "../../database/database.js";
import { type Sql, sql, TRUE } from "../../database/sql.js";
import type { Dialect } from "../schema/dialect.js";
import type { Reader } from "./fetch.js";
import { fetchSlice } from "./fetch.js";
import { conditionsAfter } from "./keyset.js";
import { wholeNumber } from "./parse-terms.js";
import type { Paging, Sort } from "./query.js";
import type { Term } from "./selection.js";

const DEFAULT_PAGE_SIZE = 100;

/** A query for records or groups that can be paged. */
export interface Listing {
  /** The whole query, with an extra condition. `areNilsSettled` says that the first sort value is null in all its rows or in none. */
  select(condition: Sql, areNilsSettled?: boolean): Sql;
  /** The same without its order, for counting. */
  unordered: Sql;
  records(rows: Row[], reader: Reader): Promise<Fields[]>;
  /** The sort terms, and the column of each in a row. Without a keyset, the cursor holds an offset. */
  keyset?(): { term: Sort<Term>; at: number }[] | undefined;
}

const badCursor = () =>
  fieldError(
    "invalid_input",
    "`after` must be the `next` of an earlier page of the same read, with the same sort.",
    "page.after",
  );

// A cursor is not signed, since a forged one is only a filter on rows that the caller may read anyway.
function readCursor(cursor: unknown, signature: string): unknown[] {
  let content: unknown;
  try {
    content = parseJson(Buffer.from(typeof cursor === "string" ? cursor : "", "base64url").toString());
  } catch {
    throw badCursor();
  }
  if (!Array.isArray(content) || content[0] !== signature) throw badCursor();
  return content.slice(1).map((value: unknown) => {
    if (isRecord(value) && typeof value.hex === "string") return Buffer.from(value.hex, "hex");
    if (isRecord(value) && /^-?Infinity$/.test(String(value.number))) return Number(value.number);
    if (typeof value === "boolean" || (typeof value === "object" && value !== null)) throw badCursor();
    return value;
  });
}

function writeCursor(values: unknown[], signature: string): string {
  const plain = values.map((value) =>
    value instanceof Uint8Array ? { hex: Buffer.from(value).toString("hex") } : value,
  );
  return Buffer.from(canonicalJson([signature, ...plain])).toString("base64url");
}

/** Decodes where a page starts, and returns a function that encodes the cursor for the next page. */
export function startOf(dialect: Dialect, listing: Listing, page: Paging) {
  const signature = createHash("sha256").update(stringifyJson(page.identity)).digest("base64url").slice(0, 8);
  const keyset = listing.keyset?.() ?? [];
  const position = page.after === undefined ? undefined : readCursor(page.after, signature);
  // After the sort values, a cursor may hold how many tied rows were already returned. Without a keyset all rows tie.
  const [values, [passed, ...rest]] = [position?.slice(0, keyset.length) ?? [], position?.slice(keyset.length) ?? []];
  if (position && (values.length < keyset.length || rest.length || position.length === 0)) throw badCursor();
  const offset = (position ? wholeNumber(passed, "page.offset") : page.offset) ?? 0;
  const terms = keyset.map(({ term }) => term);
  const valuesIn = (row: Row | undefined) => keyset.map(({ at }) => row?.[at]);
  const isAt = (wanted: unknown[]) => (row: Row | undefined) => canonicalJson(valuesIn(row)) === canonicalJson(wanted);
  return {
    conditions: position && keyset.length ? conditionsAfter(dialect, terms, values, passed !== undefined) : [TRUE],
    areNilsSettled: values.length > 0 && values[0] !== null,
    offset,
    cursorAfter(rows: Row[], next: Row | undefined): string {
      const last = valuesIn(rows.at(-1));
      const why = terms.map(({ by }, at) => dialect.whyNoCursor?.(last[at], by.type)).find(Boolean);
      if (why)
        throw fieldError("invalid_sort", `This sort cannot be paged, since ${why}. Use each, or another sort.`, "sort");
      const ties = rows.filter(isAt(last)).length;
      const earlier = ties === rows.length && (!position || isAt(values)(rows[0])) ? offset : 0;
      return writeCursor(isAt(last)(next) ? [...last, earlier + ties] : last, signature);
    },
  };
}

export async function readPage(dialect: Dialect, listing: Listing, page: Paging, reader: Reader): Promise<Fields> {
  const { limit = DEFAULT_PAGE_SIZE } = page;
  const { conditions, areNilsSettled, offset, cursorAfter } = startOf(dialect, listing, page);
  let found: Row[] = [];
  for (const [index, condition] of conditions.entries()) {
    const slice = { limit: limit + 1 - found.length, offset: index ? 0 : offset };
    if (slice.limit > 0)
      found = found.concat(await fetchSlice(reader, listing.select(condition, areNilsSettled), slice, 1));
  }
  const rows = found.slice(0, limit);
  const more = found.length > limit;
  const counting = sql`SELECT count(*) AS c0 FROM (${listing.unordered}) AS counted`;
  const count = page.count ? Number((await reader.query(counting))[0]?.[0]) : undefined;
  return {
    results: await listing.records(rows, reader),
    more,
    next: more ? cursorAfter(rows, found[limit]) : undefined,
    count,
  };
}
