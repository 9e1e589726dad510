import { withColumns } from "../../base/columns.js";
import { type Fields, setOwn } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import type { Row } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import type { CallerAccess } from "../rules/access.js";
import type { Field } from "../schema/model.js";
import type { Reader } from "./fetch.js";
import { tooManyRows } from "./fetch.js";
import type { RecordLayout, RecordsQuery } from "./query.js";
import type { LoadedRelation, TypedValue } from "./related.js";
import { linkKey, parentLinkValues, RelatedLoader } from "./related.js";
import { named } from "./selection.js";

/** The columns that a read selects, and how its rows become records. Each relationship costs one more query. */
export class Projection {
  private readonly scalars: { name: string; at: number; decode?: (raw: unknown) => unknown }[];
  /** `links` are the column indexes of the linking values. */
  private readonly nested: (RecordLayout["related"][number] & { links: number[] })[];

  constructor(
    private readonly access: CallerAccess,
    private readonly layout: RecordLayout,
    termOf: (field: Field) => TypedValue,
    private readonly columns: Sql[] = [],
  ) {
    const indexOf = (field: Field) => this.select(termOf(field));
    this.scalars = layout.fields.map((field) => ({
      name: field.name,
      at: indexOf(field),
      decode: access.dialect.decoder(field.column),
    }));
    this.nested = layout.related.map(({ relation, query }) => {
      const own = relation.local.map(termOf);
      const links = relation.many ? own : parentLinkValues(access, relation, relation.target, own);
      return { relation, query, links: links.map((link) => this.select(link)) };
    });
  }

  /** Adds a column to the query, and returns its index. */
  select({ value, type }: TypedValue): number {
    return this.columns.push(this.access.dialect.output(value, type)) - 1;
  }

  get selectList(): Sql {
    return named(this.columns);
  }

  async records(rows: Row[], reader: Reader): Promise<Fields[]> {
    const names = [...this.scalars, ...this.nested.map(({ relation }) => relation)].map(({ name }) => name);
    return withColumns((await this.assemble(rows, reader)).records, names);
  }

  /** `sizes` counts the rows in each record for the row limit. A shared record counts once for each parent. */
  private async assemble(rows: Row[], reader: Reader): Promise<{ records: Fields[]; sizes: number[] }> {
    const records = rows.map((row) => {
      const record: Fields = {};
      for (const { name, at, decode } of this.scalars) {
        const value = row[at];
        if (value !== null) setOwn(record, name, decode ? decode(value) : value);
      }
      return record;
    });
    const sizes = rows.map(() => 1);
    let total = rows.length;
    for (const nested of this.nested) {
      const links = rows.map((row) => nested.links.map((at) => row[at]));
      const { relation, query } = nested;
      const related = new RelatedLoader(this.access, this.layout.resource, relation, query, links);
      const { groups, otherwise } = await (query.gives === "aggregate"
        ? related.aggregates(query, reader)
        : this.load(related, query, reader));
      records.forEach((record, index) => {
        const link = links[index] ?? [];
        const group = link.includes(null) ? undefined : groups.get(linkKey(link));
        setOwn(record, relation.name, group ? group.value : otherwise());
        sizes[index] = (sizes[index] ?? 0) + (group?.size ?? 0);
        total += group?.size ?? 0;
      });
      if (total > reader.maxRows) throw tooManyRows(reader.maxRows);
    }
    return { records, sizes };
  }

  private async load(related: RelatedLoader, query: RecordsQuery, reader: Reader): Promise<LoadedRelation> {
    const { many } = related.relation;
    const projection = new Projection(this.access, query.layout, related.selection.own);
    const links = related.links.map((term) => projection.select(term));
    const rows = await related.fetch(related.rows(projection.columns, query.slice), reader);
    const { records, sizes } = await projection.assemble(rows, reader);
    const groups: LoadedRelation["groups"] = new Map();
    records.forEach((record, index) => {
      const key = linkKey(links.map((at) => rows[index]?.[at]));
      const group = memo(groups, key, () => ({ value: many ? [] : record, size: 0 }));
      if (Array.isArray(group.value)) group.value.push(record);
      group.size += sizes[index] ?? 0;
    });
    return { groups, otherwise: () => (many ? [] : undefined) };
  }
}
