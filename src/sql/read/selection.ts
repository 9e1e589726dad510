// Builds the FROM, WHERE and ORDER BY clauses of a read.

import { memo } from "../../base/memo.js";
import { EMPTY, identifier, join, raw, type Sql, sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import { type ConditionSubject, conditionOf, linkOf, rowsToTest } from "../rules/conditions.js";
import type { Filter } from "../rules/filter.js";
import { type Dialect, isNull, sortedBy } from "../schema/dialect.js";
import type { Field, Resource } from "../schema/model.js";
import { hasReliableKey, isUniqueIn } from "../schema/model.js";
import type { ValueType } from "../schema/tables.js";
import { isTemporal } from "../schema/values.js";
import type { Path, Sort } from "./query.js";

/** An expression that a query can select, sort or group by. */
export interface Term {
  value: Sql;
  type: ValueType;
  nullable: boolean;
  /** The stored value, where `value` is a conversion of it. */
  stored?: Sql;
  /** It comes from a related record. */
  isJoined?: boolean;
}

const ALIAS = "t";

export const ascending = (by: Term): Sort<Term> => ({ by, descending: false, nilsFirst: false });

export function orderBy(dialect: Dialect, terms: Sort<Term>[]): Sql {
  const clause = ({ by, descending, nilsFirst }: Sort<Term>) => {
    const term = sql`${sortedBy(dialect, by.value, by.type)}${raw(descending ? " DESC" : "")}`;
    // Placing the nulls can prevent an index scan, so it is done only for nullable values.
    if (!by.nullable) return term;
    if (dialect.supportsNullsOrder) return sql`${term}${raw(nilsFirst ? " NULLS FIRST" : " NULLS LAST")}`;
    return nilsFirst === descending
      ? sql`${isNull(dialect, sql`(${by.value})`, by.type)}${raw(nilsFirst ? " DESC" : "")}, ${term}`
      : term;
  };
  return terms.length ? sql`ORDER BY ${join(terms.map(clause))}` : EMPTY;
}

export const named = (values: Sql[]): Sql =>
  values.length ? join(values.map((value, index) => sql`${value} AS ${raw(`c${index}`)}`)) : sql`1 AS c0`;

function namesKey(filter: Filter, resource: Resource): boolean {
  if (filter.is === "all") return filter.of.some((each) => namesKey(each, resource));
  return filter.is === "in" && isUniqueIn(resource, [filter.field]);
}

/** The rows of one resource that pass a filter, joined to the to-one records that its terms use. */
export class Selection {
  readonly where: Sql;
  private readonly subject: ConditionSubject;
  /** The fields that a key, a join or a cursor tests, in addition to those in the filter. */
  private readonly tested: Field[] = [];
  private readonly joins: { rows: Sql; alias: string; link: Sql }[] = [];
  /** The joins with a column that a view computes. A planner may compute it for rows that the view leaves out. */
  private readonly fenced = new Set<string>();
  private readonly aliases = new Map<string, string>();

  constructor(
    readonly access: CallerAccess,
    readonly resource: Resource,
    private readonly filter: Filter,
    private readonly rows: Sql = access.rows(resource, { isSearch: !namesKey(filter, resource) }),
  ) {
    this.subject = { resource, alias: ALIAS, isSearch: !namesKey(filter, resource) };
    this.where = conditionOf(access, filter, this.subject);
  }

  /** The FROM clause. Read it after every term has been requested. */
  get from(): Sql {
    const rows = rowsToTest(this.access, this.rows, this.filter, this.subject, this.tested);
    const { optimizationBarrier } = this.access.dialect;
    const joins = this.joins.map(({ rows: target, alias, link }) => {
      const name = identifier(alias);
      const joined = this.fenced.has(alias) ? sql`(SELECT * FROM ${target} AS ${name} ${optimizationBarrier})` : target;
      return sql`LEFT JOIN ${joined} AS ${name} ON ${link}`;
    });
    return sql`FROM ${rows} AS ${identifier(ALIAS)} ${join(joins, " ")}`;
  }

  own = (field: Field): Term => this.term({ hops: [], field });

  /** Returns a field's term, and records that Tidelock's own condition tests it. */
  toTest = (field: Field): Term => {
    this.tested.push(field);
    return this.own(field);
  };

  /** The sort terms for keyset pagination, or undefined if the caller cannot see the key. */
  keyset(sort: Sort<Path>[]): Sort<Term>[] | undefined {
    const order = this.keyedOrder(sort);
    if (order) this.tested.push(...sort.flatMap(({ by }) => (by.hops.length ? [] : by.field)), ...this.resource.key);
    return order;
  }

  term({ hops, field }: Path): Term {
    const { access, resource } = this;
    let alias = ALIAS;
    this.tested.push(...(hops[0]?.local ?? []));
    for (const relation of hops) {
      const from = alias;
      alias = memo(this.aliases, `${from}.${relation.name}`, () => {
        const joined = `j${this.joins.length}`;
        const here = relation.local.map((each) => access.column(from, each));
        const there = relation.remote.map((each) => access.column(joined, each));
        const link = linkOf(access.dialect, relation, here, there);
        this.joins.push({ rows: access.rows(relation.target), alias: joined, link });
        return joined;
      });
      if (relation.local.some(({ column }) => column.mayFail)) this.fenced.add(from);
      if (relation.remote.some(({ column }) => column.mayFail)) this.fenced.add(alias);
    }
    if (field.column.mayFail) this.fenced.add(alias);
    const isLooseKey = !!resource.table.keyMayBeNull && resource.table.key.includes(field.column.name);
    const nullable = field.column.nullable || hops.length > 0 || isLooseKey || !access.isUnmasked(resource, field);
    return { value: access.column(alias, field), type: field.column, nullable, isJoined: hops.length > 0 };
  }

  comparable(term: Term): Term {
    const value = this.access.dialect.comparable(term.value, term.type);
    // A value that is not a valid date or boolean converts to null.
    const mayLack = value !== term.value && (isTemporal(term.type) || term.type.type === "boolean");
    return { ...term, value, stored: term.value, nullable: term.nullable || mayLack };
  }

  /** The sort followed by the key, which makes the order total. Undefined if the caller cannot see the key. */
  private keyedOrder(sort: Sort<Path>[]): Sort<Term>[] | undefined {
    const { access, resource } = this;
    const { sortsKeysAsStored, indexesNullsFirst: nilsFirst } = access.dialect;
    if (resource.key.length === 0 || !resource.key.every((field) => access.isUnmasked(resource, field)))
      return undefined;
    // Sort the key exactly as its index does, nulls included.
    const key = resource.key
      .map(this.own)
      .map((term) => ({ ...ascending(sortsKeysAsStored ? term : this.comparable(term)), nilsFirst }));
    return [...this.sorted(sort), ...key];
  }

  private sorted(sort: Sort<Path>[]): Sort<Term>[] {
    return sort.map((each) => ({ ...each, by: this.comparable(this.term(each.by)) }));
  }

  /**
   * A total order. Without a usable key, ties are broken by visible fields only, so the order reveals nothing hidden.
   */
  order(sort: Sort<Path>[], isComplete = false): Sort<Term>[] {
    const { access, resource } = this;
    const keyed = this.keyedOrder(sort);
    const terms = keyed ?? this.sorted(sort);
    if (keyed && hasReliableKey(resource)) return keyed;
    const locator = (keyed || resource.key.length === 0) && access.rowIdField(resource);
    if (locator) return [...terms, ascending(this.own(locator))];
    const seesAll = [...resource.fields.values()].every((field) => access.isUnmasked(resource, field));
    if (isComplete && seesAll && terms.length === 0 && resource.table.isView) return [];
    const seen = [...access.fields(resource).values()];
    return [...terms, ...seen.map((field) => ascending(this.comparable(this.own(field))))];
  }
}
