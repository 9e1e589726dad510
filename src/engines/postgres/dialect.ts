// How reads, filters and writes are written in PostgreSQL's SQL.

import { fitsInt64 } from "../../base/json.js";
import { declaredUnit } from "../../base/stored-time.js";
import { join, raw, type Sql, sql } from "../../database/sql.js";
import type { Dialect } from "../../sql/schema/dialect.js";
import type { ValueType } from "../../sql/schema/tables.js";
import { isTemporal } from "../../sql/schema/values.js";
import type { Catalog } from "./catalog.js";
import { asJsonb, declaredBoolean, declaredInstant, literal } from "./declared-types.js";
import { decoder, encode, output, textArray } from "./values.js";

const PERIODS = { day: "YYYY-MM-DD", week: "YYYY-MM-DD", month: "YYYY-MM", year: "YYYY" };

const isInt8 = (text: unknown) => /^-?\d{1,19}$/.test(String(text)) && fitsInt64(BigInt(String(text)));

/**
 * The casts for a parameter that is compared with `comparable`: wide enough for every value, and still able to use an
 * index.
 */
function castsOf(valueType: ValueType, texts: unknown[]): string[] {
  const { type, storedType, native = "text", element } = valueType;
  if (type === "integer" || declaredUnit(valueType)) return [texts.every(isInt8) ? "int8" : "numeric"];
  if (isTemporal(valueType) && storedType) return ["timestamptz"];
  if (storedType) return [type === "boolean" ? "boolean" : "text"];
  if (type === "date") return ["timestamp"];
  if (type === "json" || element?.type === "json") return [element ? "jsonb[]" : "jsonb"];
  return valueType.isUnordered ? [native, element ? "text[]" : "text"] : [native];
}

const castTo = (type: ValueType, texts: unknown[]) =>
  raw(
    castsOf(type, texts)
      .map((each) => `::${each}`)
      .join(""),
  );

function comparable(value: Sql, valueType: ValueType): Sql {
  const { type, storedType, native, element } = valueType;
  if (storedType && isTemporal(valueType)) return declaredUnit(valueType) ? value : declaredInstant(value, valueType);
  if (storedType) return type === "boolean" ? declaredBoolean(value, valueType) : sql`${value}::text`;
  if (native === '"json"') return asJsonb(value);
  const isCast = valueType.isUnordered || valueType.needsCast || element?.native === '"json"';
  return isCast ? sql`${value}::${raw(castsOf(valueType, []).at(-1) ?? "")}` : value;
}

function listOf(types: ValueType[], rows: unknown[][]): Sql {
  const lists = types.map((_, index) => sql`${textArray(rows.map((row) => row[index]))}::text[]`);
  const names = types.map((_, index) => `k${index}`);
  const parts = types.map(({ native = "text" }, index) => `, k${index}::${native} AS k${index}`);
  if (types.length === 0) return sql`(SELECT generate_series(1, ${rows.length}::int) AS place)`;
  return sql`(SELECT place${raw(parts.join(""))} FROM unnest(${join(lists)}) WITH ORDINALITY AS k(${raw(names.join())}, place))`;
}

// Cast directly and not through text, since the server would repeat a text-to-date cast for every row.
const bind: Dialect["bind"] = (text, type) => sql`${String(text)}${castTo(type, [text])}`;

const operator: Dialect["operator"] = (sign, { operatorsIn, storedType }) =>
  raw(operatorsIn && !storedType ? `OPERATOR(${operatorsIn}.${sign})` : sign);

const among: Dialect["among"] = (values, types, rows) => {
  const columns = types.map((_, index) => rows.map((row) => row[index]));
  const casts = types.map((type, index) => castTo(type, columns[index] ?? []));
  const [only] = types.length === 1 ? types : [];
  if (only && !only.element) {
    const arrays = castsOf(only, columns[0] ?? []).map((each) => `::${each}[]`);
    return sql`${values[0]} ${operator("=", only)} ANY(${textArray(columns[0] ?? [], only.delimiter)}${raw(arrays.join(""))})`;
  }
  const lists = columns.map((column) => sql`${textArray(column)}::text[]`);
  const names = types.map((_, index) => raw(`k${index}`));
  const tests = types.map(
    (type, index) => sql`${values[index]} ${operator("=", type)} k.${names[index]}${casts[index]}`,
  );
  const rest = sql`FROM unnest(${join(lists)}) AS k(${join(names)})`;
  // `IN` finds only operators in the search path. `EXISTS` can name the schema, though it turns a null into false.
  if (types.some((type) => type.operatorsIn)) return sql`EXISTS (SELECT ${rest} WHERE ${join(tests, " AND ")})`;
  return sql`(${join(values)}) IN (SELECT ${join(names.map((name, index) => sql`${name}${casts[index]}`))} ${rest})`;
};

