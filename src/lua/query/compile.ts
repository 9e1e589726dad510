// Compiles the input of `query` to Lua, which then runs on the rows where they are. `query.lua` has the helpers that
// the code calls.

import { parseColumns, withColumns } from "../../base/columns.js";
import { CallError } from "../../base/errors.js";
import { asRecord, type Fields } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { luaLiteral } from "../../catalog/examples.js";
import { parseRead } from "../../sql/read/parse.js";
import type {
  Aggregate,
  AggregateQuery,
  GroupsQuery,
  Path,
  ReadQuery,
  RecordLayout,
  Slice,
  Sort,
} from "../../sql/read/query.js";
import { ALWAYS } from "../../sql/rules/filter.js";
import { Expressions } from "./conditions.js";
import { holdsText, RowSchema, type Seen } from "./schema.js";

const HELPERS = `null, NAN, NONE, TEXT, any, as_number, has, is_among, many, numbers_in, one, or_nil, set_of, to_number, to_time, to_period,
  sorted, sliced, copied, rounded, tostring, setmetatable, getmetatable`;
/** A sum that passes this goes on as a float, before an integer could wrap around. */
const MAX_INTEGER_SUM = "4000000000000000000";

/** The code of one figure. It keeps its state in slots of the table `g`. */
interface Accumulator {
  start: string[];
  add: string;
  result: string;
}

const rankOf = (value: string) => `(${value} == true and 1 or ${value} == false and 0 or nil)`;

class Compiler {
  readonly warnings: string[] = [];
  readonly expressions: Expressions;

  constructor(schema: RowSchema) {
    this.expressions = new Expressions(schema);
  }

  /** A function of a list of records. */
  query(query: ReadQuery): string {
    const body =
      query.gives === "groups"
        ? this.groups(query)
        : query.gives === "aggregate"
          ? this.aggregate(query)
          : `${this.selection(query)}\n${this.projection(query.layout)}\nreturn rows`;
    return this.expressions.define(`function(rows)\n${body}\nend`);
  }

  private loop({ filter }: Pick<ReadQuery, "filter">, body: string): string {
    return `for i = 1, #rows do local r = rows[i] if ${this.expressions.condition(filter)} then\n${body}\nend end`;
  }

  /** Replaces `rows` with a new list of those that remain, in order. */
  private selection(query: Exclude<ReadQuery, GroupsQuery>): string {
    const sort = query.sort.map((term) => ({ ...term, by: this.sortKey(term.by) }));
    return `local kept, n = {}, 0\n${this.loop(query, "n = n + 1 kept[n] = r")}\nrows = ${this.ordered("kept", sort, query.slice)}`;
  }

  private ordered(list: string, sort: Sort<string>[], { offset = 0, limit }: Slice): string {
    const terms = sort.map(
      ({ by, descending, nilsFirst }) => `{ function(r) return ${by} end, ${descending}, ${nilsFirst} }`,
    );
    const all = terms.length ? `sorted(${list}, ${this.expressions.define(`{ ${terms.join(", ")} }`)})` : list;
    return offset || limit !== undefined ? `sliced(${all}, ${offset}, ${limit ?? "nil"})` : all;
  }

  /** The form of a value that Lua's `<` orders as a database would. */
  private sortKey(path: Path, value = this.expressions.value(path), isAskedFor = true): string {
    const { name, column } = path.field;
    const seen: Seen = this.expressions.schema.seen(path.field);
    if (column.type === "boolean") return rankOf(value);
    if (column.type === "json" || column.type === "array" || seen.boolean)
      throw new CallError("invalid_sort", `${quote(name)} holds lists, records or mixed values, so it has no order.`);
    if (seen.number) return holdsText(seen) ? `to_number(${value}, ${luaLiteral(name)})` : value;
    if (seen.numeral && !seen.text && !seen.date && isAskedFor)
      this.warnings.push(
        `${quote(name)} is text, so query put "10" before "9". Convert it with tonumber to order it by value.`,
      );
    return seen.date ? `to_time(${value})` : value;
  }

