import { memo } from "../../../base/memo.js";
import { EMPTY, identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { conditionOf, linkOf, rowsToTest, type Subject } from "../rules/conditions.js";
import type { Filter } from "../rules/filter.js";
import type { Field, Resource } from "../schema/model.js";
import { isKeySure, isUniqueIn } from "../schema/model.js";
import type { ValueType } from "../schema/tables.js";
import { isTemporal } from "../schema/values.js";
import type { Path, Sort } from "./query.js";

/** Something that a query can select, sort or group by. */
export interface Term {
  value: Sql;
  type: ValueType;
  nullable: boolean;
  /** The value as it is stored, where `value` is another form of it. */
  stored?: Sql;
}

const ALIAS = "t";

export const ascending = (by: Term): Sort<Term> => ({ by, descending: false, nilsFirst: false });

export function orderBy(terms: Sort<Term>[]): Sql {
  const clause = ({ by, descending, nilsFirst }: Sort<Term>) => {
    // Saying where nils go can cost an index, so it is said only where there may be any.
    const nils = by.nullable ? raw(nilsFirst ? " NULLS FIRST" : " NULLS LAST") : EMPTY;
    return sql`${by.value}${raw(descending ? " DESC" : "")}${nils}`;
  };
  return terms.length ? sql`ORDER BY ${join(terms.map(clause))}` : EMPTY;
}

export const named = (values: Sql[]): Sql =>
  values.length ? join(values.map((value, index) => sql`${value} AS ${raw(`c${index}`)}`)) : sql`1 AS c0`;

function namesKey(filter: Filter, resource: Resource): boolean {
  if (filter.is === "all") return filter.of.some((each) => namesKey(each, resource));
  return filter.is === "among" && isUniqueIn(resource, [filter.field]);
}

/** The rows of one resource that pass a filter, with the to-one records that its terms reach into. */
export class Selection {
  readonly where: Sql;
  private readonly subject: Subject;
  /** Those that a key, a join or a cursor tests, beside the filter's. */
  private readonly tested: Field[] = [];
  private readonly joins: Sql[] = [];
  private readonly aliases = new Map<string, string>();

  constructor(
    readonly access: Access,
    readonly resource: Resource,
    private readonly filter: Filter,
    private readonly rows: Sql = access.rows(resource, { isSearch: !namesKey(filter, resource) }),
  ) {
    this.subject = { resource, alias: ALIAS, isSearch: !namesKey(filter, resource) };
    this.where = conditionOf(access, filter, this.subject);
  }

  /** To be read after every term has been asked for. */
  get from(): Sql {
    const rows = rowsToTest(this.access, this.rows, this.filter, this.subject, this.tested);
    return sql`FROM ${rows} AS ${identifier(ALIAS)} ${join(this.joins, " ")}`;
  }

  own = (field: Field): Term => this.term({ hops: [], field });

  /** A field that a condition of the statement's own making is about. */
  toTest = (field: Field): Term => {
    this.tested.push(field);
    return this.own(field);
  };

  /** The order of a list that is paged, whose cursors are conditions on it. */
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
        this.joins.push(sql`LEFT JOIN ${access.rows(relation.target)} AS ${identifier(joined)} ON ${link}`);
        return joined;
      });
    }
    const isLooseKey = !!resource.table.keyMayBeNull && resource.table.key.includes(field.column.name);
    const nullable = field.column.nullable || hops.length > 0 || isLooseKey || !access.isUnmasked(resource, field);
    return { value: access.column(alias, field), type: field.column, nullable };
  }

  comparable(term: Term): Term {
    const value = this.access.dialect.comparable(term.value, term.type);
    // A value that is no date has no instant.
    const mayLack = value !== term.value && (isTemporal(term.type) || term.type.type === "boolean");
    return { ...term, value, stored: term.value, nullable: term.nullable || mayLack };
  }

  /** The sort and then the key, by which a cursor can say where it stands. Undefined without a key in view. */
  private keyedOrder(sort: Sort<Path>[]): Sort<Term>[] | undefined {
    const { access, resource } = this;
    const { isLooselyTyped, nilsFirst } = access.dialect;
    if (resource.key.length === 0 || !resource.key.every((field) => access.isUnmasked(resource, field)))
      return undefined;
    // In the form, and with the nulls where, the key's index has them.
    const key = resource.key
      .map(this.own)
      .map((term) => ({ ...ascending(isLooselyTyped ? term : this.comparable(term)), nilsFirst }));
    return [...this.sorted(sort), ...key];
  }

  private sorted(sort: Sort<Path>[]): Sort<Term>[] {
    return sort.map((each) => ({ ...each, by: this.comparable(this.term(each.by)) }));
  }

  /** A total order. Where no key gives one, ties are broken by what the caller sees, never by what they don't. */
  order(sort: Sort<Path>[], isWhole = false): Sort<Term>[] {
    const { access, resource } = this;
    const keyed = this.keyedOrder(sort);
    const terms = keyed ?? this.sorted(sort);
    if (keyed && isKeySure(resource)) return keyed;
    const locator = (keyed || resource.key.length === 0) && access.locator(resource);
    if (locator) return [...terms, ascending(this.own(locator))];
    const seesAll = [...resource.fields.values()].every((field) => access.isUnmasked(resource, field));
    if (isWhole && seesAll && terms.length === 0 && resource.table.isView) return [];
    const seen = [...access.fields(resource).values()];
    return [...terms, ...seen.map((field) => ascending(this.comparable(this.own(field))))];
  }
}
