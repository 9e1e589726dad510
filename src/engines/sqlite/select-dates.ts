// In a query on SQLite a date field is text, spelled as `read` gives it. Text alone would misjudge fractions of a
// second and SQLite's own spelling, so times are compared and sorted as instants.

import { sortableMoment } from "../../base/stored-time.js";
import { parseMoment } from "../../base/time.js";
import { SharedParam, type Sql, sql } from "../../database/sql.js";
import type { Bound } from "../../sql/schema/dialect.js";
import type { Column } from "../../sql/schema/tables.js";
import { isTemporal } from "../../sql/schema/values.js";
import { INSTANT, isUntyped, type Operation, type Value } from "../../sql/select/value.js";
import { dateColumnLiteral, instantOf, withinDates } from "./dates.js";

const MIRRORED: Record<string, string> = { "<": ">", "<=": ">=", ">": "<", ">=": "<=" };

export const isDateField = ({ type }: Value): boolean => !!type && (isTemporal(type) || !!type.mayBeDate);
const hasTime = ({ type }: Value) => type?.type === "instant" || !!type?.mayBeDate;
const momentIn = ({ literal }: Value) => (typeof literal === "string" ? parseMoment(literal) : undefined);

export function shownDate(stored: Sql, column: Column): Operation {
  const read = sql`tidelock_shown(${stored}, ${dateColumnLiteral(column)})`;
  const type = { type: column.type, mayBeDate: column.mayBeDate, isShown: true };
  if (column.type === "date")
    return { sql: sql`iif(date(${stored}, '+0 days') = +${stored}, ${stored}, ${read})`, type };
  const isNative = sql`length(${stored}) = 19 AND datetime(${stored}, '+0 days') = +${stored}`;
  const shown = column.zone ? read : sql`iif(${isNative}, replace(${stored}, ' ', 'T') || 'Z', ${read})`;
  return { sql: column.mayBeDate ? sql`iif(length(${stored}) > 10, ${shown}, ${stored})` : shown, type };
}

/** Sorts as the time does. A value that is no date stays as it is. */
function asInstant(value: Value): Sql {
  const moment = momentIn(value);
  if (moment) return new SharedParam(sortableMoment(moment));
  const { origin } = value;
  if (origin && isDateField(value))
    return sql`coalesce(${instantOf(origin.stored, origin.field.column)}, ${origin.stored})`;
  return sql`tidelock_sortable(${value.sql})`;
}

export function sortedDate(value: Value): Sql | undefined {
  if (value.type?.mayBeDate) return sql`iif(length(${value.sql}) > 10, ${asInstant(value)}, ${value.sql})`;
  return hasTime(value) ? asInstant(value) : undefined;
}

/** The least or greatest of some times, from their sorted form. */
export const shownAgain = (sorted: Sql, type = INSTANT): Sql =>
  sql`tidelock_shown(${sorted}, ${dateColumnLiteral(type)})`;

/** Undefined where text compares them rightly: days with days, or with a written day or month such as '2026-03'. */
export function comparedDates(values: Value[]): Sql[] | undefined {
  const isWrittenTime = (value: Value) => !!momentIn(value) && !momentIn(value)?.dateOnly;
  const isDay = ({ type }: Value) => type?.type === "date" || type?.dateText === "day";
  const typed = values.filter((value) => !isUntyped(value));
  const isByText =
    (typed.every(isDay) && !values.some(isWrittenTime)) ||
    (typed.length === 1 && typed.length < values.length && !values.some(isWrittenTime));
  return values.some(isDateField) && !isByText ? values.map(asInstant) : undefined;
}

/** Restates the comparison of a date column with a written date, so that an index can serve it. */
export function indexedDate(sign: string, left: Value, right: Value, test: Sql): Sql {
  if (!left.origin && right.origin) return indexedDate(MIRRORED[sign] ?? sign, right, left, test);
  const [moment, column] = [momentIn(right), left.origin?.field.column];
  if (!moment || !left.origin || column?.type !== "instant" || !Object.hasOwn(MIRRORED, sign)) return test;
  // As text, every time on a day comes after the day alone.
  const ofDay = sign.startsWith(">") ? ">=" : "<";
  const bound = { sign: moment.dateOnly ? ofDay : sign, value: moment } as Bound;
  const { stored } = left.origin;
  return withinDates(stored, column, [bound], test);
}