  /** An expression for a new record with these members, which the answer shows in this order. */
  private record(members: [name: string, value: string][], isSummary?: boolean): string {
    const names = members.map(([name]) => name);
    const sample = this.expressions.constant(withColumns([{}], names, isSummary));
    const table = `{ ${members.map(([name, value]) => `[${luaLiteral(name)}] = ${value}`).join(", ")} }`;
    return `setmetatable(${table}, ${this.expressions.define(`getmetatable(${sample}[1])`)})`;
  }

  private projection({ fields, related, hasDefaults }: RecordLayout): string {
    if (hasDefaults && related.length === 0) return "";
    const own = fields.map((field): [string, string] => [
      field.name,
      `or_nil(${this.expressions.value({ hops: [], field })})`,
    ]);
    const nested = related.map(({ relation, query }): [string, string] => {
      const value = `${this.query(query)}(${this.expressions.related(relation)})`;
      return [relation.name, relation.many || query.gives === "aggregate" ? value : `${value}[1]`];
    });
    const overrides = nested.map(([name, value]) => `rows[i][${luaLiteral(name)}] = ${value}`).join(" ");
    const made = hasDefaults ? `copied(r) ${overrides}` : this.record([...own, ...nested]);
    return `for i = 1, #rows do local r = rows[i] rows[i] = ${made} end`;
  }

  /** `first` is the number of its first slot. */
  private accumulator({ kind, of }: Aggregate, first: number): Accumulator {
    const [a, b, c, d] = [0, 1, 2, 3].map((index) => `g[${first + index}]`);
    if (!of) return { start: ["0"], add: `${a} = ${a} + 1`, result: kind === "exists" ? `${a} > 0` : `${a}` };
    const value = this.expressions.value(of);
    const ifPresent = (body: string) => `do local v = ${value} if v ~= nil and v ~= null then ${body} end end`;
    switch (kind) {
      case "list":
        return {
          start: ["{}"],
          add: `do local v = ${value} if v == nil then v = null end ${a}[#${a} + 1] = v end`,
          result: `${a}`,
        };
      case "first":
        return {
          start: ["false", "null"],
          add: `if not ${a} then ${a}, ${b} = true, ${value} end`,
          result: `or_nil(${b})`,
        };
      case "count_distinct": {
        const add = `v = ${this.groupKey(of, "v")} if not ${b}[v] then ${b}[v], ${a} = true, ${a} + 1 end`;
        return { start: ["0", "{}"], add: ifPresent(add), result: `${a}` };
      }
      case "min":
      case "max": {
        const isBetter = `k and (not ${a} or k ${kind === "min" ? "<" : ">"} ${a})`;
        const add = `local k = ${this.sortKey(of, "v")} if ${isBetter} then ${a}, ${b} = k, v end`;
        return { start: ["false", "null"], add: ifPresent(add), result: `or_nil(${b})` };
      }
      case "sum":
      case "avg": {
        // Kahan summation, so that a sum of prices has no more error than one of them.
        const add = `do local v = ${this.expressions.number(of)} if v then
          local s, y = ${a}, v - ${b} local t = s + y
          if t > ${MAX_INTEGER_SUM} or t < -${MAX_INTEGER_SUM} then t = s + 0.0 + y end
          if y < 0 then ${d} = ${d} - y end
          ${a} = t ${b} = t - s - y ${c} = ${c} + 1 end end`;
        return {
          start: ["0", "0", "0", "0"],
          add,
          result: `${c} > 0 and rounded(${a}, ${d})${kind === "avg" ? ` / ${c}` : ""} or nil`,
        };
      }
      default:
        return { start: ["0"], add: ifPresent(`${a} = ${a} + 1`), result: `${a}` };
    }
  }

  /** The form in which equal values are the same key of a table. */
  private groupKey({ field }: Path, value: string): string {
    if (field.column.type === "json" || field.column.type === "array")
      throw new CallError(
        "invalid_input",
        `${quote(field.name)} holds lists or records, so rows cannot be grouped by it.`,
      );
    return this.expressions.schema.seen(field).date ? `(to_time(${value}) or ${value})` : value;
  }

