import { type Fields, put } from "../../../base/json.js";
import type { Row } from "../../../database/database.js";
import { join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import type { Field, Relation } from "../schema/model.js";
import type { Reader } from "./fetch.js";
import { fetchSlice, tooManyRows } from "./fetch.js";
import type { Layout, RecordsQuery } from "./query.js";
import { named, orderBy, Selection, type Term } from "./selection.js";

const parentKeyOf = ({ many, local, remote }: Relation) => (many ? local : remote).map((field) => field.column);

/** Gives one text for all the spellings of a link that the database holds equal. */
function linkKeyOf(relation: Relation): (values: unknown[]) => string {
  const types = parentKeyOf(relation);
  const spell = (value: unknown, index: number) => {
    if (value instanceof Uint8Array) return Buffer.from(value).toString("hex");
    const [text, type] = [String(value), types[index]];
    // `citext` folds every letter, and SQLite only those of ASCII.
    if (type?.caseless) return text.replace(type.native ? /.+/gs : /[A-Z]+/g, (letters) => letters.toLowerCase());
    return relation.local[index]?.column.type === "decimal" || relation.remote[index]?.column.type === "decimal"
      ? text.replace(/\.0*$|(\.\d*[1-9])0+$/, "$1")
      : text;
  };
  return (values) => JSON.stringify(values.map(spell));
}

/** The fields that a read asks for, and how rows become records. Each relationship costs one more query. */
export class Projection {
  private readonly scalars: { name: string; at: number; decode?: (raw: unknown) => unknown }[];
  /** `links` are where the linking values are in the rows. */
  private readonly nested: (Layout["related"][number] & { links: number[] })[];

  constructor(
    private readonly access: Access,
    { fields, related }: Layout,
    termOf: (field: Field) => Pick<Term, "value" | "type">,
    private readonly columns: Sql[] = [],
  ) {
    const place = (field: Field) => this.select(termOf(field));
    this.scalars = fields.map((field) => ({
      name: field.name,
      at: place(field),
      decode: access.dialect.decoder(field.column),
    }));
    this.nested = related.map((each) => ({ ...each, links: each.relation.local.map(place) }));
  }

  /** Adds a column to the query, and gives its place in the rows. */
  select({ value, type }: Pick<Term, "value" | "type">): number {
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
      const linkKey = linkKeyOf(nested.relation);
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
    const linkKey = linkKeyOf(relation);
    const wanted = [
      ...new Map(parents.filter((link) => !link.includes(null)).map((link) => [linkKey(link), link])).values(),
    ];
    if (wanted.length === 0) return groups;
    const { dialect } = this.access;
    const selection = new Selection(this.access, query.resource, query.filter);
    const projection = new Projection(this.access, query.layout, selection.own);
    const order = orderBy(selection.order(query.sort));
    const terms = relation.remote.map(selection.own);
    const links = terms.map((term) => projection.select(term));
    const types = parentKeyOf(relation).map((type, index) => (type.caseless ? type : (terms[index]?.type ?? type)));
    const values = terms.map((term, index) => dialect.collated(term.value, types[index] ?? term.type));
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
