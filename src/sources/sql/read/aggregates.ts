import { CallError, fieldError } from "../../../base/errors.js";
import { asRecord, type Fields, parseJson, put, show } from "../../../base/json.js";
import { offer, quote } from "../../../base/suggest.js";
import { EMPTY, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Dialect, Period, ValueType } from "../schema/tables.js";
import { isNumeric, isTemporal } from "../schema/values.js";
import type { Listing } from "./paging.js";
import { fetchWindow, limitClause, type Reader, tooManyRows, type Window } from "./projection.js";
import { ascending, named, namesIn, orderBy, parseSort, type Selection, type Term } from "./selection.js";

const KINDS = ["count", "count_distinct", "sum", "avg", "min", "max", "list", "first", "exists"] as const;
const PERIODS: Period[] = ["day", "week", "month", "year"];
const MOST_COLUMNS = 100;
const INTEGER: ValueType = { type: "integer" };

interface Operation {
  kind: (typeof KINDS)[number];
  term?: Term;
}

function parseOperation(input: unknown, selection: Selection, key: string): Operation {
  const fail = (message: string) => fieldError("invalid_input", message, key);
  const [name, field, ...rest] = [input].flat();
  if (typeof name !== "string" || rest.length || (field !== undefined && typeof field !== "string")) {
    throw fail(`${quote(key)} is "count", or a kind and a field such as { "sum", "total" }, got ${show(input)}.`);
  }
  const kind = KINDS.find((each) => each === name);
  if (!kind) throw fail(`Unknown kind ${quote(name)} in ${quote(key)}.${offer(name, KINDS, "Kinds")}`);
  if (kind === "exists" && (field !== undefined || key !== "operation"))
    throw fail('"exists" stands alone: operation = "exists".');
  if (field === undefined && (kind === "count" || kind === "exists")) return { kind };
  if (field === undefined) throw fail(`${kind} needs a field: { "${kind}", "field_name" }.`);
  const term = selection.term(field, key);
  const { type } = term.type;
  if ((kind === "sum" || kind === "avg") && !isNumeric(term.type) && type !== "any") {
    const instead = isTemporal(term.type) ? ` Fetch the dates with { "list", "${field}" } and use date.diff.` : "";
    throw fail(`${kind} needs a number, and ${quote(field)} is not one.${instead}`);
  }
  const isOpaque = type === "blob" || type === "json" || type === "array";
  if (isOpaque && (kind === "min" || kind === "max")) throw fail(`${quote(field)} has no order, so it has no ${kind}.`);
  if (type === "blob" && key !== "operation" && (kind === "list" || kind === "first"))
    throw fail(`A group cannot list ${quote(field)}.`);
  return { kind, term };
}

/** The SQL aggregate for every kind but `list`, `first` and `exists`. */
function measure(dialect: Dialect, { kind, term }: Operation): Term {
  const count = (what: Sql): Term => ({ value: sql`count(${what})`, type: INTEGER, nullable: false });
  if (!term) return count(sql`*`);
  if (kind === "count_distinct")
    return count(sql`DISTINCT ${dialect[term.type.caseless ? "comparable" : "exact"](term.value, term.type)}`);
  if (kind !== "sum" && kind !== "avg" && kind !== "min" && kind !== "max") return count(term.value);
  const sumType: ValueType = { type: term.type.type === "float" ? "float" : "decimal" };
  const type = kind === "avg" ? ({ type: "float" } as const) : kind === "sum" ? sumType : term.type;
  return { value: dialect.aggregate(kind, term.value, term.type), type, nullable: true };
}

function decoderOf(dialect: Dialect, type: ValueType): (raw: unknown) => unknown {
  const decode = dialect.decoder(type);
  return (value) => (value === null || value === undefined ? null : decode ? decode(value) : value);
}

export function planOperation(
  selection: Selection,
  input: Fields,
  window: Window,
): (reader: Reader) => Promise<unknown> {
  const { dialect } = selection.access;
  const operation = parseOperation(input.operation, selection, "operation");
  const { kind, term } = operation;
  const order = orderBy(selection.order(input.sort));
  const source = sql`${selection.from} WHERE ${selection.where}`;
  const firstOnly = { ...window, limit: Math.min(1, window.limit ?? 1) };
  if (kind === "exists")
    return async (reader) => (await fetchWindow(reader, sql`SELECT 1 AS c0 ${source}`, firstOnly)).length > 0;
  if (term && (kind === "list" || kind === "first")) {
    const select = sql`SELECT ${dialect.output(term.value, term.type)} AS c0 ${source} ${order}`;
    const decode = decoderOf(dialect, term.type);
    return async (reader) => {
      const values = (await fetchWindow(reader, select, kind === "first" ? firstOnly : window)).map((row) =>
        decode(row[0]),
      );
      return kind === "first" ? values[0] : values;
    };
  }
  const cut = limitClause(window);
  const result = measure(dialect, cut === EMPTY ? operation : { kind, term: term && { ...term, value: raw("c0") } });
  const from =
    cut === EMPTY ? source : sql`FROM (SELECT ${term?.value ?? sql`1`} AS c0 ${source} ${order} ${cut}) AS kept`;
  const select = sql`SELECT ${dialect.output(result.value, result.type)} AS c0 ${from}`;
  return async (reader) => decoderOf(dialect, result.type)((await reader.query(select))[0]?.[0]);
}

