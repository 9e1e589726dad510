// Matches the names in a query against tables and columns, which answer to more than one name.

import { StringDecoder } from "node:string_decoder";

import { memo } from "../../base/memo.js";
import type { Resource } from "../schema/model.js";

/** The parser cuts a name to this many bytes. */
export const MAX_NAME_BYTES = 63;

export interface Named {
  name: string;
  /** Other names that it answers to, such as its name in the database. */
  aliases?: readonly string[];
}

const asParsed = (name: string) =>
  name.length * 3 <= MAX_NAME_BYTES ? name : new StringDecoder().write(Buffer.from(name).subarray(0, MAX_NAME_BYTES));

export const isNamed = (name: string, wanted: string): boolean =>
  [name, asParsed(name)].some((each) => each.toLowerCase() === wanted.toLowerCase());

const indexes = new WeakMap<object, Map<string, Named[]>>();

/**
 * Those that a name means. An own name comes before an alias, unless only the alias matches in case too. The list
 * must not change afterwards.
 */
export function allNamed<T extends Named>(list: readonly T[], wanted: string): T[] {
  const index = memo(indexes, list, () => {
    const byName = new Map<string, Named[]>();
    for (const item of list) {
      const names = [item.name, ...(item.aliases ?? [])].flatMap((name) => [name, asParsed(name)]);
      for (const key of new Set(names.map((name) => name.toLowerCase()))) memo(byName, key, () => []).push(item);
    }
    return byName;
  });
  const candidates = (index.get(wanted.toLowerCase()) ?? []) as T[];
  if (candidates.length < 2) return candidates;
  const byOwnName = candidates.filter(({ name }) => isNamed(name, wanted));
  const byExactAlias = candidates.filter(({ aliases }) => aliases?.includes(wanted));
  const isOwnExact = byOwnName.some(({ name }) => name === wanted);
  // `"Price"` is the column of that name in the database, also where another's field is called `price`.
  if (!isOwnExact && byExactAlias.some((each) => !byOwnName.includes(each))) return byExactAlias;
  return byOwnName.length ? byOwnName : candidates;
}

/** The names of a table in the database: with its schema, and without where the database would find it so. */
export function databaseNamesOf({ table, formerName }: Resource, defaultSchema: string | undefined): string[] {
  const schema = table.schema ?? defaultSchema;
  return [
    ...(table.needsSchema ? [] : [table.name]),
    ...(schema ? [`${schema}.${table.name}`] : []),
    ...(formerName ? [formerName] : []),
  ];
}
