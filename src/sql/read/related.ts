// Loads the related records of many parent rows in one query.

import { stringifyJson } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import type { Row } from "../../database/database.js";
import { EMPTY, join, raw, type Sql, sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import { asChildOf, columnOf, linkOf } from "../rules/conditions.js";
import { unfilteredTable } from "../rules/rule-view.js";
import type { Relation, Resource } from "../schema/model.js";
import { asStored, decoderOf } from "../schema/values.js";
import { measure } from "./aggregates.js";
import { fetchSlice, type Reader } from "./fetch.js";
import type { AggregateQuery, RecordsQuery, Slice } from "./query.js";
import { named, orderBy, Selection, type Term } from "./selection.js";

export type TypedValue = Pick<Term, "value" | "type">;

/** The related records or aggregates of each parent, keyed by its linking values. `size` counts their rows. */
export interface LoadedRelation {
  groups: Map<string, { value: unknown; size: number }>;
  /** The value for a parent with no related record. */
  otherwise(): unknown;
}

/** Whether equal linking values have the same text on both sides, so that rows can be matched by that text. */
const hasSameTextOnBothSides = ({ local, remote }: Relation) =>
  local.every(({ column }, index) => {
    const other = remote[index]?.column;
    const isPlain = ["integer", "uuid", "text"].includes(column.storedType ?? column.type) && !column.isPadded;
    return (
      isPlain && !column.hasLooseEquality && !other?.hasLooseEquality && other?.type === column.type && !other.isPadded
    );
  });

/** Selects the parent's form of a child's linking values. Only the database knows which different texts are equal. */
export function parentLinkValues(
  { dialect }: CallerAccess,
  relation: Relation,
  parent: Resource,
  own: TypedValue[],
): TypedValue[] {
  if (hasSameTextOnBothSides(relation)) return own;
  const pointed = relation.many ? relation.local : relation.remote;
  const [theirs, mine] = [pointed.map((field) => columnOf("linked", field)), own.map(({ value }) => value)];
  const link = relation.many ? linkOf(dialect, relation, theirs, mine) : linkOf(dialect, relation, mine, theirs);
  return pointed.map((field) => ({
    value: sql`(SELECT ${columnOf("linked", field)} FROM ${unfilteredTable(parent)} AS linked WHERE ${link} LIMIT 1)`,
    type: field.column,
  }));
}

export const linkKey = (values: unknown[]): string =>
  values.length === 1 && typeof values[0] !== "object" ? String(values[0]) : stringifyJson(values);

const columnsUpTo = (count: number) => Array.from({ length: count }, (_, index) => raw(`c${index}`));

/** The related rows of all parents, in one query. */
export class RelatedLoader {
  readonly selection: Selection;
  /** Each row's linking values. */
  readonly links: TypedValue[];
  private readonly wanted: unknown[][];

  constructor(
    private readonly access: CallerAccess,
    parent: Resource,
    readonly relation: Relation,
    private readonly query: RecordsQuery | AggregateQuery,
    parents: unknown[][],
  ) {
    this.wanted = [
      ...new Map(parents.filter((link) => !link.includes(null)).map((link) => [linkKey(link), link])).values(),
    ];
    this.selection = new Selection(access, query.resource, query.filter, access.rows(query.resource));
    const terms = relation.remote.map(this.selection.own);
    this.links = relation.many ? parentLinkValues(access, relation, parent, terms) : terms;
  }

  /** `limit` and `offset` apply to each parent's rows. */
  rows(columns: Sql[], { limit, offset = 0 }: Slice, isOrdered = true): Sql {
    const { selection, relation } = this;
    const { dialect } = this.access;
    const order = orderBy(dialect, selection.order(this.query.sort));
    // Raw values are compared in their stored type, and not in the declared one.
    const types = (relation.many ? relation.local : relation.remote).map(({ column }) => asStored(column));
    const values = relation.remote
      .map(selection.toTest)
      .map(({ value, type }, index) => asChildOf(dialect, value, type, types[index] ?? type));
    const source = sql`${selection.from} WHERE ${dialect.among(values, types, this.wanted)} AND ${selection.where}`;
    if (limit === undefined && !offset) return sql`SELECT ${named(columns)} ${source} ${isOrdered ? order : EMPTY}`;
    const rank = sql`row_number() OVER (PARTITION BY ${join(values)} ${order})`;
    return sql`SELECT ${join(columnsUpTo(columns.length))} FROM (SELECT ${named(columns)}, ${rank} AS place ${source}) AS ranked
      WHERE place > ${offset} AND place - ${offset} <= ${limit ?? Number.MAX_SAFE_INTEGER} ORDER BY place`;
  }

  async fetch(select: Sql, reader: Reader): Promise<Row[]> {
    return this.wanted.length ? fetchSlice(reader, select, {}) : [];
  }

  async aggregates({ aggregate: { kind, of }, slice }: AggregateQuery, reader: Reader): Promise<LoadedRelation> {
    const { dialect } = this.access;
    const term = of && this.selection.term(of);
    const links = this.links.map(({ value, type }) => dialect.output(value, type));
    const groups: LoadedRelation["groups"] = new Map();
    if (term && (kind === "list" || kind === "first")) {
      const kept = kind === "first" ? { ...slice, limit: Math.min(1, slice.limit ?? 1) } : slice;
      const decode = decoderOf(dialect, term.type);
      for (const [value, ...link] of await this.fetch(
        this.rows([dialect.output(term.value, term.type), ...links], kept),
        reader,
      )) {
        const group = memo(groups, linkKey(link), () => ({
          value: kind === "list" ? [] : (decode(value) ?? undefined),
          size: 0,
        }));
        if (kind === "list" && Array.isArray(group.value)) group.size = group.value.push(decode(value));
      }
      return { groups, otherwise: () => (kind === "list" ? [] : undefined) };
    }
    const rows = this.rows([term?.value ?? sql`1`, ...links], slice, false);
    const result = measure(dialect, kind, term && { ...term, value: raw("c0") });
    const by = join(columnsUpTo(links.length + 1).slice(1));
    const decode = decoderOf(dialect, result.type);
    const grouped = sql`SELECT ${dialect.output(result.value, result.type)} AS figure, ${by} FROM (${rows}) AS kept GROUP BY ${by}`;
    for (const [value, ...link] of await this.fetch(grouped, reader))
      groups.set(linkKey(link), { value: kind === "exists" || (decode(value) ?? undefined), size: 0 });
    const ofNone = kind.startsWith("count") ? 0 : undefined;
    return { groups, otherwise: () => (kind === "exists" ? false : ofNone) };
  }
}
