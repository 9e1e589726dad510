// Validates a filter, from a script or from a rule's `where`, into a `Filter` tree.

import { CallError, fieldError } from "../../base/errors.js";
import { asList, asRecord, describeValue, isRecord } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { quote, suggestFrom } from "../../base/suggest.js";
import { OPERATOR_NAMES, OPERATORS, type Operator } from "../../catalog/operators.js";
import type { Bound, TextOperator } from "../schema/dialect.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import type { ValueType } from "../schema/tables.js";
import { castValue, comparedAs, isTemporal, typeMismatchMessage, withAnyValue } from "../schema/values.js";

/** A validated condition on a row. Its values come from `castValue`. */
export type Filter =
  | { is: "all"; of: Filter[] }
  | { is: "any"; of: Filter[] }
  | { is: "not"; of: Filter }
  | { is: "related"; relation: Relation; where: Filter }
  | { is: "nil"; field: Field }
  | { is: "in"; field: Field; values: unknown[] }
  | { is: "between"; field: Field; bounds: Bound[] }
  | { is: "contains"; field: Field; element: ValueType; value: unknown }
  | { is: "text"; field: Field; operator: TextOperator; text: string };

export const ALWAYS: Filter = { is: "all", of: [] };
export const NEVER: Filter = { is: "any", of: [] };

export function every(filters: Filter[]): Filter {
  const of = filters.filter((each) => each !== ALWAYS);
  return of.length > 1 ? { is: "all", of } : (of[0] ?? ALWAYS);
}

export const some = (of: Filter[]): Filter => (of.length > 1 ? { is: "any", of } : (of[0] ?? NEVER));

export const not = (of: Filter): Filter => ({ is: "not", of });

/** The fields and relationships that a filter may name: a caller's, or all of them for a rule. */
export interface FilterNames {
  /** Finds a field by more than its name. Default: a lookup in `fields`. */
  field?(resource: Resource, key: string): Field | undefined;
  fields(resource: Resource): ReadonlyMap<string, Field>;
  relations(resource: Resource): ReadonlyMap<string, Relation>;
  /** For `query`: there are no such records, so their fields are not known and every name is accepted. */
  isEmpty?(resource: Resource): boolean;
  /** For rules: replaces references such as `$actor.id` with the caller's values. */
  substitute?(field: Field, operand: unknown, parse: (value: unknown) => Filter): Filter;
}

const MAX_TESTS = 2000;
const MAX_HOPS = 20;
const SIGNS = { less_than: "<", less_than_or_equal: "<=", greater_than: ">", greater_than_or_equal: ">=" } as const;

export function unknownField(names: FilterNames, resource: Resource, name: string, where: string): CallError {
  const [fields, relations] = [[...names.fields(resource).keys()], [...names.relations(resource).keys()]];
  const hint = suggestFrom(name, [...fields, ...relations], relations.length ? "Fields and relationships" : "Fields");
  return fieldError("unknown_field", `Unknown field ${quote(name)} in ${where} of ${resource.path}.${hint}`, name);
}

const invalid = (message: string, ...fields: string[]) => fieldError("invalid_filter", message, ...fields);

function operandOf({ name, column }: Field, value: unknown, type: ValueType = column): unknown {
  const cast = castValue(value, type, "compare");
  if (cast === undefined) throw invalid(typeMismatchMessage(name, type, value), name);
  return cast;
}

function textTest(field: Field, operator: TextOperator, value: unknown): Filter {
  const { name, column } = field;
  const isRange = typeof value === "string" && /^([[(].*[\])]|empty)$/s.test(value);
  const element = column.element ?? (column.subtype && (isRange ? column : column.subtype));
  if (operator === "contains" && element)
    return { is: "contains", field, element, value: operandOf(field, value, element) };
  // The column stores text and is only declared to hold dates, so text operators still work.
  const isText = column.hasTextAffinity && isTemporal(column);
  if (!isText && (column.isStructured || !["text", "any", "enum", "uuid", "other"].includes(column.type))) {
    const instead = isTemporal(column) ? ' For a period write { gte = "2026-01-01", lt = "2027-01-01" }.' : "";
    throw invalid(`${operator} works on text, and ${quote(name)} is not text.${instead}`, name);
  }
  return { is: "text", field, operator, text: String(operandOf(field, value, { type: "text" })) };
}