interface GroupColumn extends Term {
  name: string;
  /** Other names that `sort` may use for it. */
  spellings: string[];
  /** Set where the value is a JSON list of the group's values. */
  collected?: "list" | "first";
}

function groupKey(selection: Selection, spec: string): GroupColumn {
  const [path = "", periodName] = spec.split(/:(.*)/s);
  const term = selection.term(path, "group_by");
  const name = spec.replace(/[.:]/g, "_");
  if (periodName === undefined) return { ...selection.comparable(term), name, spellings: [spec] };
  const period = PERIODS.find((each) => each === periodName);
  if (!period)
    throw fieldError(
      "invalid_input",
      `Unknown period ${quote(periodName)}.${offer(periodName, PERIODS, "Periods")}`,
      spec,
    );
  if (!isTemporal(term.type))
    throw fieldError("invalid_input", `${quote(path)} is not a date, so it has no ${period}.`, spec);
  const value = selection.access.dialect.period(term.value, term.type, period);
  return { value, type: { type: "text" }, nullable: true, name, spellings: [spec, path] };
}

export function listGroups(selection: Selection, input: Fields): Listing {
  const { dialect } = selection.access;
  const specs =
    input.group_by === undefined ? [] : namesIn(input.group_by, "group_by", "invalid_input", '{ "country" }');
  const keys = [...new Set(specs)].map((spec) => groupKey(selection, spec));
  const wanted = asRecord(input.aggregate ?? {});
  if (!wanted || keys.length + Object.keys(wanted).length === 0) {
    const example = 'group_by = { "country" }, aggregate = { n = "count", revenue = { "sum", "total" } }';
    throw fieldError("invalid_input", `\`aggregate\` names each figure, as in ${example}.`, "aggregate");
  }
  const figures = Object.entries(wanted).map(([name, request]): GroupColumn => {
    if (keys.some((key) => key.name === name))
      throw fieldError("invalid_input", `${quote(name)} is already the name of a group field.`, name);
    const operation = parseOperation(request, selection, `aggregate.${name}`);
    const { kind, term } = operation;
    if (!term || (kind !== "list" && kind !== "first")) return { ...measure(dialect, operation), name, spellings: [] };
    const value = dialect.collect(term.value, term.type, orderBy(selection.order(undefined)));
    return { ...term, value, name, spellings: [], collected: kind };
  });
  const columns = [...keys, ...figures];
  if (columns.length > MOST_COLUMNS)
    throw new CallError("too_large", `A grouped read has at most ${MOST_COLUMNS} columns.`);
  const outer = (column: GroupColumn): Term => ({ ...column, value: raw(`grouped.c${columns.indexOf(column)}`) });
  const sortable = columns.filter((column) => !column.collected);
  const order = parseSort(input.sort, (name) => {
    const column =
      sortable.find((each) => each.name === name) ?? sortable.find((each) => each.spellings.includes(name));
    if (column) return outer(column);
    const hint = offer(
      name,
      sortable.map((each) => each.name),
      "Groups sort by",
    );
    throw fieldError("invalid_sort", `Cannot sort groups by ${quote(name)}.${hint}`, name);
  });
  const grouping = keys.length ? sql`GROUP BY ${join(keys.map((_, index) => raw(String(index + 1))))}` : EMPTY;
  const unordered = sql`SELECT ${named(columns.map((each) => each.value))} ${selection.from} WHERE ${selection.where} ${grouping}`;
  const outputs = columns.map((column) =>
    column.collected ? outer(column).value : dialect.output(outer(column).value, column.type),
  );
  const fullOrder = orderBy([...order, ...keys.map((key) => ascending(outer(key)))]);
  const decoders = columns.map((column) => decoderOf(dialect, column.type));
  return {
    identity: [selection.resource.path, specs, input.sort],
    unordered,
    select: () => sql`SELECT ${named(outputs)} FROM (${unordered}) AS grouped ${fullOrder}`,
    async records(rows, reader) {
      let listed = 0;
      return rows.map((row) => {
        const record: Fields = {};
        columns.forEach(({ name, collected }, index) => {
          const decode = decoders[index] ?? String;
          if (!collected) {
            put(record, name, decode(row[index]));
            return;
          }
          const values = parseJson(String(row[index] ?? "[]")) as unknown[];
          listed += collected === "list" ? values.length : 0;
          if (listed > reader.mostRows) throw tooManyRows(reader.mostRows);
          put(record, name, collected === "list" ? values.map(decode) : decode(values[0]));
        });
        return record;
      });
    },
  };
}
