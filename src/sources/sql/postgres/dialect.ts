import { narrow, parseJson, stringifyJson } from "../../../base/json.js";
import { formatInstant, type Moment } from "../../../base/time.js";
import { join, raw, type Sql, sql } from "../../../database/sql.js";
import type { Dialect, ValueType } from "../schema/tables.js";
import { decimalOf, decodeMoment, isTemporal } from "../schema/values.js";
import { introspectPostgres } from "./introspect.js";

const PERIODS = { day: "YYYY-MM-DD", week: "YYYY-MM-DD", month: "YYYY-MM", year: "YYYY" };
const PLAIN_TEXT = /^"(text|varchar|bpchar|name)"$/;
const ICU = sql`SELECT 1 AS found FROM pg_collation WHERE collname = 'und-x-icu' AND getdatabaseencoding() = 'UTF8'`;

const textArray = (items: unknown[]): string =>
  `{${items.map((item) => (item === null ? "NULL" : Array.isArray(item) ? textArray(item) : `"${String(item).replace(/["\\]/g, "\\$&")}"`))}}`;

/** Reads PostgreSQL's text form of an array, such as `{{1,NULL},{"a b",c}}`. */
function parseArray(text: string, decode: (item: string) => unknown): unknown {
  const open: unknown[][] = [[]];
  for (const [token] of text.slice(text.indexOf("{")).matchAll(/[{}]|"(?:[^"\\]|\\.)*"|[^,{}]+/gs)) {
    if (token === "{") open.push([]);
    else if (token === "}") open.at(-2)?.push(open.pop());
    else if (token === "NULL" || token === "null") open.at(-1)?.push(null);
    else open.at(-1)?.push(decode(token.startsWith('"') ? token.slice(1, -1).replace(/\\(.)/gs, "$1") : token));
  }
  return open[0]?.[0];
}

function decoder(type: ValueType): ((text: unknown) => unknown) | undefined {
  if (isTemporal(type)) return (text) => decodeMoment(String(text), type);
  switch (type.type) {
    case "integer":
      return (text) => (String(text).length < 16 ? Number(text) : narrow(BigInt(String(text))));
    case "float":
      return Number;
    case "decimal":
      return (text) => decimalOf(String(text));
    case "boolean":
      return (text) => String(text).startsWith("t");
    case "blob":
      return (text) => Buffer.from(String(text).slice(2), "hex");
    case "json":
      return (text) => parseJson(String(text));
    case "array":
      return (text) => parseArray(String(text), (type.element && decoder(type.element)) ?? String);
    default:
      return undefined;
  }
}

function encode(value: unknown, type: ValueType): string {
  if (isTemporal(type)) return formatInstant(value as Moment);
  if (type.type === "blob") return `\\x${(value as Buffer).toString("hex")}`;
  if (type.type === "json") return stringifyJson(value);
  const { element } = type;
  if (!element) return String(value);
  const encodeAll = (items: unknown[]): unknown[] =>
    items.map((item) => (item === null ? null : Array.isArray(item) ? encodeAll(item) : encode(item, element)));
  return textArray(encodeAll(value as unknown[]));
}

/** The type in which to compare a column whose own has no order, or not the one that scripts expect. */
function standIn({ type, native = '"text"', element }: ValueType): string | undefined {
  const ofElement = element && standIn(element);
  if (ofElement) return `${ofElement}[]`;
  if (type === "json") return "jsonb";
  return type === "text" && !PLAIN_TEXT.test(native) ? "text" : undefined;
}

/** The type that values are cast to for a comparison: wide enough for any of them, and still served by an index. */
function castType(valueType: ValueType, texts: unknown[]): Sql {
  const { type, native = "text", caseless } = valueType;
  if (type === "integer") return raw(texts.every((text) => /^-?\d{1,18}$/.test(String(text))) ? "int8" : "numeric");
  if (type === "date") return raw("timestamp");
  return raw(caseless ? native : (standIn(valueType) ?? native));
}

function comparable(value: Sql, type: ValueType): Sql {
  const other = standIn(type);
  return other ? sql`${value}::${raw(other)}` : value;
}

