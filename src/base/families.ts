import { memo } from "./memo.js";

const MIN_MEMBERS = 20;

/**
 * Groups names that differ only in their numbers, such as the chunks of a time series, so that a list can put them
 * last and name each family once. The key is the name with `N` for each number.
 */
export function familiesOf(names: Iterable<string>): Map<string, string[]> {
  const all = new Map<string, string[]>();
  for (const name of new Set(names)) memo(all, name.replace(/\d+/g, "N"), () => []).push(name);
  return new Map([...all].filter(([, members]) => members.length >= MIN_MEMBERS));
}
