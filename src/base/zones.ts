// Converts between instants and local times in named time zones.

import { memo } from "./memo.js";
import { DAY_MS } from "./time.js";

const formats = new Map<string, Intl.DateTimeFormat>();
const dayOffsets = new Map<string, number>();
const MAX_KEPT_DAYS = 100_000;

const formatIn = (timeZone: string) =>
  memo(formats, timeZone, () => new Intl.DateTimeFormat("en-US", { timeZone, timeZoneName: "longOffset" }));

export function isZone(name: string): boolean {
  try {
    return !!formatIn(name);
  } catch {
    return false;
  }
}

function lookUp(zone: string, ms: number): number {
  const [, sign, hours = 0, minutes = 0, seconds = 0] =
    /([+-])(\d\d):(\d\d)(?::(\d\d))?$/.exec(formatIn(zone).format(ms)) ?? [];
  return (sign === "-" ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

/** The zone's offset from UTC at an instant, in milliseconds. Cached by day, since `Intl` is slow. */
export function offsetAt(zone: string, ms: number): number {
  if (dayOffsets.size > MAX_KEPT_DAYS) dayOffsets.clear();
  const atStartOf = (day: number) => memo(dayOffsets, `${day}${zone}`, () => lookUp(zone, day * DAY_MS));
  const day = Math.floor(ms / DAY_MS);
  return atStartOf(day) === atStartOf(day + 1) ? atStartOf(day) : lookUp(zone, ms);
}

/** The instant at which a zone's clocks show this time. A repeated or skipped time is resolved as PostgreSQL does. */
export function instantOfWallTime(zone: string, wallMs: number): number {
  const [before, after] = [offsetAt(zone, wallMs - DAY_MS), offsetAt(zone, wallMs + DAY_MS)];
  return wallMs - (offsetAt(zone, wallMs - after) === after ? after : before);
}
