import type { Table } from "./tables.js";

// Such a view differs from one read to the next though nobody has written.
const CHANGES_BY_ITSELF =
  /\b(now|random|age|unixepoch|\w+_timestamp)\s*\(|'now'|\b(current_(date|time|timestamp)|localtime(stamp)?)\b/i;

/** The `sqlName` of a table and of each view that shows its rows, directly or through other views. */
export function readersOf(table: Table, tables: Table[]): string[] {
  const readers = new Set([table]);
  for (const { name } of readers) {
    const mention = new RegExp(`(?<!\\w)${name.replace(/[^\w\s]/g, "\\$&")}(?!\\w)`, "i");
    for (const view of tables) {
      if (view.definition && mention.test(view.definition) && !CHANGES_BY_ITSELF.test(view.definition))
        readers.add(view);
    }
  }
  return [...readers].map((each) => each.sqlName);
}
