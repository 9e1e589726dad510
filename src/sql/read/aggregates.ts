// Reads with `operation` or `group_by`.

import { withColumns } from "../../base/columns.js";
import { type Fields, parseJson, setOwn } from "../../base/json.js";
import { EMPTY, join, raw, type Sql, sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import type { Dialect } from "../schema/dialect.js";
import type { ValueType } from "../schema/tables.js";
import { decoderOf } from "../schema/values.js";
import type { Reader } from "./fetch.js";
import { fetchSlice, limitClause, tooManyRows } from "./fetch.js";
import type { Listing } from "./paging.js";
import type { Aggregate, AggregateQuery, GroupAggregate, GroupKey, GroupsQuery } from "./query.js";
import { ascending, named, orderBy, Selection, type Term } from "./selection.js";

const INTEGER: ValueType = { type: "integer" };

/** The SQL aggregate for every kind but `list`, `first` and `exists`. */
export function measure(dialect: Dialect, kind: Aggregate["kind"], term: Term | undefined): Term {
  const count = (what: Sql): Term => ({ value: sql`count(${what})`, type: INTEGER, nullable: false });
  if (!term) return count(sql`*`);
  if (kind === "count_distinct")
    return count(
      sql`DISTINCT ${dialect[term.type.hasLooseEquality || term.type.mayBeDate ? "comparable" : "exact"](term.value, term.type)}`,
    );
  if (kind !== "sum" && kind !== "avg" && kind !== "min" && kind !== "max") return count(term.value);
  const sumType: ValueType = { type: term.type.type === "float" ? "float" : "decimal" };
  const type = kind === "avg" ? ({ type: "float" } as const) : kind === "sum" ? sumType : term.type;
  return { value: dialect.aggregate(kind, term.value, term.type), type, nullable: true };
}

export async function readAggregate(access: CallerAccess, query: AggregateQuery, reader: Reader): Promise<unknown> {
  const { dialect } = access;
  const { aggregate, slice } = query;
  const { kind } = aggregate;
  const selection = new Selection(access, query.resource, query.filter);
  const term = aggregate.of && selection.term(aggregate.of);
  const order = orderBy(dialect, selection.order(query.sort));
  const source = sql`${selection.from} WHERE ${selection.where}`;
  const firstOnly = { ...slice, limit: Math.min(1, slice.limit ?? 1) };
  if (kind === "exists") return (await fetchSlice(reader, sql`SELECT 1 AS c0 ${source}`, firstOnly)).length > 0;
  if (term && (kind === "list" || kind === "first")) {
    const select = sql`SELECT ${dialect.output(term.value, term.type)} AS c0 ${source} ${order}`;
    const decode = decoderOf(dialect, term.type);
    const values = (await fetchSlice(reader, select, kind === "first" ? firstOnly : slice)).map(([raw]) => decode(raw));
    return kind === "first" ? values[0] : values;
  }
  const cut = limitClause(slice);
  const result = measure(dialect, kind, cut === EMPTY ? term : term && { ...term, value: raw("c0") });
  const from =
    cut === EMPTY ? source : sql`FROM (SELECT ${term?.value ?? sql`1`} AS c0 ${source} ${order} ${cut}) AS kept`;
  const [row] = await reader.query(sql`SELECT ${dialect.output(result.value, result.type)} AS c0 ${from}`);
  return decoderOf(dialect, result.type)(row?.[0]);
}

interface GroupColumn extends Term {
  name: string;
  /** Set where the value is a JSON list of the group's values. */
  collected?: "list" | "first";
}

function keyColumn(selection: Selection, { name, of, period }: GroupKey): GroupColumn {
  const term = selection.term(of);
  if (!period) return { ...selection.comparable(term), name };
  const value = selection.access.dialect.period(term.value, term.type, period);
  return { value, type: { type: "text" }, nullable: true, name };
}

function aggregateColumn(selection: Selection, { name, kind, of }: GroupAggregate): GroupColumn {
  const { dialect } = selection.access;
  const term = of && selection.term(of);
  if (!term || (kind !== "list" && kind !== "first")) return { ...measure(dialect, kind, term), name };
  const value = dialect.collect(term.value, term.type, orderBy(dialect, selection.order([])));
  return { ...term, value, name, collected: kind };
}

export function listGroups(access: CallerAccess, query: GroupsQuery): Listing {
  const { dialect } = access;
  const selection = new Selection(access, query.resource, query.filter);
  const keys = query.keys.map((key) => keyColumn(selection, key));
  const columns = [...keys, ...query.aggregates.map((aggregate) => aggregateColumn(selection, aggregate))];
  const outer = (column: GroupColumn): Term => ({ ...column, value: raw(`grouped.c${columns.indexOf(column)}`) });
  const order = query.sort.flatMap((each) =>
    columns.filter(({ name }) => name === each.by).map((column) => ({ ...each, by: outer(column) })),
  );
  const grouping = keys.length ? sql`GROUP BY ${join(keys.map((_, index) => raw(String(index + 1))))}` : EMPTY;
  const unordered = sql`SELECT ${named(columns.map((each) => each.value))} ${selection.from} WHERE ${selection.where} ${grouping}`;
  const outputs = columns.map((column) =>
    column.collected ? outer(column).value : dialect.output(outer(column).value, column.type),
  );
  const fullOrder = orderBy(dialect, [...order, ...keys.map((key) => ascending(outer(key)))]);
  const decoders = columns.map((column) => decoderOf(dialect, column.type));
  return {
    unordered,
    select: () => sql`SELECT ${named(outputs)} FROM (${unordered}) AS grouped ${fullOrder}`,
    async records(rows, reader) {
      let listed = 0;
      const records = rows.map((row) => {
        const record: Fields = {};
        columns.forEach(({ name, collected }, index) => {
          const decode = decoders[index] ?? String;
          if (!collected) {
            setOwn(record, name, decode(row[index]));
            return;
          }
          const values = parseJson(String(row[index] ?? "[]")) as unknown[];
          listed += collected === "list" ? values.length : 0;
          if (listed > reader.maxRows) throw tooManyRows(reader.maxRows);
          setOwn(record, name, collected === "list" ? values.map(decode) : decode(values[0]));
        });
        return record;
      });
      const names = columns.map(({ name }) => name);
      return withColumns(records, names, true);
    },
  };
}