  private aggregate(query: AggregateQuery): string {
    const { start, add, result } = this.accumulator(query.aggregate, 1);
    const needsList = query.sort.length > 0 || query.slice.offset || query.slice.limit !== undefined;
    const loop = needsList ? `${this.selection(query)}\n${this.loop({ filter: ALWAYS }, add)}` : this.loop(query, add);
    return `local g = { ${start.join(", ")} }\n${loop}\nreturn ${result}`;
  }

  private groups(query: GroupsQuery): string {
    const { keys, aggregates } = query;
    const slots = keys.map(({ of, period }) =>
      period
        ? `to_period(${this.expressions.value(of)}, "${period}", ${luaLiteral(of.field.name)})`
        : this.expressions.value(of),
    );
    const lookups = keys.map(({ of, period }, index) => {
      const key = `k = ${period ? slots[index] : this.groupKey(of, slots[index] ?? "")} if k == nil then k = null end`;
      return index < keys.length - 1 ? `${key} if not at[k] then at[k] = {} end at = at[k]` : key;
    });
    const figures = aggregates.map((aggregate) => {
      const accumulator = this.accumulator(aggregate, slots.length + 1);
      slots.push(...accumulator.start);
      return accumulator;
    });
    const create = `g = { ${slots.join(", ")} } groups[#groups + 1] = g`;
    const adds = figures.map(({ add }) => add).join("\n");
    const gather = keys.length
      ? `local index = {}\n${this.loop(query, `local at, k = index ${lookups.join("\n")}\nlocal g = at[k] if not g then ${create} at[k] = g end\n${adds}`)}`
      : `local g ${create}\n${this.loop(query, adds)}`;
    const record = this.record([
      ...keys.map(({ name }, index): [string, string] => [name, `or_nil(g[${index + 1}])`]),
      ...aggregates.map(({ name }, index): [string, string] => [name, `${figures[index]?.result}`]),
    ]);
    const sortKeyOf = (name: string, isAskedFor: boolean) => {
      const [key, figure] = [keys.find((each) => each.name === name), aggregates.find((each) => each.name === name)];
      const path = key ? !key.period && key.of : (figure?.kind === "min" || figure?.kind === "max") && figure.of;
      const value = `r[${luaLiteral(name)}]`;
      return path ? this.sortKey(path, value, isAskedFor) : value;
    };
    const sort = [
      ...query.sort.map((term) => ({ ...term, by: sortKeyOf(term.by, true) })),
      ...keys.map(({ name }) => ({ by: sortKeyOf(name, false), descending: false, nilsFirst: false })),
    ];
    return `local groups = {}\n${gather}\nfor i = 1, #groups do local g = groups[i] groups[i] = ${record} end
      return ${this.ordered("groups", sort, query.slice)}`;
  }
}

/** `seen` describes the rows: all of them if `isComplete`, and otherwise the first few. `note` has their `Columns`. */
export function compileQuery(input: unknown, seen: unknown, isComplete: unknown, note: unknown): Fields {
  if (asRecord(input)?.page !== undefined)
    throw new CallError("invalid_input", "query has no `page`. Use `limit` and `offset`.");
  const rows: Seen = asRecord(seen) ?? {};
  // The rows' own query had these columns, so naming one is no mistake.
  const empty = isComplete ? parseColumns(note)?.empty : undefined;
  if (empty && rows.fields) rows.fields = { ...Object.fromEntries(empty.map((name) => [name, {}])), ...rows.fields };
  const schema = new RowSchema(rows, isComplete === true);
  const compiler = new Compiler(schema);
  const main = compiler.query(parseRead(schema, schema.root, input, "query"));
  const { setUp, constants } = compiler.expressions;
  const source = `local K, H = ... local D = {} local ${HELPERS} = ${HELPERS.replace(/\w+/g, "H.$&")}
    ${setUp.join(";\n")}; return ${main}`;
  return { source, constants, warnings: compiler.warnings };
}
