import { createHash } from "node:crypto";
import { fieldError } from "../../../base/errors.js";
import { asRecord, type Fields, isRecord, parseJson, show, stringifyJson } from "../../../base/json.js";
import { offer, quote } from "../../../base/suggest.js";
import type { Row } from "../../../database/database.js";
import { allOf, anyOf, FALSE, raw, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Dialect } from "../schema/tables.js";
import { fetchWindow, type Reader, wholeNumber } from "./projection.js";
import type { SortTerm } from "./selection.js";

const PAGE_KEYS = ["limit", "after", "offset", "count"];
const DEFAULT_PAGE_SIZE = 100;

/** A list of rows or groups that can be cut into pages. */
export interface Listing {
  /** What a cursor is valid for. */
  identity: unknown;
  /** The whole query, for rows that also meet a condition. */
  select(condition: Sql): Sql;
  /** The same without its order, for counting. */
  unordered: Sql;
  records(rows: Row[], reader: Reader): Promise<Fields[]>;
  /** The order, and where each of its values is in a row. Without one, a cursor holds an offset. */
  keyset?(): { term: SortTerm; at: number }[];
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
function after(dialect: Dialect, terms: SortTerm[], values: unknown[]): Sql {
  const ties: Sql[] = [];
  const ways = terms.map(({ value, type, descending, nilsFirst, nullable }, index) => {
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

export function planPage(dialect: Dialect, listing: Listing, input: unknown): (reader: Reader) => Promise<Fields> {
  const page = asRecord(input);
  if (!page)
    throw fieldError("invalid_input", `\`page\` is a table such as { limit = 20 }, got ${show(input)}.`, "page");
  const stray = Object.keys(page).find((key) => !PAGE_KEYS.includes(key));
  if (stray !== undefined)
    throw fieldError(
      "unknown_field",
      `Unknown key ${quote(stray)} in \`page\`.${offer(stray, PAGE_KEYS, "Keys")}`,
      stray,
    );
  if (page.count !== undefined && typeof page.count !== "boolean")
    throw fieldError("invalid_input", "`page.count` is true or false.", "page.count");
  const cursor = page.after ?? undefined;
  if (cursor !== undefined && page.offset !== undefined) {
    throw fieldError("invalid_input", "`page` takes `after` or `offset`, not both.", "page.after", "page.offset");
  }
  const limit = wholeNumber(page.limit, "page.limit", 1) ?? DEFAULT_PAGE_SIZE;
  const stamp = createHash("sha256").update(stringifyJson(listing.identity)).digest("base64url").slice(0, 8);
  const keyset = listing.keyset?.();
  const position = cursor === undefined ? undefined : readCursor(cursor, stamp);
  if (position && position.length !== (keyset?.length ?? 1)) throw badCursor();
  const offset = wholeNumber(position && !keyset ? position[0] : page.offset, "page.offset") ?? 0;
  const condition =
    position && keyset
      ? after(
          dialect,
          keyset.map(({ term }) => term),
          position,
        )
      : TRUE;
  return async (reader) => {
    const found = await fetchWindow(reader, listing.select(condition), { limit: limit + 1, offset }, 1);
    const rows = found.slice(0, limit);
    const more = found.length > limit;
    const counted = page.count
      ? await reader.query(sql`SELECT count(*) AS c0 FROM (${listing.unordered}) AS counted`)
      : undefined;
    return {
      results: await listing.records(rows, reader),
      more,
      next: more ? writeCursor(keyset?.map(({ at }) => rows.at(-1)?.[at]) ?? [offset + limit], stamp) : undefined,
      count: counted && Number(counted[0]?.[0]),
    };
  };
}
