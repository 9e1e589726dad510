import { CallError, type ErrorCode, fieldError } from "../../../base/errors.js";
import { asList, show } from "../../../base/json.js";
import { quote } from "../../../base/suggest.js";
import { EMPTY, identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import type { Resource } from "../schema/model.js";
import type { ValueType } from "../schema/tables.js";
import { columnOf, compileFilter, linkOf, unknownField } from "./filter.js";

/** Something that a query can select, sort or group by. */
export interface Term {
  value: Sql;
  type: ValueType;
  nullable: boolean;
}

export interface SortTerm extends Term {
  descending: boolean;
  nilsFirst: boolean;
}

const ALIAS = "t";
const MOST_JOINS = 30;
const MOST_SORT_TERMS = 30;
const SORT_ENTRY = /^(\+\+|--|\+|-)?\s*([^\s+-]\S*)(?:\s+(asc|desc))?$/i;

/** A comma-separated text or a list of texts, as a list of names. */
export function namesIn(input: unknown, key: string, code: ErrorCode, example: string): string[] {
  const list = typeof input === "string" ? [input] : asList(input);
  if (!list?.every((each) => typeof each === "string")) {
    throw fieldError(
      code,
      `${quote(key)} takes a name or a list of names, such as ${example}, got ${show(input)}.`,
      key,
    );
  }
  return list.flatMap((each) => each.split(",").map((name) => name.trim())).filter(Boolean);
}

export function parseSort(input: unknown, termFor: (name: string) => Term): SortTerm[] {
  const entries = input === undefined ? [] : namesIn(input, "sort", "invalid_sort", '"-total,name"');
  if (entries.length > MOST_SORT_TERMS)
    throw new CallError("too_large", `A sort has at most ${MOST_SORT_TERMS} fields.`);
  return entries.map((entry) => {
    const [, sign = "", name, word = ""] = SORT_ENTRY.exec(entry) ?? [];
    if (!name)
      throw fieldError(
        "invalid_sort",
        `Cannot read the sort ${quote(entry)}. Write "name", or "-name" to descend.`,
        "sort",
      );
    const descending = sign.startsWith("-") || word.toLowerCase() === "desc";
    return { ...termFor(name), descending, nilsFirst: descending !== (sign.length === 2) };
  });
}

export const ascending = (term: Term): SortTerm => ({ ...term, descending: false, nilsFirst: false });

export function orderBy(terms: SortTerm[]): Sql {
  // Saying where nils go can cost an index, so it is said only where there may be any.
  const clause = ({ value, descending, nullable, nilsFirst }: SortTerm) =>
    sql`${value}${raw(descending ? " DESC" : "")}${raw(nullable ? ` NULLS ${nilsFirst ? "FIRST" : "LAST"}` : "")}`;
  return terms.length ? sql`ORDER BY ${join(terms.map(clause))}` : EMPTY;
}

export const named = (values: Sql[]): Sql =>
  values.length ? join(values.map((value, index) => sql`${value} AS ${raw(`c${index}`)}`)) : sql`1 AS c0`;

/** The rows of one resource that pass a filter, with the to-one records that its terms reach into. */
export class Selection {
  readonly where: Sql;
  private readonly joins = new Map<string, { alias: string; clause: Sql }>();

  constructor(
    readonly access: Access,
    readonly resource: Resource,
    filter?: unknown,
    private readonly rows: Sql = access.rows(resource),
  ) {
    this.where = compileFilter(access, resource, ALIAS, filter);
  }

  /** To be read after every term has been asked for. */
  get from(): Sql {
    const joins = [...this.joins.values()].map(({ clause }) => clause);
    return sql`FROM ${this.rows} AS ${identifier(ALIAS)} ${join(joins, " ")}`;
  }

  /** A field, or a dotted path to one. `key` is the input key that named it. */
  term(path: string, key: string): Term {
    const { access } = this;
    const misuse = (message: string) => fieldError(key === "sort" ? "invalid_sort" : "invalid_input", message, path);
    let [resource, alias] = [this.resource, ALIAS];
    const names = path.split(".");
    for (const [index, name] of names.entries()) {
      const field = access.fields(resource).get(name);
      if (field && index === names.length - 1) {
        const nullable =
          field.column.nullable || index > 0 || !!resource.table.hasNullKeys || !access.isUnmasked(resource, field);
        return { value: columnOf(alias, field), type: field.column, nullable };
      }
      if (field) throw misuse(`${quote(name)} is a field, so ${quote(path)} leads nowhere.`);
      const relation = access.relations(resource).get(name);
      if (!relation) throw unknownField(access, resource, name, quote(key));
      if (relation.many) {
        const instead = `Read ${relation.target.path} instead, with group_by = { "${relation.remote[0]?.name}" }.`;
        throw misuse(`${quote(key)} cannot use ${quote(name)}, which is many records. ${instead}`);
      }
      const route = names.slice(0, index + 1).join(".");
      const joined = this.joins.get(route)?.alias ?? `j${this.joins.size}`;
      const clause = sql`LEFT JOIN ${access.rows(relation.target)} AS ${identifier(joined)} ON ${linkOf(relation, alias, joined)}`;
      this.joins.set(route, { alias: joined, clause });
      if (this.joins.size > MOST_JOINS)
        throw new CallError("too_large", `One read follows at most ${MOST_JOINS} relationships.`);
      [resource, alias] = [relation.target, joined];
    }
    throw misuse(
      `${quote(path)} is a relationship. Name one of its fields, as in "${path}.${[...access.fields(resource).keys()].at(-1)}".`,
    );
  }

  comparable(term: Term): Term {
    const value = this.access.dialect.comparable(term.value, term.type);
    // Text that is no date has no instant.
    return { ...term, value, nullable: term.nullable || value !== term.value };
  }

  /** Whether `order` tells every two rows apart. */
  get hasTotalOrder(): boolean {
    const { access, resource } = this;
    const { key, table } = resource;
    return key.length > 0 && !table.hasNullKeys && key.every((field) => access.isUnmasked(resource, field));
  }

  /** The sort, then the key. Without a key in view, ties are broken by what the caller sees, never by what they don't. */
  order(sort: unknown, isWhole = false): SortTerm[] {
    const { access, resource } = this;
    const terms = parseSort(sort, (name) => this.comparable(this.term(name, "sort")));
    const locator = access.locator(resource);
    if (locator)
      return [...terms, ascending({ value: columnOf(ALIAS, locator), type: locator.column, nullable: false })];
    if (this.hasTotalOrder) return [...terms, ...resource.key.map((field) => ascending(this.term(field.name, "sort")))];
    const seesAll = [...resource.fields.values()].every((field) => access.isUnmasked(resource, field));
    if (isWhole && seesAll && terms.length === 0 && resource.table.isView) return [];
    return [
      ...terms,
      ...[...access.fields(resource).keys()].map((name) => ascending(this.comparable(this.term(name, "sort")))),
    ];
  }
}
