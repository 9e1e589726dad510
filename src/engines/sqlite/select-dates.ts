// In a query on SQLite a date field is text, spelled as `read` gives it. Text alone would misjudge fractions of a
// second and SQLite's own spelling, so times are compared and sorted as instants. A column is a date field by its
// declared type or by a setting, and never by its name.

import { declaredUnit, sortableMoment } from "../../base/stored-time.js";
import { parseMoment } from "../../base/time.js";
import { anyOf, raw, SharedParam, type Sql, sql } from "../../database/sql.js";
import type { Bound } from "../../sql/schema/dialect.js";
import type { Column } from "../../sql/schema/tables.js";
import { isTemporal } from "../../sql/schema/values.js";
import type { Operation, Value } from "../../sql/select/value.js";
import { INSTANT, isUntyped } from "../../sql/select/value.js";
import { dateColumnLiteral, instantOf, withinDates } from "./dates.js";
import { withIsoSeparator } from "./registered-functions.js";

const MIRRORED: Record<string, string> = { "<": ">", "<=": ">=", ">": "<", ">=": "<=" };

export const isDateField = ({ type }: Value): boolean => !!type && (isTemporal(type) || !!type.isShown);
const hasTime = ({ type }: Value) => type?.type === "instant" || (type?.type === "text" && !!type.isShown);
const momentIn = ({ literal }: Value) => (typeof literal === "string" ? parseMoment(literal) : undefined);

export function shownDate(stored: Sql, column: Column): Operation {
  const read = sql`tidelock_shown(${stored}, ${dateColumnLiteral(column)})`;
  const type = { type: column.type, isShown: true, zone: column.zone };
  // A day with no time stays as it is stored, so that it equals that day as a query writes it.
  const dayOrRead = sql`iif(date(${stored}, '+0 days') = +${stored}, ${stored}, ${read})`;
  if (column.type === "date" || column.zone) return { sql: dayOrRead, type };
  const isNative = sql`length(${stored}) = 19 AND datetime(${stored}, '+0 days') = +${stored}`;
  return { sql: sql`iif(${isNative}, replace(${stored}, ' ', 'T') || 'Z', ${dayOrRead})`, type };
}

/** SQLite's date functions read stored ISO text themselves, which is much faster than respelling it first. */
export function dateArgument(value: Value): Sql {
  const { origin } = value;
  if (!origin || value.type?.type !== "instant" || origin.field.column.zone) return value.sql;
  const { stored } = origin;
  return sql`iif(${isInOwnFormat(stored)} OR ${stored} LIKE '____-__-__T%Z', ${stored}, ${value.sql})`;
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

/** An indexed column is sorted as it is stored, as SQLite itself does, so that the index serves the sort. */
export function sortedDate(value: Value): Sql | undefined {
  if (isDateField(value) && value.origin?.field.column.isInIndex) return value.origin.stored;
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

/** Gives written text the spelling of the date field that it is compared with as text. */
export const spelledAlike = (values: Value[]): Sql[] =>
  values.map(({ literal, sql: own }) =>
    typeof literal === "string" && values.some(hasTime) ? new SharedParam(withIsoSeparator(literal)) : own,
  );

const isInOwnFormat = (stored: Sql) => sql`length(${stored}) = 19 AND instr(${stored}, ' ') = 11`;

/** Every stored text starts with a day within one day of its instant, and numbers sort before all text. */
function aroundDay(stored: Sql, sign: string, day: Sql, test: Sql): Sql {
  const moved = (days: string, otherwise: string) => raw(`, '${days} days'), '${otherwise}')`);
  const [from, to] = [sql`coalesce(date(${day}${moved("-1", "")}`, sql`coalesce(date(${day}${moved("+2", "9999-13")}`];
  const isNumber = sql`${stored} < ''`;
  if (sign === "=") return sql`((${stored} BETWEEN ${from} AND ${to} OR ${isNumber}) AND ${test})`;
  if (sign.startsWith("<")) return sql`(${stored} < ${to} AND (+${stored} BETWEEN '0001' AND ${from} OR ${test}))`;
  return sql`((${stored} >= ${from} OR ${isNumber}) AND (+${stored} BETWEEN ${to} AND '9999-12' OR ${test}))`;
}

/** Restates the comparison of a date column with a constant date, so that an index can serve it. */
export function indexedDate(sign: string, left: Value, right: Value, test: Sql): Sql {
  if (!left.origin && right.origin) return indexedDate(MIRRORED[sign] ?? sign, right, left, test);
  if (!left.origin || !isDateField(left) || sign === "<>") return test;
  const { stored, field } = left.origin;
  const { column } = field;
  const moment = momentIn(right);
  if (!moment || column.type === "date" || sign === "=") {
    const isDay = !!moment || (right.isConstant && ["day", "time"].includes(right.type?.dateText ?? ""));
    const isStoredAsText = !column.hasTextAffinity || !declaredUnit(column);
    // Two times in SQLite's own format compare as text, which is much faster than converting them.
    const isAlike = right.type?.dateText === "time" && column.type === "instant" && !column.zone;
    const exact = isAlike ? sql`iif(${isInOwnFormat(stored)}, +${stored} ${raw(sign)} ${right.sql}, ${test})` : test;
    return isDay && isStoredAsText && !right.mayFail ? aroundDay(stored, sign, right.sql, exact) : test;
  }
  // As text, every time on a day comes after the day alone.
  const ofDay = sign.startsWith(">") ? ">=" : "<";
  const inRange = withinDates(stored, column, [{ sign: moment.dateOnly ? ofDay : sign, value: moment } as Bound], test);
  return moment.dateOnly && sign === "<=" ? anyOf([inRange, sql`${stored} = ${right.sql}`]) : inRange;
}
