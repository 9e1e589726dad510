import { CallError, fieldError } from "../../../base/errors.js";
import { asList, type Fields, isRecord, put, show } from "../../../base/json.js";
import { offer, quote } from "../../../base/suggest.js";
import type { Row } from "../../../database/database.js";
import { EMPTY, join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Access } from "../rules/access.js";
import type { Relation, Resource } from "../schema/model.js";
import { unknownField } from "./filter.js";
import { named, orderBy, Selection, type SortTerm, type Term } from "./selection.js";

/** Runs the queries of one read. */
export interface Reader {
  query(statement: Sql): Promise<Row[]>;
  readonly mostRows: number;
}

export interface Window {
  limit?: number;
  offset?: number;
}

const NESTED_KEYS = ["fields", "filter", "sort", "limit", "offset"];
const MOST_RELATIONSHIPS = 100;

export function wholeNumber(value: unknown, key: string, least = 0): number | undefined {
  if (value === undefined || (Number.isSafeInteger(value) && Number(value) >= least))
    return value as number | undefined;
  throw fieldError("invalid_input", `${quote(key)} must be a whole number, ${least} or more, got ${show(value)}.`, key);
}

export const windowOf = (input: Fields): Window => ({
  limit: wholeNumber(input.limit, "limit"),
  offset: wholeNumber(input.offset, "offset"),
});

export function limitClause({ limit, offset }: Window): Sql {
  if (limit === undefined && !offset) return EMPTY;
  return sql`LIMIT ${limit ?? Number.MAX_SAFE_INTEGER} OFFSET ${offset ?? 0}`;
}

export function tooManyRows(most: number): CallError {
  const advice = "Add a filter or a limit, use operation or group_by, or walk the rows with each().";
  return new CallError("too_many_rows", `The read has more than ${most} rows, related ones included. ${advice}`);
}

/** Fetches a window of rows, or fails: never a silent part. */
export async function fetchWindow(
  reader: Reader,
  select: Sql,
  { limit = Infinity, offset }: Window,
  spare = 0,
): Promise<Row[]> {
  const most = reader.mostRows + spare;
  const rows = await reader.query(sql`${select} ${limitClause({ limit: Math.min(limit, most + 1), offset })}`);
  if (rows.length > most) throw tooManyRows(reader.mostRows);
  return rows;
}

/** `fields` in any of its forms, as pairs of a name and what is asked of it. */
function entriesOf(fields: unknown): [name: string, nested: unknown][] {
  if (typeof fields === "string") {
    return fields.split(",").map((path) => {
      const [name = "", ...rest] = path.trim().split(".");
      return [name, rest.length ? [rest.join(".")] : true];
    });
  }
  if (Array.isArray(fields)) return fields.flatMap(entriesOf);
  if (!isRecord(fields))
    throw fieldError("invalid_input", `\`fields\` lists names, such as { "name" }, got ${show(fields)}.`, "fields");
  // `{ "title", project = { "name" } }` arrives with "1" as a key.
  return Object.entries(fields).flatMap(([key, value]) => (/^\d+$/.test(key) ? entriesOf(value) : [[key, value]]));
}

function nestedOptions(access: Access, relation: Relation, requests: unknown[]): Fields {
  const isOptions = (request: unknown): request is Fields =>
    isRecord(request) && NESTED_KEYS.some((key) => key in request);
  const options: Fields = Object.assign({}, ...requests.filter(isOptions));
  const stray = Object.keys(options).find((key) => !NESTED_KEYS.includes(key));
  if (stray !== undefined) {
    const message =
      /^\d+$/.test(stray) || access.relations(relation.target).has(stray)
        ? `Beside filter, sort or limit, the names under ${quote(relation.name)} go in fields = { ... }.`
        : `Unknown key ${quote(stray)} under ${quote(relation.name)}.${offer(stray, NESTED_KEYS, "Keys")}`;
    throw fieldError("unknown_field", message, stray);
  }
  const fields = requests.map((request) => (isOptions(request) ? request.fields : request));
  return {
    ...options,
    fields: fields.map((each) => (each === undefined || each === true || asList(each)?.length === 0 ? "*" : each)),
  };
}

