// Prints the values and filters of a `query` as Lua expressions on the record `r`.

import { CallError } from "../../base/errors.js";
import { isRecord } from "../../base/json.js";
import { foldCase } from "../../base/names.js";
import { DAY_MS, formatDate, type Moment, parseMoment } from "../../base/time.js";
import { luaLiteral } from "../../catalog/examples.js";
import type { Path } from "../../sql/read/query.js";
import type { Filter } from "../../sql/rules/filter.js";
import type { Bound } from "../../sql/schema/dialect.js";
import type { Field, Relation } from "../../sql/schema/model.js";
import { holdsText, type RowSchema } from "./schema.js";

const sortable = ({ ms, finer = "" }: Moment) => `${new Date(ms).toISOString().slice(0, -1)}${finer.padEnd(3, "0")}`;

/** A date or instant in any ISO spelling, as text that sorts by time. Other text stays as it is. */
export function sortableTime(text: unknown): unknown {
  const moment = typeof text === "string" && parseMoment(text);
  return moment ? sortable(moment) : text;
}

const isMoment = (value: unknown): value is Moment => isRecord(value) && typeof value.ms === "number";
const isNumber = (value: unknown) => typeof value === "number" || typeof value === "bigint";

/** A zone moves a time by less than this, so beyond it the text alone decides the order. */
const ZONE_MARGIN_MS = 2 * DAY_MS;

const joined = (parts: string[], word: "and" | "or") =>
  parts.length ? `(${parts.join(` ${word} `)})` : String(word === "and");

/**
 * The expressions assume that every row is like those that were seen, and raise an error on one that is not. The query
 * is then compiled again from all of the rows.
 */
export class Expressions {
  /** The script's values. They are never printed, so they cannot become code. */
  readonly constants: unknown[] = [];
  /** Statements that run once, before the query. */
  readonly setUp: string[] = [];

  constructor(readonly schema: RowSchema) {}

  constant(value: unknown): string {
    return Number.isFinite(value) ? `(${value})` : `K[${this.constants.push(value)}]`;
  }

  /** Evaluates an expression once, and returns how to refer to its value. */
  define(expression: string): string {
    const name = `D[${this.setUp.length + 1}]`;
    this.setUp.push(`${name} = ${expression}`);
    return name;
  }

  value({ hops, field }: Path): string {
    const record = hops.reduce((from, hop) => `(${this.member(hop, from)} or NONE)`, "r");
    return this.member(field, record);
  }

  /** The related records, as a list. */
  related(relation: Relation): string {
    return `${relation.many ? "many" : "one"}(${this.member(relation)})`;
  }

  /** A value as a number, or nil. Text that is no number raises an error. */
  number(path: Path): string {
    const value = this.value(path);
    return holdsText(this.schema.seen(path.field)) ? `to_number(${value}, ${luaLiteral(path.field.name)})` : value;
  }

  /** True exactly where the filter is `wanted`. As in SQL, a test of a nil is neither true nor false. */
  condition(filter: Filter, wanted = true): string {
    switch (filter.is) {
      case "all":
      case "any":
        return joined(
          filter.of.map((each) => this.condition(each, wanted)),
          (filter.is === "all") === wanted ? "and" : "or",
        );
      case "not":
        return this.condition(filter.of, !wanted);
      case "related":
        return `(${wanted ? "" : "not "}any(${this.related(filter.relation)}, ${this.define(`function(r) return ${this.condition(filter.where)} end`)}))`;
      case "nil":
        return wanted ? `(not ${this.isPresent(filter.field)})` : this.isPresent(filter.field);
      case "between":
        return joined(
          filter.bounds.map((bound) => this.comparison(filter.field, bound, wanted)),
          wanted ? "and" : "or",
        );
      case "in":
        if (filter.values.length === 0) return String(!wanted);
        if (!wanted && filter.values.includes(null)) return "false";
        return wanted
          ? this.membership(filter.field, filter.values)
          : this.ifPresent(filter.field, this.membership(filter.field, filter.values), false);
      case "contains":
        return this.ifPresent(
          filter.field,
          `has(${this.member(filter.field)}, ${this.constant(filter.value)})`,
          wanted,
        );
      case "text": {
        const text = this.constant(filter.operator === "icontains" ? foldCase(filter.text) : filter.text);
        return this.ifPresent(filter.field, `TEXT.${filter.operator}(${this.member(filter.field)}, ${text})`, wanted);
      }
    }
  }

  private member(entry: Field | Relation, record = "r"): string {
    const value = `${record}[${luaLiteral(entry.name)}]`;
    return this.schema.seen(entry).null ? `or_nil(${value})` : value;
  }

  private isPresent(field: Field): string {
    const value = this.member(field);
    return `(${value} ~= nil and ${value} ~= null)`;
  }

  private ifPresent(field: Field, test: string, wanted: boolean): string {
    return `(${this.isPresent(field)} and ${wanted ? "" : "not "}${test})`;
  }

  private membership(field: Field, given: unknown[]): string {
    const [value, values] = [this.member(field), given.filter((each) => each !== null)];
    const { type } = field.column;
    const setOf = (items: unknown[]) => this.define(`set_of(${this.constant(items)})`);
    if (type === "json" || type === "array") return `is_among(${value}, ${this.constant(values)})`;
    if (type === "instant") return `${setOf(values.filter(isMoment).map(sortable))}[to_time(${value})]`;
    const numbers = values.filter(isNumber);
    if (type === "decimal") return `${this.define(`numbers_in(${this.constant(values)})`)}[${value}]`;
    const exact = `${setOf(values)}[${value}]`;
    return numbers.length && type === "any" ? `(${exact} or ${setOf(numbers)}[as_number(${value})])` : exact;
  }

  private comparison(field: Field, bound: Bound, wanted: boolean): string {
    const sign = wanted ? bound.sign : ({ "<": ">=", "<=": ">", ">": "<=", ">=": "<" } as const)[bound.sign];
    const { type } = field.column;
    if (type === "json" || type === "array")
      throw new CallError("invalid_filter", `\`${field.name}\` holds lists or records, which have no order.`);
    if (isNumber(bound.value) || type === "decimal") {
      const number = typeof bound.value === "string" ? Number(bound.value) : bound.value;
      return `((${this.number({ hops: [], field })} or NAN) ${sign} ${this.constant(number)})`;
    }
    const value = this.member(field);
    if (type === "boolean")
      return this.ifPresent(field, `((${value} and 1 or 0) ${sign} ${Number(bound.value)})`, true);
    const text = this.schema.seen(field).number ? `tostring(${value})` : value;
    if (!isMoment(bound.value)) return `(${value} and ${text} ${sign} ${this.constant(String(bound.value))})`;
    const { ms } = bound.value;
    const [early, late] = [ms - ZONE_MARGIN_MS, ms + ZONE_MARGIN_MS].map((each) => this.constant(formatDate(each)));
    const [surely, maybe] = sign.startsWith(">") ? [`> ${late}`, `>= ${early}`] : [`< ${early}`, `<= ${late}`];
    const exactly = `to_time(${text}) ${sign} ${this.constant(sortable(bound.value))}`;
    // Near the ends of the calendar the margin's dates have a sign, and no longer sort as text.
    if (!/^[1-8]/.test(formatDate(ms))) return `(${value} and ${value} ~= "" and ${exactly})`;
    return `(${value} and (${text} ${surely} or (${text} ${maybe} and ${value} ~= "" and ${exactly})) and ${value} ~= "")`;
  }
}
