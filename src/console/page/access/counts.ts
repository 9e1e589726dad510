import { useEffect, useState } from "preact/hooks";
import type { CallerName } from "../../callers.js";
import { type Answer, ask, faultOf } from "../client.js";

/** Fewer than a browser's connections to one host, so that slow counts hold up nothing else. */
const AT_ONCE = 3;

export type Count = Answer<"count">;

/** Counts the rows of each cell that can read, from the top, and gives those that are done. */
export function useCounts(rows: Answer<"access">["rows"], callers: CallerName[]) {
  const [counts, setCounts] = useState<Record<string, Count>>({});
  useEffect(() => {
    const leaving = new AbortController();
    const wanted = rows.flatMap(({ path, hasRows, cells }) =>
      callers.flatMap((caller, column) =>
        hasRows && cells[column]?.actions[0]?.isAllowed ? { path, caller, column } : [],
      ),
    );
    const work = async () => {
      for (let next = wanted.shift(); next; next = wanted.shift()) {
        const { path, caller, column } = next;
        const count = await ask("count", { path, caller }, leaving.signal).catch((error) => ({
          fault: faultOf(error),
        }));
        if (leaving.signal.aborted) return;
        setCounts((known) => ({ ...known, [`${column} ${path}`]: count }));
      }
    };
    setCounts({});
    for (let worker = 0; worker < AT_ONCE; worker++) void work();
    return () => leaving.abort();
  }, [rows]);
  return (path: string, column: number): Count | undefined => counts[`${column} ${path}`];
}
