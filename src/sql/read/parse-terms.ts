// Validates field paths, `sort`, `limit` and `offset`.

import { CallError, type ErrorCode, fieldError } from "../../base/errors.js";
import { asList, describeValue, type Fields } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { type FilterNames, unknownField } from "../rules/filter.js";
import { looseField, type Relation, type Resource } from "../schema/model.js";
import type { Path, Slice, Sort } from "./query.js";

const MAX_JOINS = 30;
const MAX_SORT_TERMS = 30;
const MAX_ENTRY_LENGTH = 2000;
const SORT_ENTRY = /^(\+\+|--|\+|-)?\s*([^\s+-].*?)(?:\s+(asc|desc))?$/i;

/** Parses a comma-separated text, or a list of texts, into names. */
export function namesIn(input: unknown, key: string, code: ErrorCode, example: string): string[] {
  const list = typeof input === "string" ? [input] : asList(input);
  if (!list?.every((each) => typeof each === "string")) {
    const message = `${quote(key)} takes a name or a list of names, such as ${example}, got ${describeValue(input)}.`;
    throw fieldError(code, message, key);
  }
  return list.flatMap((each) => each.split(",").map((name) => name.trim())).filter(Boolean);
}

export function wholeNumber(value: unknown, key: string, min = 0): number | undefined {
  if (value === undefined || (Number.isSafeInteger(value) && Number(value) >= min)) return value as number | undefined;
  throw fieldError(
    "invalid_input",
    `${quote(key)} must be a whole number, ${min} or more, got ${describeValue(value)}.`,
    key,
  );
}

export const parseSlice = (input: Fields): Slice => ({
  limit: wholeNumber(input.limit, "limit"),
  offset: wholeNumber(input.offset, "offset"),
});

/** A name may hold spaces only if it `isKnown`, as a CSV file's may. */
export function parseSort<By>(
  input: unknown,
  resolve: (name: string) => By,
  isKnown: (name: string) => boolean,
): Sort<By>[] {
  const entries = input === undefined ? [] : namesIn(input, "sort", "invalid_sort", '"-total,name"');
  if (entries.length > MAX_SORT_TERMS) throw new CallError("too_large", `A sort has at most ${MAX_SORT_TERMS} fields.`);
  return entries.map((entry) => {
    const [, sign = "", name, word = ""] = SORT_ENTRY.exec(entry.slice(0, MAX_ENTRY_LENGTH)) ?? [];
    if (!name || (/\s/.test(name) && !isKnown(name))) {
      const message = `Cannot read the sort ${quote(entry)}. Write "name", or "-name" to descend.`;
      throw fieldError("invalid_sort", message, "sort");
    }
    const descending = sign.startsWith("-") || word.toLowerCase() === "desc";
    return { by: resolve(name), descending, nilsFirst: descending !== (sign.length === 2) };
  });
}

/** Resolves the dotted paths of one query, which share its joins. */
export class PathResolver {
  private readonly routes = new Set<string>();

  constructor(
    private readonly names: FilterNames,
    readonly resource: Resource,
  ) {}

  /** `key` is the input key that the path came from, for error messages. */
  resolve(path: string, key: string): Path {
    const misuse = (message: string) => fieldError(key === "sort" ? "invalid_sort" : "invalid_input", message, path);
    const hops: Relation[] = [];
    const parts = this.names.fields(this.resource).has(path) ? [path] : path.split(".");
    let { resource } = this;
    for (const [index, name] of parts.entries()) {
      if (this.names.isEmpty?.(resource)) return { hops, field: looseField(name) };
      const field = this.names.fields(resource).get(name);
      if (field && index === parts.length - 1) return { hops, field };
      if (field) throw misuse(`${quote(name)} is a field, so ${quote(path)} leads nowhere.`);
      const relation = this.names.relations(resource).get(name);
      if (!relation) throw unknownField(this.names, resource, name, quote(key));
      if (relation.many) {
        const [link] = relation.remote;
        const instead = link ? ` Read ${relation.target.path} instead, with group_by = { "${link.name}" }.` : "";
        throw misuse(`${quote(key)} cannot use ${quote(name)}, which is many records.${instead}`);
      }
      if (this.routes.add(parts.slice(0, index + 1).join(".")).size > MAX_JOINS)
        throw new CallError("too_large", `One read follows at most ${MAX_JOINS} relationships.`);
      hops.push(relation);
      resource = relation.target;
    }
    const example = `${path}.${[...this.names.fields(resource).keys()].at(-1)}`;
    throw misuse(`${quote(path)} is a relationship. Name one of its fields, as in "${example}".`);
  }

  sort(input: unknown): Sort<Path>[] {
    const { names, resource } = this;
    const isKnown = (name: string) => names.fields(resource).has(name) || !!names.isEmpty?.(resource);
    return parseSort(input, (name) => this.resolve(name, "sort"), isKnown);
  }
}
