// Compares dates that SQLite stores as text or numbers, in ways that can still use an index.

import { isRecord } from "../../base/json.js";
import { type DateColumn, declaredUnit, EARLIEST, JULIAN, LATEST, UNITS } from "../../base/stored-time.js";
import { DAY_MS, type Moment } from "../../base/time.js";
import { anyOf, raw, type Sql, sql, TRUE } from "../../database/sql.js";
import type { Bound } from "../../sql/schema/dialect.js";
import type { ValueType } from "../../sql/schema/tables.js";

/**
 * Describes a date column to Tidelock's SQL functions. It is a literal, so that SQLite sees equal expressions as equal.
 */
export const dateColumnLiteral = ({ type, stored, zone }: ValueType): Sql =>
  raw(`'${JSON.stringify({ type, stored, zone } satisfies DateColumn).replaceAll("'", "''")}'`);

/** Converts any stored date to sortable text, or to null if it is not a date. SQLite's own format has a fast path. */
export function instantOf(value: Sql, type: ValueType): Sql {
  const read = sql`tidelock_instant(${value}, ${dateColumnLiteral(type)})`;
  if (type.zone) return read;
  return sql`iif(length(${value}) = 19 AND datetime(${value}, '+0 days') = +${value}, replace(${value}, ' ', 'T') || '.000000Z', ${read})`;
}

const secondOf = (ms: number) =>
  new Date(Math.min(LATEST, Math.max(EARLIEST, ms))).toISOString().slice(0, 19).replace("T", " ");
// Past the year 9999 it returns a text that sorts after every time, since "9999-12-31" often means "never".
const dayOf = (ms: number) => (ms > LATEST ? "9999-13" : secondOf(ms).slice(0, 10));

/**
 * For a column that may hold dates: a loose bound on the stored text that every date on one side of the moment passes.
 */
export function nearDate(value: Sql, { sign, value: moment }: Bound): Sql {
  if (!isRecord(moment)) return TRUE;
  const ms = Number(moment.ms);
  return sign.startsWith(">") ? sql`${value} >= ${dayOf(ms - DAY_MS)}` : sql`${value} <= ${dayOf(ms + 2 * DAY_MS)}`;
}

/** The first and last whole milliseconds within the bounds. */
function endsOf(bounds: Bound[]): [from: number, to: number] {
  let [from, to] = [EARLIEST - 3 * DAY_MS, LATEST + 3 * DAY_MS];
  for (const { sign, value } of bounds) {
    const { ms, finer } = value as Moment;
    if (sign.startsWith(">")) from = Math.max(from, finer || sign === ">" ? ms + 1 : ms);
    else to = Math.min(to, !finer && sign === "<" ? ms - 1 : ms);
  }
  return [from, to];
}

/** The ranges of stored numbers, in each possible unit, that could mean a time between these two. */
function numberRanges(type: ValueType, from: number, to: number): [number, number][] {
  const inUnit = (micros: number): [number, number] => [((from - 1) * 1000) / micros, ((to + 1) * 1000) / micros];
  const declared = declaredUnit(type);
  if (declared) return [inUnit(declared.micros)];
  const positive = UNITS.map(({ micros, below }, index): [number, number] => {
    const [min, max] = inUnit(micros);
    return [Math.max(min, UNITS[index - 1]?.below ?? 0), Math.min(max, below)];
  });
  const [first, last] = inUnit(DAY_MS * 1000);
  const ranges: [number, number][] = [[first + JULIAN.epoch, last + JULIAN.epoch], ...positive];
  if (from <= 0) ranges.push([-1e19, 0]);
  return ranges.filter(([min, max]) => min <= max);
}

/**
 * An indexable test for a date range. Every text format starts with a day within one day of the instant, and numbers
 * sort before text. So ranges on the stored value find the candidates, and only those near the ends need the exact
 * test.
 */
export function withinDates(value: Sql, type: ValueType, bounds: Bound[], test: Sql): Sql {
  if (type.hasTextAffinity && declaredUnit(type)) return test;
  const [from, to] = endsOf(bounds);
  const numbers = type.hasTextAffinity || type.mayBeDate ? [] : numberRanges(type, from, to);
  const ranges = [[dayOf(from - DAY_MS), dayOf(to + 2 * DAY_MS)], ...numbers];
  const isCandidate = anyOf(ranges.map(([min, max]) => sql`${value} BETWEEN ${min} AND ${max}`));
  const isWellInside = sql`+${value} BETWEEN ${dayOf(from + 2 * DAY_MS)} AND ${dayOf(to - DAY_MS)}`;
  if (type.zone) return sql`(${isCandidate} AND (${isWellInside} OR ${test}))`;
  // SQLite's own format can be compared as text, which is much faster than parsing it.
  const isNative = sql`length(${value}) = 19 AND instr(${value}, ' ') = 11`;
  const exactly = sql`iif(${isNative}, +${value} BETWEEN ${secondOf(from + 999)} AND ${secondOf(to)}, ${test})`;
  return sql`(${isCandidate} AND (${isWellInside} OR ${exactly}))`;
}
