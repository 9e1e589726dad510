import { memo } from "../../../base/memo.js";
import { EMPTY, identifier, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { columnOf, conditionOf, linkOf } from "../rules/conditions.js";
import type { Filter } from "../rules/filter.js";
import type { Field, Resource } from "../schema/model.js";
import type { ValueType } from "../schema/tables.js";
import type { Path, Sort } from "./query.js";

/** Something that a query can select, sort or group by. */
export interface Term {
  value: Sql;
  type: ValueType;
  nullable: boolean;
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

/** The rows of one resource that pass a filter, with the to-one records that its terms reach into. */
export class Selection {
  readonly where: Sql;
  private readonly joins: Sql[] = [];
  private readonly aliases = new Map<string, string>();

  constructor(
    readonly access: Access,
    readonly resource: Resource,
    filter: Filter,
    private readonly rows: Sql = access.rows(resource),
  ) {
    this.where = conditionOf(access, filter, ALIAS);
  }

  /** To be read after every term has been asked for. */
  get from(): Sql {
    return sql`FROM ${this.rows} AS ${identifier(ALIAS)} ${join(this.joins, " ")}`;
  }

  own = (field: Field): Term => this.term({ hops: [], field });

  term({ hops, field }: Path): Term {
    const { access, resource } = this;
    let alias = ALIAS;
    for (const relation of hops) {
      const from = alias;
      alias = memo(this.aliases, `${from}.${relation.name}`, () => {
        const joined = `j${this.joins.length}`;
        const rows = access.rows(relation.target);
        this.joins.push(sql`LEFT JOIN ${rows} AS ${identifier(joined)} ON ${linkOf(relation, from, joined)}`);
        return joined;
      });
    }
    const nullable =
      field.column.nullable || hops.length > 0 || !!resource.table.hasNullKeys || !access.isUnmasked(resource, field);
    return { value: columnOf(alias, field), type: field.column, nullable };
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
  order(sort: Sort<Path>[], isWhole = false): Sort<Term>[] {
    const { access, resource } = this;
    const terms = sort.map((each) => ({ ...each, by: this.comparable(this.term(each.by)) }));
    const locator = access.locator(resource);
    if (locator) return [...terms, ascending(this.own(locator))];
    if (this.hasTotalOrder) return [...terms, ...resource.key.map((field) => ascending(this.own(field)))];
    const seesAll = [...resource.fields.values()].every((field) => access.isUnmasked(resource, field));
    if (isWhole && seesAll && terms.length === 0 && resource.table.isView) return [];
    const seen = [...access.fields(resource).values()];
    return [...terms, ...seen.map((field) => ascending(this.comparable(this.own(field))))];
  }
}
