import { CallError, fieldError } from "../../../base/errors.js";
import { asList, asRecord, isRecord, show } from "../../../base/json.js";
import { offer, quote } from "../../../base/suggest.js";
import type { Moment } from "../../../base/time.js";
import { OPERATOR_NAMES, OPERATORS, type Operator } from "../../../catalog/operators.js";
import { allOf, anyOf, FALSE, identifier, join, raw, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import type { Dialect, ValueType } from "../schema/tables.js";
import { castValue, isTemporal, mismatch } from "../schema/values.js";

/** A way of seeing the database: a caller's, with rules and masks applied, or that of the rules themselves. */
export interface Lens {
  readonly dialect: Dialect;
  fields(resource: Resource): ReadonlyMap<string, Field>;
  relations(resource: Resource): ReadonlyMap<string, Relation>;
  /** The rows, as something to put after `FROM`. */
  rows(resource: Resource): Sql;
  /** Lets rules put the caller's attributes in place of references. */
  substitute?(operand: unknown, compile: (value: unknown) => Sql): Sql;
}

const MOST_TESTS = 2000;
const MOST_HOPS = 20;
const LONGEST_INLINE_LIST = 50;
const COMPARISONS: Partial<Record<Operator, string>> = {
  less_than: "<",
  less_than_or_equal: "<=",
  greater_than: ">",
  greater_than_or_equal: ">=",
};

export const columnOf = (alias: string, field: Field): Sql => identifier(alias, field.column.name);

/** The parent stands on the left, since SQLite compares by that side's collation, as its foreign keys do. */
export const linkOf = ({ local, remote, many }: Relation, alias: string, targetAlias: string): Sql =>
  allOf(
    local.map((field, index) => {
      const [here, there] = [columnOf(alias, field), columnOf(targetAlias, remote[index] ?? field)];
      return many ? sql`${here} = ${there}` : sql`${there} = ${here}`;
    }),
  );

const operandOf = (dialect: Dialect, { column }: Field, value: unknown) =>
  dialect.bind(dialect.encode(value, column, "compare"), column);

/** A condition on a row's fields, from values that `castValue` gave. */
export function matching(dialect: Dialect, alias: string, values: Iterable<[Field, unknown]>): Sql {
  const test = ([field, value]: [Field, unknown]) => {
    const { column } = field;
    const subject = isTemporal(column) ? dialect.comparable(columnOf(alias, field), column) : columnOf(alias, field);
    return sql`${subject} = ${operandOf(dialect, field, value)}`;
  };
  return allOf([...values].map(test));
}

/** As `matching`, for one field, and by case whatever its collation. */
export const matchingExactly = (dialect: Dialect, alias: string, field: Field, value: unknown): Sql =>
  sql`${dialect.exact(columnOf(alias, field), field.column)} = ${operandOf(dialect, field, value)}`;

export function unknownField(lens: Lens, resource: Resource, name: string, where: string): CallError {
  const [fields, relations] = [[...lens.fields(resource).keys()], [...lens.relations(resource).keys()]];
  const hint = offer(name, [...fields, ...relations], relations.length ? "Fields and relationships" : "Fields");
  return fieldError("unknown_field", `Unknown field ${quote(name)} in ${where} of ${resource.path}.${hint}`, name);
}

const invalid = (message: string, ...fields: string[]) => fieldError("invalid_filter", message, ...fields);

/** Turns one filter into a condition. Every value in it becomes a bound parameter. */
class FilterCompiler {
  private tests = 0;

  constructor(private readonly lens: Lens) {}

  filter(input: unknown, resource: Resource, alias: string, hops = 0): Sql {
    const filter = asRecord(input);
    if (!filter) {
      const forList = Array.isArray(input)
        ? ' For a list of filters write { ["and"] = { ... } } or { ["or"] = { ... } }.'
        : "";
      throw invalid(`A filter is a table such as { field = value }, got ${show(input)}.${forList}`);
    }
    return allOf(Object.entries(filter).map(([key, test]) => this.entry(key, test, resource, alias, hops)));
  }

  private entry(key: string, test: unknown, resource: Resource, alias: string, hops: number): Sql {
    if (++this.tests > MOST_TESTS || hops > MOST_HOPS) {
      const most = `${MOST_TESTS} conditions and ${MOST_HOPS} relationships in a row`;
      throw new CallError("too_large", `A filter has at most ${most}. For many values use { ["in"] = list }.`);
    }
    if (test === undefined) throw invalid(`${quote(key)} has no value.`, key);
    if (key === "not") return sql`NOT (${this.filter(test, resource, alias, hops)})`;
    if (key === "and" || key === "or") {
      const filters = asList(test);
      if (!filters) throw invalid(`${quote(key)} takes a list of filters: ["${key}"] = { { a = 1 }, { b = 2 } }.`);
      return (key === "and" ? allOf : anyOf)(filters.map((each) => this.filter(each, resource, alias, hops)));
    }
    const field = this.lens.fields(resource).get(key);
    if (field) return this.field(field, test, columnOf(alias, field));
    const [name = "", ...rest] = key.split(".");
    const relation = this.lens.relations(resource).get(name);
    if (!relation) throw unknownField(this.lens, resource, key, "a filter");
    return this.related(relation, rest.length ? { [rest.join(".")]: test } : test, alias, hops + 1);
  }

  private related(relation: Relation, test: unknown, alias: string, hops: number): Sql {
    const { name, target, local, remote } = relation;
    const isNil = test === null ? true : isRecord(test) && Object.keys(test).length === 1 ? test.is_nil : undefined;
    if (typeof isNil === "boolean") return sql`${raw(isNil ? "NOT " : "")}${this.related(relation, {}, alias, hops)}`;
    if (!asRecord(test))
      throw invalid(`${quote(name)} is a relationship, so it takes a filter: ${name} = { field = value }.`, name);
    const inner = `f${hops}`;
    const condition = this.filter(test, target, inner, hops);
    const from = sql`FROM ${this.lens.rows(target)} AS ${identifier(inner)}`;
    if (!relation.many || !this.lens.dialect.prefersIn) {
      return sql`EXISTS (SELECT 1 ${from} WHERE ${linkOf(relation, alias, inner)} AND ${condition})`;
    }
    // A NULL on either side would make `IN` unknown, where "some related record" is simply false.
    const [here, there] = [local.map((each) => columnOf(alias, each)), remote.map((each) => columnOf(inner, each))];
    const present = (columns: Sql[]) => allOf(columns.map((column) => sql`${column} IS NOT NULL`));
    return sql`(${present(here)} AND (${join(here)}) IN (SELECT ${join(there)} ${from} WHERE ${present(there)} AND ${condition}))`;
  }

  private field(field: Field, test: unknown, column: Sql): Sql {
    const { name } = field;
    const holdsLists = field.column.type === "array" || field.column.type === "json";
    if (Array.isArray(test) && !(holdsLists && test.length)) {
      if (test.length) throw invalid(`To match one of several values write ${name} = { ["in"] = { ... } }.`, name);
      throw invalid(`The test on ${quote(name)} is empty. Is the value given to its operator nil?`, name);
    }
    const tests = Object.entries(isRecord(test) && !("base64" in test) ? test : { equals: test });
    if (tests.length === 0) throw invalid(`The test on ${quote(name)} is empty.`, name);
    const range = { from: -Infinity, to: Infinity };
    const [bounding, others]: [Sql[], Sql[]] = [[], []];
    for (const [spelling, operand] of tests) {
      const operator = OPERATORS.get(spelling);
      if (!operator) {
        throw invalid(
          `Unknown operator ${quote(spelling)} on ${quote(name)}.${offer(spelling, OPERATOR_NAMES, "Operators")}`,
          name,
        );
      }
      let bounds = false;
      const compile = (value: unknown) => {
        const condition = this.test(field, operator, value, column);
        bounds = isTemporal(field.column) && value !== null && (operator === "equals" || operator in COMPARISONS);
        const ms = bounds ? (castValue(value, field.column, "compare") as Moment).ms : 0;
        if (bounds && !operator.startsWith("less"))
          range.from = Math.max(range.from, ms + Number(operator === "greater_than"));
        if (bounds && !operator.startsWith("greater"))
          range.to = Math.min(range.to, ms - Number(operator === "less_than"));
        return condition;
      };
      const condition = this.lens.substitute ? this.lens.substitute(operand, compile) : compile(operand);
      (bounds ? bounding : others).push(condition);
    }
    if (bounding.length) others.push(this.lens.dialect.withinDates(column, allOf(bounding), range.from, range.to));
    return allOf(others);
  }

  private test(field: Field, operator: Operator, value: unknown, column: Sql): Sql {
    const { dialect } = this.lens;
    const { name, column: type } = field;
    const encode = (each: unknown, as: ValueType = type) => {
      const cast = castValue(each, as, "compare");
      if (cast === undefined) throw invalid(mismatch(name, as, each), name);
      return dialect.encode(cast, as, "compare");
    };
    if (operator === "is_nil") {
      if (typeof value !== "boolean")
        throw invalid(`is_nil on ${quote(name)} takes true or false, got ${show(value)}.`, name);
      return sql`${column} IS ${raw(value ? "NULL" : "NOT NULL")}`;
    }
    if (operator === "equals" || operator === "not_equals") {
      if (value === null) return this.test(field, "is_nil", operator === "equals", column);
      return sql`${dialect.exact(column, type)} ${raw(operator === "equals" ? "=" : "<>")} ${dialect.bind(encode(value), type)}`;
    }
    if (operator === "in" || operator === "not_in") {
      const list = asList(value);
      if (!list) throw invalid(`${operator} on ${quote(name)} takes a list, got ${show(value)}.`, name);
      if (list.length === 0) return operator === "in" ? FALSE : TRUE;
      const encoded = list.filter((each) => each !== null).map((each) => encode(each));
      const subject = dialect.exact(column, type);
      const tests = encoded.length < list.length ? [sql`NULL`] : [];
      if (encoded.length > LONGEST_INLINE_LIST)
        tests.push(
          dialect.among(
            [subject],
            [type],
            encoded.map((each) => [each]),
          ),
        );
      else if (encoded.length)
        tests.push(sql`${subject} IN (${join(encoded.map((each) => dialect.bind(each, type)))})`);
      return sql`${raw(operator === "in" ? "" : "NOT ")}(${anyOf(tests)})`;
    }
    if (value === null) throw invalid(`${operator} on ${quote(name)} cannot take null. Use is_nil.`, name);
    if (operator === "contains" || operator === "icontains" || operator === "starts_with" || operator === "ends_with") {
      if (operator === "contains" && type.element)
        return sql`${dialect.bind(encode(value, type.element), type.element)} = ANY(${column})`;
      if (!type.alsoText && !["text", "any", "enum", "uuid", "other"].includes(type.type)) {
        const instead = isTemporal(type) ? ' For a period write { gte = "2026-01-01", lt = "2027-01-01" }.' : "";
        throw invalid(`${operator} works on text, and ${quote(name)} is not text.${instead}`, name);
      }
      return dialect.matchText(operator, column, String(encode(value, { type: "text" })));
    }
    const ordered = type.type === "enum" ? type : { ...type, values: undefined };
    return sql`${dialect.comparable(column, type)} ${raw(COMPARISONS[operator] ?? "")} ${dialect.bind(encode(value, ordered), type)}`;
  }
}

export function compileFilter(lens: Lens, resource: Resource, alias: string, filter: unknown): Sql {
  return filter === undefined ? TRUE : new FilterCompiler(lens).filter(filter, resource, alias);
}
