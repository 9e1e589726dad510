import { type Fields, put, stringifyJson } from "../../../base/json.js";
import type { Row } from "../../../database/database.js";
import { join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import { asChildOf, columnOf, linkOf } from "../rules/conditions.js";
import { bareTable } from "../rules/rule-lens.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import { asStored } from "../schema/values.js";
import type { Reader } from "./fetch.js";
import { fetchSlice, tooManyRows } from "./fetch.js";
import type { Layout, RecordsQuery } from "./query.js";
import { named, orderBy, Selection, type Term } from "./selection.js";

type Value = Pick<Term, "value" | "type">;

/** Whether equal values of a link are spelled alike on both sides, so that rows can be matched by their text. */
const isSpelledAlike = ({ local, remote }: Relation) =>
  local.every(({ column }, index) => {
    const other = remote[index]?.column;
    const isPlain =
      ["integer", "uuid", "text"].includes(column.declaredOver ?? column.type) && column.native !== '"bpchar"';
    return isPlain && !column.isLoose && !other?.isLoose && other?.type === column.type && other.native !== '"bpchar"';
  });

/** A child's linking values as its parent spells them. Only the database knows which spellings are equal. */
function asParentHasThem({ dialect }: Access, relation: Relation, parent: Resource, own: Value[]): Value[] {
  if (isSpelledAlike(relation)) return own;
  const pointed = relation.many ? relation.local : relation.remote;
  const [theirs, mine] = [pointed.map((field) => columnOf("linked", field)), own.map(({ value }) => value)];
  const link = relation.many ? linkOf(dialect, relation, theirs, mine) : linkOf(dialect, relation, mine, theirs);
  return pointed.map((field) => ({
    value: sql`(SELECT ${columnOf("linked", field)} FROM ${bareTable(parent)} AS linked WHERE ${link} LIMIT 1)`,
    type: field.column,
  }));
}

const linkKey = (values: unknown[]) =>
  values.length === 1 && typeof values[0] !== "object" ? String(values[0]) : stringifyJson(values);

/** The fields that a read asks for, and how rows become records. Each relationship costs one more query. */
export class Projection {
  private readonly scalars: { name: string; at: number; decode?: (raw: unknown) => unknown }[];
  /** `links` are where the linking values are in the rows. */
  private readonly nested: (Layout["related"][number] & { links: number[] })[];

  constructor(
    private readonly access: Access,
    private readonly layout: Layout,
    termOf: (field: Field) => Value,
    private readonly columns: Sql[] = [],
  ) {
    const place = (field: Field) => this.select(termOf(field));
    this.scalars = layout.fields.map((field) => ({
      name: field.name,
      at: place(field),
      decode: access.dialect.decoder(field.column),
    }));
    this.nested = layout.related.map(({ relation, query }) => {
      const own = relation.local.map(termOf);
      const links = relation.many ? own : asParentHasThem(access, relation, relation.target, own);
      return { relation, query, links: links.map((link) => this.select(link)) };
    });
  }

  /** Adds a column to the query, and gives its place in the rows. */
  select({ value, type }: Value): number {
    return this.columns.push(this.access.dialect.output(value, type)) - 1;
  }

  get selectList(): Sql {
    return named(this.columns);
  }

  async records(rows: Row[], reader: Reader): Promise<Fields[]> {
    return (await this.assemble(rows, reader)).records;
  }

  /** `sizes` counts the rows in each record as a script gets them: a shared record once for each of its parents. */
  private async assemble(rows: Row[], reader: Reader): Promise<{ records: Fields[]; sizes: number[] }> {
    const records = rows.map((row) => {
      const record: Fields = {};
      for (const { name, at, decode } of this.scalars) {
        const value = row[at];
        if (value !== null) put(record, name, decode ? decode(value) : value);
      }
      return record;
    });
    const sizes = rows.map(() => 1);
    let total = rows.length;
    for (const nested of this.nested) {
      const links = rows.map((row) => nested.links.map((at) => row[at]));
      const groups = await this.load(nested.relation, nested.query, links, reader);
      records.forEach((record, index) => {
        const link = links[index] ?? [];
        const group = link.includes(null) ? undefined : groups.get(linkKey(link));
        put(record, nested.relation.name, nested.relation.many ? (group?.records ?? []) : group?.records[0]);
        sizes[index] = (sizes[index] ?? 0) + (group?.size ?? 0);
        total += group?.size ?? 0;
      });
      if (total > reader.mostRows) throw tooManyRows(reader.mostRows);
    }
    return { records, sizes };
  }

  /** The related records of all parents at once, by their linking values. */
  private async load(relation: Relation, query: RecordsQuery, parents: unknown[][], reader: Reader) {
    const groups = new Map<string, { records: Fields[]; size: number }>();
    const wanted = [
      ...new Map(parents.filter((link) => !link.includes(null)).map((link) => [linkKey(link), link])).values(),
    ];
    if (wanted.length === 0) return groups;
    const { dialect } = this.access;
    const selection = new Selection(this.access, query.resource, query.filter, this.access.rows(query.resource));
    const projection = new Projection(this.access, query.layout, selection.own);
    const order = orderBy(selection.order(query.sort));
    const terms = relation.remote.map(selection.own);
    const spelled = relation.many ? asParentHasThem(this.access, relation, this.layout.resource, terms) : terms;
    const links = spelled.map((term) => projection.select(term));
    // Raw values are compared as they are stored, whatever they are declared to mean.
    const types = (relation.many ? relation.local : relation.remote).map(({ column }) => asStored(column));
    const values = terms.map(({ value, type }, index) => asChildOf(dialect, value, type, types[index] ?? type));
    const isWanted = dialect.among(values, types, wanted);
    const source = sql`${selection.from} WHERE ${isWanted} AND ${selection.where}`;
    let select = sql`SELECT ${projection.selectList} ${source} ${order}`;
    if (query.slice.limit !== undefined || query.slice.offset) {
      const { offset = 0, limit = reader.mostRows + 1 } = query.slice;
      const rank = sql`row_number() OVER (PARTITION BY ${join(values)} ${order})`;
      const kept = join(projection.columns.map((_, index) => raw(`c${index}`)));
      select = sql`SELECT ${kept} FROM (SELECT ${projection.selectList}, ${rank} AS place ${source}) AS ranked
        WHERE place > ${offset} AND place - ${offset} <= ${limit} ORDER BY place`;
    }
    const rows = await fetchSlice(reader, select, {});
    const { records, sizes } = await projection.assemble(rows, reader);
    records.forEach((record, index) => {
      const key = linkKey(links.map((at) => rows[index]?.[at]));
      const group = groups.get(key) ?? { records: [], size: 0 };
      groups.set(key, group);
      group.records.push(record);
      group.size += sizes[index] ?? 0;
    });
    return groups;
  }
}
