import { CallError, fieldError } from "../../../base/errors.js";
import { asRecord, type Fields, show } from "../../../base/json.js";
import { offer, quote } from "../../../base/suggest.js";
import type { Page } from "../../../catalog/callable.js";
import { allOf, sql, TRUE } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import type { Resource } from "../schema/model.js";
import { listGroups, planOperation } from "./aggregates.js";
import { type Listing, planPage } from "./paging.js";
import { fetchWindow, Projection, type Reader, windowOf } from "./projection.js";
import { orderBy, Selection } from "./selection.js";

export const READ_KEYS = ["filter", "fields", "sort", "limit", "offset", "page", "operation", "group_by", "aggregate"];

const OTHER_NAMES: Record<string, string> = {
  where: "filter",
  select: "fields",
  columns: "fields",
  include: "fields",
  order: "sort",
  order_by: "sort",
  count: "operation",
};
const CLASHES = [
  ["operation", "group_by", 'For a figure of each group use aggregate = { n = "count" }.'],
  ["operation", "aggregate", "Use `operation` for one figure, or `aggregate` for several."],
  ["operation", "fields", 'Name the field in the operation: { "sum", "total" }.'],
  ["operation", "page", "Use `limit` and `offset`."],
  ["group_by", "fields", "A group has only the fields in `group_by` and `aggregate`."],
  ["aggregate", "fields", "A group has only the fields in `group_by` and `aggregate`."],
  ["page", "limit", "Put it inside: page = { limit = 20 }."],
  ["page", "offset", "Put it inside: page = { limit = 20, offset = 40 }."],
] as const;
const EACH_PAGE_SIZE = 1000;

export function inputTable(input: unknown, example: string): Fields {
  const table = asRecord(input ?? {});
  if (!table) throw new CallError("invalid_input", `The input is one table, such as ${example}, got ${show(input)}.`);
  return table;
}

function checkKeys(access: Access, resource: Resource, input: Fields): void {
  for (const key of Object.keys(input).filter((each) => !READ_KEYS.includes(each))) {
    const isField = access.fields(resource).has(key) || access.relations(resource).has(key);
    const meant = Object.hasOwn(OTHER_NAMES, key) ? OTHER_NAMES[key] : undefined;
    const hint = isField ? ` To filter by it write filter = { ${key} = ... }.` : offer(meant ?? key, READ_KEYS, "Keys");
    throw fieldError("unknown_field", `Unknown key ${quote(key)} in ${resource.path}.read.${hint}`, key);
  }
  for (const [one, other, advice] of CLASHES) {
    if (input[one] === undefined || input[other] === undefined) continue;
    throw fieldError("invalid_input", `${quote(one)} cannot go with ${quote(other)}. ${advice}`, one, other);
  }
}

function listRows(selection: Selection, input: Fields): Listing {
  const projection = new Projection(selection, input.fields);
  const order = selection.order(input.sort, input.page === undefined);
  return {
    identity: [selection.resource.path, input.sort],
    unordered: sql`SELECT 1 AS c0 ${selection.from} WHERE ${selection.where}`,
    select: (condition) =>
      sql`SELECT ${projection.selectList} ${selection.from} WHERE ${allOf([selection.where, condition])} ${orderBy(order)}`,
    records: (rows, reader) => projection.records(rows, reader),
    keyset: selection.hasTotalOrder ? () => order.map((term) => ({ term, at: projection.select(term) })) : undefined,
  };
}

/** Checks a read in full, and gives what runs it. */
export function planRead(access: Access, resource: Resource, given: unknown): (reader: Reader) => Promise<unknown> {
  const input = inputTable(given, "{ filter = { ... }, limit = 10 }");
  checkKeys(access, resource, input);
  const selection = new Selection(access, resource, input.filter);
  const window = windowOf(input);
  if (input.operation !== undefined) return planOperation(selection, input, window);
  const isGrouped = input.group_by !== undefined || input.aggregate !== undefined;
  const listing = isGrouped ? listGroups(selection, input) : listRows(selection, input);
  if (input.page !== undefined) return planPage(access.dialect, listing, input.page);
  return async (reader) => listing.records(await fetchWindow(reader, listing.select(TRUE), window), reader);
}

/** One page for `each`. A `limit` bounds the whole walk, and `page.limit` sets the size of its pages. */
export async function readPage(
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
  const found = (await planRead(access, resource, { ...input, page: { limit: size, ...start } })(reader)) as {
    results: Fields[];
    next?: string;
  };
  return {
    items: found.results,
    next: found.next && left > size ? { after: found.next, left: left - size } : undefined,
  };
}