function among(field: Field, values: unknown[]): Filter {
  const { name, column } = field;
  if (column.type === "json" && column.storedType && column.native)
    throw invalid(`${quote(name)} is JSON in a text column, so only is_nil tests it.`, name);
  if (!column.mayBeDate) return { is: "in", field, values };
  const ways = new Map<string, Filter & { is: "in" }>();
  for (const [as, value] of values.map((each) => comparedAs(column, each)))
    memo(ways, as.type, () => ({ is: "in" as const, field: { ...field, column: as }, values: [] })).values.push(value);
  return some([...ways.values()]);
}

function test(field: Field, operator: Operator, value: unknown): Filter {
  const { name, column } = field;
  switch (operator) {
    case "is_nil":
      if (typeof value !== "boolean")
        throw invalid(`is_nil on ${quote(name)} takes true or false, got ${describeValue(value)}.`, name);
      return value ? { is: "nil", field } : not({ is: "nil", field });
    case "equals":
      return value === null ? { is: "nil", field } : among(field, [operandOf(field, value)]);
    case "not_equals":
      return not(test(field, "equals", value));
    case "in":
    case "not_in": {
      const list = asList(value);
      if (!list) throw invalid(`${operator} on ${quote(name)} takes a list, got ${describeValue(value)}.`, name);
      const values = list.map((each) => (each === null ? null : operandOf(field, each)));
      return operator === "in" ? among(field, values) : not(among(field, values));
    }
  }
  if (value === null) throw invalid(`${operator} on ${quote(name)} cannot take null. Use is_nil.`, name);
  if (operator === "contains" || operator === "icontains" || operator === "starts_with" || operator === "ends_with")
    return textTest(field, operator, value);
  if (column.isUnordered) throw invalid(`${quote(name)} has no order, so ${operator} cannot test it.`, name);
  const bound = column.type === "enum" ? column : { ...withAnyValue(column), byteLength: undefined };
  const [as, cast] = comparedAs(column, operandOf(field, value, bound));
  return {
    is: "between",
    field: as === column ? field : { ...field, column: as },
    bounds: [{ sign: SIGNS[operator], value: cast }],
  };
}

class FilterParser {
  private tests = 0;

  constructor(private readonly names: FilterNames) {}

  filter(input: unknown, resource: Resource, hops = 0): Filter {
    const filter = asRecord(input);
    if (!filter) {
      const forList = Array.isArray(input)
        ? ' For a list of filters write { ["and"] = { ... } } or { ["or"] = { ... } }.'
        : "";
      throw invalid(`A filter is a table such as { field = value }, got ${describeValue(input)}.${forList}`);
    }
    if (this.names.isEmpty?.(resource)) return ALWAYS;
    return every(Object.entries(filter).map(([key, wanted]) => this.entry(key, wanted, resource, hops)));
  }

  private entry(key: string, wanted: unknown, resource: Resource, hops: number): Filter {
    if (++this.tests > MAX_TESTS || hops > MAX_HOPS) {
      const max = `${MAX_TESTS} conditions and ${MAX_HOPS} relationships in a row`;
      throw new CallError("too_large", `A filter has at most ${max}. For many values use { ["in"] = list }.`);
    }
    if (wanted === undefined) throw invalid(`${quote(key)} has no value.`, key);
    if (key === "not") return not(this.filter(wanted, resource, hops));
    if (key === "and" || key === "or") {
      const filters = asList(wanted);
      if (!filters) throw invalid(`${quote(key)} takes a list of filters: ["${key}"] = { { a = 1 }, { b = 2 } }.`);
      return (key === "and" ? every : some)(filters.map((each) => this.filter(each, resource, hops)));
    }
    const field = this.names.field ? this.names.field(resource, key) : this.names.fields(resource).get(key);
    if (field) return this.field(field, wanted);
    const [name = "", ...rest] = key.split(".");
    const relation = this.names.relations(resource).get(name);
    if (!relation) throw unknownField(this.names, resource, key, "a filter");
    return this.related(relation, rest.length ? { [rest.join(".")]: wanted } : wanted, hops + 1);
  }

