// Validates the `operation`, `group_by` and `aggregate` inputs of a read.

import { CallError, fieldError } from "../../base/errors.js";
import { asRecord, describeValue, type Fields } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { type FilterNames, parseFilter } from "../rules/filter.js";
import type { Period } from "../schema/dialect.js";
import type { Resource } from "../schema/model.js";
import { isNumeric, isTemporal } from "../schema/values.js";
import { namesIn, PathResolver, parseSlice, parseSort } from "./parse-terms.js";
import { type Aggregate, type AggregateQuery, type GroupKey, type GroupsQuery, KINDS } from "./query.js";

const PERIODS: Period[] = ["day", "week", "month", "year"];
const MAX_COLUMNS = 100;

function parseAggregate(input: unknown, paths: PathResolver, key: string): Aggregate {
  const fail = (message: string) => fieldError("invalid_input", message, key);
  const [name, field, ...rest] = [input].flat();
  if (typeof name !== "string" || rest.length || (field !== undefined && typeof field !== "string")) {
    throw fail(
      `${quote(key)} is "count", or a kind and a field such as { "sum", "total" }, got ${describeValue(input)}.`,
    );
  }
  const kind = KINDS.find((each) => each === name);
  if (!kind) throw fail(`Unknown kind ${quote(name)} in ${quote(key)}.${suggestFrom(name, KINDS, "Kinds")}`);
  if (kind === "exists" && (field !== undefined || key !== "operation"))
    throw fail('"exists" stands alone: operation = "exists".');
  if (field === undefined && (kind === "count" || kind === "exists")) return { kind };
  if (field === undefined) throw fail(`${kind} needs a field: { "${kind}", "field_name" }.`);
  const of = paths.resolve(field, key);
  const { column } = of.field;
  const { type } = column;
  if ((kind === "sum" || kind === "avg") && !isNumeric(column) && type !== "any") {
    const instead = isTemporal(column) ? ` Fetch the dates with { "list", "${field}" } and use date.diff.` : "";
    throw fail(`${kind} needs a number, and ${quote(field)} is not one.${instead}`);
  }
  const isOpaque = type === "blob" || type === "json" || type === "array" || column.isUnordered;
  if (isOpaque && (kind === "min" || kind === "max")) throw fail(`${quote(field)} has no order, so it has no ${kind}.`);
  if (type === "blob" && key !== "operation" && (kind === "list" || kind === "first"))
    throw fail(`A group cannot list ${quote(field)}.`);
  return { kind, of };
}

export function parseOperation(names: FilterNames, resource: Resource, input: Fields): AggregateQuery {
  const paths = new PathResolver(names, resource);
  return {
    gives: "aggregate",
    resource,
    filter: parseFilter(names, resource, input.filter),
    slice: parseSlice(input),
    aggregate: parseAggregate(input.operation, paths, "operation"),
    sort: paths.sort(input.sort),
  };
}

/** `aliases` are the other names that `sort` may use for it. */
function parseKey(paths: PathResolver, spec: string): GroupKey & { aliases: string[] } {
  const [path = "", periodName] = spec.split(/:(.*)/s);
  const key = { name: spec.replace(/[.:]/g, "_"), of: paths.resolve(path, "group_by"), aliases: [spec, path] };
  if (periodName === undefined) return key;
  const fail = (message: string) => fieldError("invalid_input", message, spec);
  const period = PERIODS.find((each) => each === periodName);
  if (!period) throw fail(`Unknown period ${quote(periodName)}.${suggestFrom(periodName, PERIODS, "Periods")}`);
  if (!isTemporal(key.of.field.column) && !key.of.field.column.mayBeDate)
    throw fail(`${quote(path)} is not a date, so it has no ${period}.`);
  return { ...key, period };
}

export const groupSpecs = ({ group_by: specs }: Fields): string[] =>
  specs === undefined ? [] : namesIn(specs, "group_by", "invalid_input", '{ "country" }');

export function parseGroups(names: FilterNames, resource: Resource, input: Fields): GroupsQuery {
  const paths = new PathResolver(names, resource);
  const filter = parseFilter(names, resource, input.filter);
  const keys = [...new Set(groupSpecs(input))].map((spec) => parseKey(paths, spec));
  const wanted = asRecord(input.aggregate ?? {});
  if (!wanted || keys.length + Object.keys(wanted).length === 0) {
    const example = 'group_by = { "country" }, aggregate = { n = "count", revenue = { "sum", "total" } }';
    throw fieldError("invalid_input", `\`aggregate\` names each figure, as in ${example}.`, "aggregate");
  }
  const aggregates = Object.entries(wanted).map(([name, request]) => {
    if (keys.some((key) => key.name === name))
      throw fieldError("invalid_input", `${quote(name)} is already the name of a group field.`, name);
    return { name, ...parseAggregate(request, paths, `aggregate.${name}`) };
  });
  if (keys.length + aggregates.length > MAX_COLUMNS)
    throw new CallError("too_large", `A grouped read has at most ${MAX_COLUMNS} columns.`);
  const measured = aggregates.filter(({ kind }) => kind !== "list" && kind !== "first");
  const sortable = [...keys, ...measured].map(({ name }) => name);
  const resolve = (name: string) => {
    const meant = sortable.includes(name) ? name : keys.find((key) => key.aliases.includes(name))?.name;
    if (meant !== undefined) return meant;
    const hint = suggestFrom(name, sortable, "Groups sort by");
    throw fieldError("invalid_sort", `Cannot sort groups by ${quote(name)}.${hint}`, name);
  };
  const sort = parseSort(input.sort, resolve, (name) => sortable.includes(name));
  return { gives: "groups", resource, filter, slice: parseSlice(input), keys, aggregates, sort };
}