const collated: Dialect["collated"] = (value, { type, storedType, native = "text", operatorsIn, collation }) => {
  if ((storedType ?? type) !== "text") return value;
  return sql`${operatorsIn ? sql`${value}::${raw(native)}` : value} COLLATE ${raw(collation ?? '"default"')}`;
};

function inUtc(value: Sql, type: ValueType): Sql {
  if (type.storedType) return sql`${declaredInstant(value, type)} AT TIME ZONE 'UTC'`;
  if (type.zone) return sql`${value} AT TIME ZONE ${literal(type.zone)} AT TIME ZONE 'UTC'`;
  return type.native === '"timestamptz"' ? sql`${value} AT TIME ZONE 'UTC'` : sql`${value}::timestamp`;
}

const aggregate: Dialect["aggregate"] = (kind, value, type) => {
  const ordered = comparable(value, type);
  if (type.type === "boolean") return sql`${raw(kind === "min" ? "bool_and" : "bool_or")}(${ordered})`;
  if (type.type === "uuid") return sql`${raw(kind)}(${value}::text COLLATE "C")::uuid`;
  // Most such types have an order, but no `min` or `max`.
  if (type.type === "other" || type.operatorsIn)
    return sql`(array_agg(${ordered} ORDER BY ${ordered} ${raw(kind === "min" ? "ASC" : "DESC")} NULLS LAST))[1]`;
  // Sum `real` values as doubles, since their own sum has only the precision of a `real`.
  return sql`${raw(kind)}(${type.native === '"float4"' && kind === "sum" ? sql`${value}::text::float8` : ordered})`;
};

export function postgresDialect({ icu }: Pick<Catalog, "icu">): Dialect {
  // The database's own locale may fold the case of ASCII letters only.
  const unicode = raw(icu ? ' COLLATE "und-x-icu"' : ' COLLATE "default"');
  const fold = (text: Sql) => sql`upper(lower(${text}::text${unicode}))`;
  return {
    name: "PostgreSQL",
    maxValues: 1_000_000,
    supportsConditionsInReturning: true,
    prefersInOverExists: false,
    indexesDisjunctions: false,
    indexesNullsFirst: false,
    enforcesColumnTypes: true,
    hasDateTypes: true,
    storesNul: false,
    sortsKeysAsStored: false,
    supportsNullsOrder: true,
    needsFences: false,
    optimizationBarrier: raw("OFFSET 0"),
    onlyIf(condition, value, type) {
      const masked = sql`CASE WHEN ${condition} THEN ${value} END`;
      return type.collation ? collated(masked, type) : masked;
    },
    collated,
    output,
    decoder,
    encode,
    comparable,
    listOf,
    operator,
    among,
    aggregate,
    exact: (value, type) =>
      type.hasLooseEquality && type.type === "text" ? sql`${value}::text COLLATE "C"` : comparable(value, type),
    bind,

    contains: (value, type, element, item) =>
      type.subtype
        ? sql`${value} @> ${String(item)}::${raw(element.native ?? "text")}`
        : sql`${bind(item, element)} ${operator("=", element)} ANY(${comparable(value, type)})`,

    relocate: ({ identity }, rows) =>
      identity[0]?.name === "ctid"
        ? sql`SELECT currtid2(k1::regclass::text, k0)::text AS c0, k1::text AS c1 FROM ${listOf(identity, rows)} AS moved ORDER BY place`
        : undefined,

    matchText(test, value, text) {
      // Substring search fails under a nondeterministic collation.
      const subject = sql`${value}::text COLLATE "C"`;
      if (test === "icontains") return sql`strpos(${fold(value)}, ${fold(sql`${text}`)}) > 0`;
      if (test === "contains") return sql`strpos(${subject}, ${text}::text) > 0`;
      if (test === "starts_with") return sql`starts_with(${subject}, ${text}::text)`;
      return sql`right(${subject}, length(${text}::text)) = ${text}::text`;
    },

    period: (value, type, period) =>
      sql`to_char(date_trunc('${raw(period)}', ${inUtc(value, type)}), '${raw(PERIODS[period])}')`,
    collect: (value, type, order) => sql`json_agg(${output(value, type)} ${order})::text`,
  };
}