  private related(relation: Relation, wanted: unknown, hops: number): Filter {
    const { name, target } = relation;
    const exists: Filter = { is: "related", relation, where: ALWAYS };
    if (wanted === null) return not(exists);
    if (isRecord(wanted) && Object.keys(wanted).length === 1 && typeof wanted.is_nil === "boolean")
      return wanted.is_nil ? not(exists) : exists;
    if (!asRecord(wanted))
      throw invalid(`${quote(name)} is a relationship, so it takes a filter: ${name} = { field = value }.`, name);
    return { is: "related", relation, where: this.filter(wanted, target, hops) };
  }

  private field(field: Field, wanted: unknown): Filter {
    const { name, column } = field;
    const holdsLists = column.type === "array" || column.type === "json";
    if (Array.isArray(wanted) && !(holdsLists && wanted.length)) {
      if (wanted.length) throw invalid(`To match one of several values write ${name} = { ["in"] = { ... } }.`, name);
      throw invalid(`The test on ${quote(name)} is empty. Is the value given to its operator nil?`, name);
    }
    const entries = Object.entries(isRecord(wanted) && !("base64" in wanted) ? wanted : { equals: wanted });
    if (entries.length === 0) throw invalid(`The test on ${quote(name)} is empty.`, name);
    const tests = entries.map(([spelling, operand]) => {
      const operator = OPERATORS.get(spelling);
      if (!operator) {
        const hint = suggestFrom(spelling, OPERATOR_NAMES, "Operators");
        throw invalid(`Unknown operator ${quote(spelling)} on ${quote(name)}.${hint}`, name);
      }
      const parse = (value: unknown) => test(field, operator, value);
      return this.names.substitute ? this.names.substitute(field, operand, parse) : parse(operand);
    });
    // Both ends of a range in one node, so that an index can serve them together.
    const ranges = new Map<string, Filter & { is: "between" }>();
    for (const each of tests)
      if (each.is === "between")
        memo(ranges, each.field.column.type, () => ({ ...each, bounds: [] })).bounds.push(...each.bounds);
    return every([...tests.filter((each) => each.is !== "between"), ...ranges.values()]);
  }
}

export const parseFilter = (names: FilterNames, resource: Resource, filter: unknown): Filter =>
  filter === undefined ? ALWAYS : new FilterParser(names).filter(filter, resource);

/** The rows for which a filter is true, or unknown because a field that it tests is null. With `isSure`: only true. */
export function mayMatch(filter: Filter, isSure = false): Filter {
  if (filter.is === "all" || filter.is === "any")
    return (filter.is === "all" ? every : some)(filter.of.map((each) => mayMatch(each, isSure)));
  if (filter.is === "not") return not(mayMatch(filter.of, !isSure));
  if (filter.is === "related") {
    const related = { ...filter, where: mayMatch(filter.where, isSure) };
    // The fields of a missing record are as unknown as null ones.
    const mayBeMissing = !isSure && !filter.relation.many && filter.where !== ALWAYS;
    return mayBeMissing ? some([related, not({ ...filter, where: ALWAYS })]) : related;
  }
  if (filter.is === "nil") return filter;
  const isNull: Filter = { is: "nil", field: filter.field };
  return isSure ? every([filter, not(isNull)]) : some([filter, isNull]);
}
