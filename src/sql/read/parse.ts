// Validates the input of `read`, and turns it into a `ReadQuery`.

import { CallError, fieldError } from "../../base/errors.js";
import { asRecord, describeValue, type Fields } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import type { FilterNames } from "../rules/filter.js";
import type { Resource } from "../schema/model.js";
import { groupSpecs, parseGroups, parseOperation } from "./parse-aggregates.js";
import { parseRecords } from "./parse-fields.js";
import { wholeNumber } from "./parse-terms.js";
import type { Paging, ReadQuery } from "./query.js";

export const READ_KEYS = ["filter", "fields", "sort", "limit", "offset", "page", "operation", "group_by", "aggregate"];
const PAGE_KEYS = ["limit", "after", "offset", "count"];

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

export function inputTable(input: unknown, example: string): Fields {
  const table = asRecord(input ?? {});
  if (!table)
    throw new CallError("invalid_input", `The input is one table, such as ${example}, got ${describeValue(input)}.`);
  return table;
}

function checkKeys(names: FilterNames, resource: Resource, input: Fields, call: string): void {
  for (const key of Object.keys(input).filter((each) => !READ_KEYS.includes(each))) {
    const isField = names.fields(resource).has(key) || names.relations(resource).has(key);
    const meant = Object.hasOwn(OTHER_NAMES, key) ? OTHER_NAMES[key] : undefined;
    const hint = isField
      ? ` To filter by it write filter = { ${key} = ... }.`
      : suggestFrom(meant ?? key, READ_KEYS, "Keys");
    throw fieldError("unknown_field", `Unknown key ${quote(key)} in ${call}.${hint}`, key);
  }
  for (const [one, other, advice] of CLASHES) {
    if (input[one] === undefined || input[other] === undefined) continue;
    throw fieldError("invalid_input", `${quote(one)} cannot go with ${quote(other)}. ${advice}`, one, other);
  }
}

function parsePaging(input: unknown, identity: unknown): Paging {
  const page = asRecord(input);
  if (!page)
    throw fieldError(
      "invalid_input",
      `\`page\` is a table such as { limit = 20 }, got ${describeValue(input)}.`,
      "page",
    );
  for (const key of Object.keys(page).filter((each) => !PAGE_KEYS.includes(each)))
    throw fieldError(
      "unknown_field",
      `Unknown key ${quote(key)} in \`page\`.${suggestFrom(key, PAGE_KEYS, "Keys")}`,
      key,
    );
  if (page.count !== undefined && typeof page.count !== "boolean")
    throw fieldError("invalid_input", "`page.count` is true or false.", "page.count");
  const after = page.after ?? undefined;
  if (after !== undefined && page.offset !== undefined)
    throw fieldError("invalid_input", "`page` takes `after` or `offset`, not both.", "page.after", "page.offset");
  return {
    limit: wholeNumber(page.limit, "page.limit", 1),
    offset: wholeNumber(page.offset, "page.offset"),
    after,
    count: !!page.count,
    identity,
  };
}

/** `call` is what messages name. */
export function parseRead(
  names: FilterNames,
  resource: Resource,
  given: unknown,
  call = `${resource.path}.read`,
): ReadQuery {
  const input = inputTable(given, "{ filter = { ... }, limit = 10 }");
  checkKeys(names, resource, input, call);
  if (input.operation !== undefined) return parseOperation(names, resource, input);
  const isGrouped = input.group_by !== undefined || input.aggregate !== undefined;
  const query = isGrouped ? parseGroups(names, resource, input) : parseRecords(names, resource, input);
  if (input.page === undefined) return query;
  const identity = isGrouped ? [resource.path, groupSpecs(input), input.sort] : [resource.path, input.sort];
  return { ...query, page: parsePaging(input.page, identity) };
}
