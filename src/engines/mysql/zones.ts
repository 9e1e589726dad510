// Converts times between named zones in SQL. The servers know such zones only if their tables were loaded, and give NULL
// otherwise, so each zone's offsets are written into the statement.

import { memo } from "../../base/memo.js";
import { DAY_MS } from "../../base/time.js";
import { offsetAt } from "../../base/zones.js";
import { raw, type Sql, sql } from "../../database/sql.js";

/** Times outside these years get the first or the last offset. */
const [FIRST_MS, LAST_MS] = [Date.parse("1900-01-01"), Date.parse("2100-01-01")];
const STEP_MS = 14 * DAY_MS;
/** What TO_SECONDS gives for the start of 1970. */
const EPOCH_SECONDS = 62_167_219_200;

const changesByZone = new Map<string, { at: number; offset: number }[]>();

/** The instants at which a zone's offset changes, after its first offset. */
function changesOf(zone: string): { at: number; offset: number }[] {
  let offset = offsetAt(zone, FIRST_MS);
  const changes = [{ at: FIRST_MS, offset }];
  for (let at = FIRST_MS; at < LAST_MS; at += STEP_MS) {
    if (offsetAt(zone, at + STEP_MS) === offset) continue;
    let [before, after] = [at, at + STEP_MS];
    while (after - before > 1000) {
      const middle = before + Math.floor((after - before) / 2000) * 1000;
      if (offsetAt(zone, middle) === offset) before = middle;
      else after = middle;
    }
    offset = offsetAt(zone, after);
    changes.push({ at: after, offset });
  }
  return changes;
}

/** `isLocal` says that the value is a time on the zone's clocks, and not in UTC. */
function offsetSeconds(value: Sql, zone: string, isLocal: boolean): Sql {
  const changes = memo(changesByZone, zone, () => changesOf(zone));
  const starts = changes.slice(1).map(({ at, offset }) => (at + (isLocal ? offset : 0)) / 1000 + EPOCH_SECONDS);
  const offsets = changes.map(({ offset }) => offset / 1000).join();
  if (starts.length === 0) return raw(offsets);
  return sql`CAST(ELT(INTERVAL(TO_SECONDS(${value}), ${raw(starts.join())}) + 1, ${raw(offsets)}) AS SIGNED)`;
}

export const toUtc = (value: Sql, zone: string | undefined): Sql =>
  zone ? sql`(${value} - INTERVAL ${offsetSeconds(value, zone, true)} SECOND)` : value;

export const fromUtc = (value: Sql, zone: string): Sql =>
  sql`(${value} + INTERVAL ${offsetSeconds(value, zone, false)} SECOND)`;
