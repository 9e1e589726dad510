// Gives the rows in a script's result the column order of their query, and finds the columns that no row has.

import { type Columns, parseColumns } from "../base/columns.js";
import { memo } from "../base/memo.js";
import { formatList, quote } from "../base/suggest.js";

interface Layout {
  positions: Map<string, number>;
  /** The columns that were null in every row, and that no row in the result has. */
  missing: Set<string>;
  /** The columns that some row in the result has. Pages of one walk differ in their empty ones. */
  filled: Set<string>;
}

export class ResultColumns {
  private readonly byMetatable = new Map<number, Layout | undefined>();
  private readonly byNames = new Map<string, Layout>();

  /** Sorts a record's entries. `readNote` gives the `Columns` of its metatable, if it has any. */
  sort(entries: [string | number, unknown][], metatable: number, readNote: () => unknown): void {
    const layout = memo(this.byMetatable, metatable, () => this.layoutOf(parseColumns(readNote())));
    if (!layout) return;
    const { positions, filled } = layout;
    for (const [key] of entries) filled.add(String(key));
    const rank = (key: string | number) => positions.get(String(key)) ?? positions.size;
    entries.sort(([a], [b]) => rank(a) - rank(b));
  }

  warnings(): string[] {
    return [...this.byNames.values()].flatMap(({ missing, filled }) => {
      const names = [...missing].filter((name) => !filled.has(name)).map(quote);
      const [is, it] = names.length > 1 ? ["are", "they are"] : ["is", "it is"];
      return names.length ? `${formatList(names)} ${is} null in every row, so ${it} left out.` : [];
    });
  }

  private layoutOf(columns: Columns | undefined): Layout | undefined {
    if (!columns) return undefined;
    const layout = memo(this.byNames, JSON.stringify(columns.names), () => ({
      positions: new Map(columns.names.map((name, index) => [name, index])),
      missing: new Set<string>(),
      filled: new Set<string>(),
    }));
    for (const name of columns.warnsOfEmpty ? columns.empty : []) layout.missing.add(name);
    return layout;
  }
}