/** Text, in a form that no session setting or driver changes. */
function output(value: Sql, type: ValueType): Sql {
  if (isTemporal(type)) return sql`(to_json(${value}) #>> '{}')`;
  if (type.element && isTemporal(type.element)) return sql`translate(to_json(${value})::text, '[]', '{}')`;
  return type.type === "blob" ? sql`(chr(92) || 'x' || encode(${value}, 'hex'))` : sql`(${value})::text`;
}

function listOf(types: ValueType[], rows: unknown[][]): Sql {
  const lists = types.map((_, index) => sql`${textArray(rows.map((row) => row[index]))}::text[]`);
  const names = types.map((_, index) => `k${index}`);
  const parts = types.map(({ native = "text" }, index) => `, k${index}::${native} AS k${index}`);
  if (types.length === 0) return sql`(SELECT generate_series(1, ${rows.length}::int) AS place)`;
  return sql`(SELECT place${raw(parts.join(""))} FROM unnest(${join(lists)}) WITH ORDINALITY AS k(${raw(names.join())}, place))`;
}

export function postgresDialect(): Dialect {
  let unicode = raw("");
  const fold = (text: Sql) => sql`upper(lower(${text}::text${unicode}))`;
  return {
    mostValues: 1_000_000,
    prefersIn: false,
    listOf,
    testsInReturning: true,
    relocate: ({ identity }, rows) =>
      identity[0]?.name === "ctid"
        ? sql`SELECT currtid2(k1::regclass::text, k0)::text AS c0, k1::text AS c1 FROM ${listOf(identity, rows)} AS moved ORDER BY place`
        : undefined,
    overrideGenerated: raw("OVERRIDING SYSTEM VALUE"),
    output,
    decoder,
    encode,
    comparable,
    exact: comparable,
    collated: (value, type) => (type.caseless ? sql`${value}::${castType(type, [])}` : value),
    // Not by way of text, since the server would repeat that cast of a date for every row.
    bind: (text, type) => sql`${String(text)}::${castType(type, [text])}`,
    withinDates: (_value, test) => test,

    async introspect(database) {
      // The database's own locale may know the case of ASCII letters only.
      if ((await database.query(ICU)).length) unicode = raw(' COLLATE "und-x-icu"');
      return introspectPostgres(database);
    },

    among(values, types, rows) {
      const columns = types.map((_, index) => rows.map((row) => row[index]));
      const casts = types.map((type, index) => castType(type, columns[index] ?? []));
      if (types.length === 1 && !types[0]?.element)
        return sql`${values[0]} = ANY(${textArray(columns[0] ?? [])}::${casts[0]}[])`;
      const lists = columns.map((column) => sql`${textArray(column)}::text[]`);
      const names = types.map((_, index) => raw(`k${index}`));
      const parts = names.map((name, index) => sql`${name}::${casts[index]}`);
      return sql`(${join(values)}) IN (SELECT ${join(parts)} FROM unnest(${join(lists)}) AS k(${join(names)}))`;
    },

    matchText(operator, value, text) {
      if (operator === "icontains") return sql`strpos(${fold(value)}, ${fold(sql`${text}`)}) > 0`;
      if (operator === "contains") return sql`strpos(${value}::text, ${text}::text) > 0`;
      if (operator === "starts_with") return sql`starts_with(${value}::text, ${text}::text)`;
      return sql`right(${value}::text, length(${text}::text)) = ${text}::text`;
    },

    period(value, type, period) {
      const utc = type.native === '"timestamptz"' ? sql`${value} AT TIME ZONE 'UTC'` : sql`${value}::timestamp`;
      return sql`to_char(date_trunc('${raw(period)}', ${utc}), '${raw(PERIODS[period])}')`;
    },

    aggregate(kind, value, type) {
      if (type.type === "boolean") return sql`${raw(kind === "min" ? "bool_and" : "bool_or")}(${value})`;
      if (type.type === "uuid") return sql`${raw(kind)}(${value}::text)::uuid`;
      // The sum of `real` values is only as exact as one of them.
      const widened =
        type.native === '"float4"' && kind === "sum" ? sql`${value}::text::float8` : comparable(value, type);
      return sql`${raw(kind)}(${widened})`;
    },

    collect: (value, type, order) => sql`json_agg(${output(value, type)} ${order})::text`,
  };
}
