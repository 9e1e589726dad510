// The conditions for keyset pagination: the rows that sort after a cursor's values.

import { parseMoment } from "../../base/time.js";
import { allOf, anyOf, FALSE, join, raw, type Sql, sql } from "../../database/sql.js";
import { type Dialect, isNotNull, isNull, sortedBy } from "../schema/dialect.js";
import { isTemporal } from "../schema/values.js";
import type { Sort } from "./query.js";
import type { Term } from "./selection.js";

const hasNilsLast = ({ by, nilsFirst }: Sort<Term>) => by.nullable && !nilsFirst;

/** The rows after these values, or from them on. Rows whose first value is null and sorts last are left out. */
function rowsAfter(dialect: Dialect, terms: Sort<Term>[], values: unknown[], isInclusive: boolean): Sql {
  const ties: Sql[] = [];
  const ways = terms.map((term, index) => {
    const { value, type } = term.by;
    const bound = values[index] === null ? undefined : dialect.bind(values[index], type);
    const is = (sign: "<" | "=" | ">", other: Sql) =>
      sql`${sortedBy(dialect, value, type)} ${dialect.operator(sign, type)} ${sortedBy(dialect, other, type)}`;
    const beyond = bound ? [is(term.descending ? "<" : ">", bound)] : [];
    if (bound && index > 0 && hasNilsLast(term)) beyond.push(isNull(dialect, value, type));
    if (!bound) beyond.push(term.nilsFirst ? isNotNull(dialect, value, type) : FALSE);
    const way = allOf([...ties, anyOf(beyond)]);
    ties.push(bound ? is("=", bound) : isNull(dialect, value, type));
    return way;
  });
  return anyOf(isInclusive ? [...ways, allOf(ties)] : ways);
}

/** Adds a row comparison that an index can seek on, over the leading terms that sort in the same direction. */
function seekable(dialect: Dialect, terms: Sort<Term>[], values: unknown[], test: Sql): Sql {
  const [first] = terms;
  if (!first || values[0] === null) return test;
  const sign = first.descending ? "<=" : ">=";
  const { value, type, stored } = first.by;
  const moment = (isTemporal(type) || type.mayBeDate) && parseMoment(String(values[0]));
  const byDate =
    moment &&
    stored &&
    dialect.indexed?.(stored, type, [{ sign, value: moment }], sql`${value} ${raw(sign)} ${values[0]}`);
  if (byDate) return allOf([byDate, test]);
  const end = terms.findIndex(
    (term, index) =>
      term.descending !== first.descending ||
      values[index] === null ||
      // MySQL takes a row comparison to rule out nulls in all its places, and so would turn a left join into an inner one.
      (index > 0 && (hasNilsLast(term) || term.by.isJoined)) ||
      term.by.type.operatorsIn,
  );
  const leading = terms.slice(0, end < 0 ? undefined : Math.max(1, end));
  const ranks = (sideOf: (by: Term, index: number) => Sql) =>
    join(leading.map(({ by }, index) => sortedBy(dialect, sideOf(by, index), by.type)));
  const bounds = ranks((by, index) => dialect.bind(values[index], by.type));
  return allOf([sql`(${ranks((by) => by.value)}) ${dialect.operator(sign, type)} (${bounds})`, test]);
}

/**
 * Conditions whose rows, queried in order, are those after these values. Trailing nulls get their own, since no index
 * scan serves both.
 */
export function conditionsAfter(dialect: Dialect, terms: Sort<Term>[], values: unknown[], isInclusive: boolean): Sql[] {
  const [first] = terms;
  const following = seekable(dialect, terms, values, rowsAfter(dialect, terms, values, isInclusive));
  return first && values[0] !== null && hasNilsLast(first)
    ? [following, isNull(dialect, first.by.value, first.by.type)]
    : [following];
}
