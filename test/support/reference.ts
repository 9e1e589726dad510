// Reads as the manual describes them, on arrays. It shares no code with the product. Unknown is null, as in SQL.
import { RELATIONS } from "./random-queries.js";

const all = (verdicts) => (verdicts.includes(false) ? false : verdicts.includes(null) ? null : true);
const not = (verdict) => (verdict === null ? null : !verdict);
const any = (verdicts) => not(all(verdicts.map(not)));
const order = (a, b) => Number(a > b) - Number(a < b);

const TESTS = {
  eq: (a, b) => a === b,
  ne: (a, b) => a !== b,
  lt: (a, b) => a < b,
  lte: (a, b) => a <= b,
  gt: (a, b) => a > b,
  gte: (a, b) => a >= b,
  in: (a, list) => list.includes(a),
  not_in: (a, list) => !list.includes(a),
  contains: (a, b) => a.includes(b),
  icontains: (a, b) => a.toLowerCase().includes(b.toLowerCase()),
  starts_with: (a, b) => a.startsWith(b),
  ends_with: (a, b) => a.endsWith(b),
};

function passes(value, operator, operand) {
  if (operator === "is_nil") return (value === null) === operand;
  const isEmptyList = Array.isArray(operand) && operand.length === 0;
  return value === null && !isEmptyList ? null : TESTS[operator](value, operand);
}

export function referenceRead(data, table, input) {
  const related = (owner, row, name) =>
    data[RELATIONS[owner][name].target].filter((other) => RELATIONS[owner][name].link(row, other));

  const matches = (owner, row, filter = {}) =>
    all(
      Object.entries(filter).map(([key, test]) => {
        if (key === "not") return not(matches(owner, row, test));
        if (key === "and" || key === "or")
          return (key === "and" ? all : any)(test.map((each) => matches(owner, row, each)));
        if (RELATIONS[owner][key])
          return related(owner, row, key).some((other) => matches(RELATIONS[owner][key].target, other, test));
        return all(
          Object.entries(typeof test === "object" ? test : { eq: test }).map(([operator, operand]) =>
            passes(row[key], operator, operand),
          ),
        );
      }),
    );

  function valueAt(row, path) {
    const [name, period] = path.split(":");
    const value = name.startsWith("team.") ? (related("item", row, "team")[0]?.[name.slice(5)] ?? null) : row[name];
    return period && value ? value.slice(0, period === "day" ? 10 : 7) : value;
  }

  const sorted = (rows, sort, read) =>
    rows.toSorted((left, right) => {
      for (const entry of sort) {
        const [, sign, path] = /^([+-]*)(.*)/.exec(entry);
        const [a, b] = [read(left, path), read(right, path)];
        if (a === b) continue;
        if (a === null || b === null) return (a === null) === (sign === "-" || sign === "++") ? -1 : 1;
        return order(a, b) * (sign.startsWith("-") ? -1 : 1);
      }
      return 0;
    });

  const cut = (rows, { offset = 0, limit = Infinity }) => rows.slice(offset, offset + limit);
  const choose = (owner, rows, options) =>
    cut(
      sorted(
        rows.filter((row) => matches(owner, row, options.filter)),
        [...(options.sort ?? []), "id"],
        valueAt,
      ),
      options,
    );
  const withoutNulls = (entries) =>
    Object.fromEntries(entries.filter(([, value]) => value !== null && value !== undefined));

  const project = (owner, row, fields) =>
    withoutNulls(
      fields.map((field) => {
        if (typeof field === "string") return [field, row[field]];
        const [[name, options]] = Object.entries(field);
        const { target, many } = RELATIONS[owner][name];
        const records = choose(target, related(owner, row, name), options).map((other) =>
          project(target, other, options.fields),
        );
        return [name, many ? records : records[0]];
      }),
    );

  function measure(rows, operation) {
    if (typeof operation === "string") return operation === "count" ? rows.length : rows.length > 0;
    const list = rows.map((row) => valueAt(row, operation[1]));
    const values = list.filter((value) => value !== null).sort(order);
    const sum = values.length ? values.reduce((a, b) => a + b) : null;
    const kinds = {
      list,
      first: list[0],
      count: values.length,
      count_distinct: new Set(values).size,
      min: values[0],
      max: values.at(-1),
      sum,
      avg: sum && sum / values.length,
    };
    return kinds[operation[0]] ?? null;
  }

  if (input.group_by) {
    const groups = new Map();
    for (const row of choose(table, data[table], { filter: input.filter })) {
      const key = JSON.stringify(input.group_by.map((path) => valueAt(row, path)));
      groups.set(key, [...(groups.get(key) ?? []), row]);
    }
    const names = input.group_by.map((path) => path.replace(/[.:]/, "_"));
    const rows = [...groups].map(([key, members]) =>
      Object.fromEntries([
        ...JSON.parse(key).map((value, index) => [names[index], value]),
        ...Object.entries(input.aggregate).map(([name, operation]) => [name, measure(members, operation)]),
      ]),
    );
    return cut(
      sorted(rows, [...(input.sort ?? []), ...names], (row, name) => row[name]),
      input,
    ).map((row) => withoutNulls(Object.entries(row)));
  }
  const rows = choose(table, data[table], input);
  return input.operation ? measure(rows, input.operation) : rows.map((row) => project(table, row, input.fields));
}