interface Nested {
  relation: Relation;
  /** Where the parent's linking values are in its rows. */
  links: number[];
  selection: Selection;
  projection: Projection;
  order: SortTerm[];
  window: Window;
}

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
  private readonly columns: Sql[] = [];
  private readonly scalars: { name: string; at: number; decode?: (raw: unknown) => unknown }[] = [];
  private readonly nested: Nested[] = [];

  constructor(
    private readonly selection: Selection,
    fields: unknown,
    tally = { relationships: 0 },
  ) {
    const { access, resource } = selection;
    const names = new Set<string>();
    const related = new Map<Relation, unknown[]>();
    const entries = fields === undefined ? [] : entriesOf(fields);
    for (const [name, request] of entries.length ? entries : entriesOf("*")) {
      const relation = access.relations(resource).get(name);
      if (relation) related.set(relation, [...(related.get(relation) ?? []), request]);
      else if (name === "*") for (const each of defaultFields(access, resource)) names.add(each);
      else if (!access.fields(resource).has(name)) throw unknownField(access, resource, name, "`fields`");
      else if (request === true) names.add(name);
      else
        throw fieldError("invalid_input", `${quote(name)} is a field, not a relationship: list it as "${name}".`, name);
    }
    for (const name of names) {
      const term = selection.term(name, "fields");
      this.scalars.push({ name, at: this.select(term), decode: access.dialect.decoder(term.type) });
    }
    for (const [relation, requests] of related) {
      if (++tally.relationships > MOST_RELATIONSHIPS) {
        throw new CallError("too_large", `\`fields\` names at most ${MOST_RELATIONSHIPS} relationships.`);
      }
      const options = nestedOptions(access, relation, requests);
      const inner = new Selection(access, relation.target, options.filter);
      this.nested.push({
        relation,
        links: relation.local.map((field) => this.select(selection.term(field.name, "fields"))),
        selection: inner,
        projection: new Projection(inner, options.fields, tally),
        order: inner.order(options.sort),
        window: windowOf(options),
      });
    }
  }

  /** Adds a column to the query, and gives its place in the rows. */
  select(term: Term): number {
    return this.columns.push(this.selection.access.dialect.output(term.value, term.type)) - 1;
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
      const groups = await nested.projection.load(nested, links, reader);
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
  private async load({ relation, order, window }: Nested, parents: unknown[][], reader: Reader) {
    const groups = new Map<string, { records: Fields[]; size: number }>();
    const linkKey = linkKeyOf(relation);
    const wanted = [
      ...new Map(parents.filter((link) => !link.includes(null)).map((link) => [linkKey(link), link])).values(),
    ];
    if (wanted.length === 0) return groups;
    const { selection } = this;
    const terms = relation.remote.map((field) => selection.term(field.name, "fields"));
    const links = terms.map((term) => this.select(term));
    const { dialect } = selection.access;
    const types = parentKeyOf(relation).map((type, index) => (type.caseless ? type : (terms[index]?.type ?? type)));
    const values = terms.map((term, index) => dialect.collated(term.value, types[index] ?? term.type));
    const isWanted = dialect.among(values, types, wanted);
    const source = sql`${selection.from} WHERE ${isWanted} AND ${selection.where}`;
    let select = sql`SELECT ${this.selectList} ${source} ${orderBy(order)}`;
    if (window.limit !== undefined || window.offset) {
      const { offset = 0, limit = reader.mostRows + 1 } = window;
      const rank = sql`row_number() OVER (PARTITION BY ${join(values)} ${orderBy(order)})`;
      const kept = join(this.columns.map((_, index) => raw(`c${index}`)));
      select = sql`SELECT ${kept} FROM (SELECT ${this.selectList}, ${rank} AS place ${source}) AS ranked
        WHERE place > ${offset} AND place - ${offset} <= ${limit} ORDER BY place`;
    }
    const rows = await fetchWindow(reader, select, {});
    const { records, sizes } = await this.assemble(rows, reader);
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

export const defaultFields = (access: Access, resource: Resource): string[] =>
  [...access.fields(resource).values()].filter((field) => field.column.type !== "blob").map((field) => field.name);
