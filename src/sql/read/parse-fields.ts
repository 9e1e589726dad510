// Validates the `fields` input of a read, with its nested relationships.

import { CallError, fieldError } from "../../base/errors.js";
import { asList, describeValue, type Fields, isRecord } from "../../base/json.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { type FilterNames, parseFilter, unknownField } from "../rules/filter.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import { isLazy } from "../schema/model.js";
import { parseOperation } from "./parse-aggregates.js";
import { PathResolver, parseSlice } from "./parse-terms.js";
import type { RecordLayout, RecordsQuery } from "./query.js";

const NESTED_KEYS = ["fields", "filter", "sort", "limit", "offset"];
const MAX_RELATIONSHIPS = 100;

export const defaultFields = (names: FilterNames, resource: Resource): Field[] =>
  [...names.fields(resource).values()].filter((field) => !isLazy(field));

/** Normalizes `fields` to pairs of a name and its nested request. */
function entriesOf(fields: unknown, known: ReadonlyMap<string, Field>): [name: string, nested: unknown][] {
  if (typeof fields === "string") {
    if (known.has(fields)) return [[fields, true]];
    return fields.split(",").map((path) => {
      const [name = "", ...rest] = path.trim().split(".");
      return [name, rest.length ? [rest.join(".")] : true];
    });
  }
  if (Array.isArray(fields)) return fields.flatMap((each) => entriesOf(each, known));
  if (!isRecord(fields))
    throw fieldError(
      "invalid_input",
      `\`fields\` lists names, such as { "name" }, got ${describeValue(fields)}.`,
      "fields",
    );
  // `{ "title", project = { "name" } }` arrives with "1" as a key.
  return Object.entries(fields).flatMap(([key, value]) =>
    /^\d+$/.test(key) ? entriesOf(value, known) : [[key, value]],
  );
}

function nestedOptions(names: FilterNames, relation: Relation, requests: unknown[]): Fields {
  const isOptions = (request: unknown): request is Fields =>
    isRecord(request) && NESTED_KEYS.some((key) => key in request);
  const options: Fields = Object.assign({}, ...requests.filter(isOptions));
  const stray = Object.keys(options).find((key) => !NESTED_KEYS.includes(key));
  if (stray !== undefined) {
    const message =
      /^\d+$/.test(stray) || names.relations(relation.target).has(stray)
        ? `Beside filter, sort or limit, the names under ${quote(relation.name)} go in fields = { ... }.`
        : `Unknown key ${quote(stray)} under ${quote(relation.name)}.${suggestFrom(stray, NESTED_KEYS, "Keys")}`;
    throw fieldError("unknown_field", message, stray);
  }
  const fields = requests.map((request) => (isOptions(request) ? request.fields : request));
  return {
    ...options,
    fields: fields.map((each) => (each === undefined || each === true || asList(each)?.length === 0 ? "*" : each)),
  };
}

/**
 * The input of an aggregate over the related records, if one is asked for. A field or relationship named `operation`
 * wins.
 */
function nestedOperation(names: FilterNames, { name, target }: Relation, requests: unknown[]): Fields | undefined {
  const request = requests.find((each): each is Fields => isRecord(each) && (each.operation ?? true) !== true);
  if (!request || names.relations(target).has("operation")) return undefined;
  if (
    requests.length === 1 &&
    Object.keys(request).every((key) => key === "operation" || (key !== "fields" && NESTED_KEYS.includes(key)))
  )
    return request;
  throw fieldError(
    "invalid_input",
    `With \`operation\`, ${quote(name)} is one value: it takes only filter, sort, limit and offset.`,
    name,
  );
}

export function parseLayout(
  names: FilterNames,
  resource: Resource,
  input: unknown,
  tally = { relationships: 0 },
): RecordLayout {
  const entries = input === undefined ? [] : entriesOf(input, names.fields(resource));
  if (entries.length === 0 || names.isEmpty?.(resource))
    return { resource, fields: defaultFields(names, resource), hasDefaults: true, related: [] };
  const fields = new Set<Field>();
  const requests = new Map<Relation, unknown[]>();
  for (const [name, request] of entries) {
    const [field, relation] = [names.fields(resource).get(name), names.relations(resource).get(name)];
    if (relation) requests.set(relation, [...(requests.get(relation) ?? []), request]);
    else if (name === "*") for (const each of defaultFields(names, resource)) fields.add(each);
    else if (!field) throw unknownField(names, resource, name, "`fields`");
    else if (request === true) fields.add(field);
    else
      throw fieldError("invalid_input", `${quote(name)} is a field, not a relationship: list it as "${name}".`, name);
  }
  const related = [...requests].map(([relation, asked]) => {
    if (++tally.relationships > MAX_RELATIONSHIPS)
      throw new CallError("too_large", `\`fields\` names at most ${MAX_RELATIONSHIPS} relationships.`);
    const aggregate = nestedOperation(names, relation, asked);
    if (aggregate) return { relation, query: parseOperation(names, relation.target, aggregate) };
    return { relation, query: parseRecords(names, relation.target, nestedOptions(names, relation, asked), tally) };
  });
  return { resource, fields: [...fields], hasDefaults: entries.some(([name]) => name === "*"), related };
}

export const parseRecords = (
  names: FilterNames,
  resource: Resource,
  input: Fields,
  tally?: { relationships: number },
): RecordsQuery => ({
  gives: "records",
  resource,
  filter: parseFilter(names, resource, input.filter),
  slice: parseSlice(input),
  layout: parseLayout(names, resource, input.fields, tally),
  sort: new PathResolver(names, resource).sort(input.sort),
});
