// The functions and types of PostgreSQL that queries may use. None writes, waits, or reads a catalog, a setting or a file.

import { isTemporal } from "../../sql/schema/values.js";
import { aggregate, functionsOf, scalar } from "../../sql/select/dialect.js";
import {
  arrayOf,
  BOOLEAN,
  commonType,
  DATE,
  DECIMAL,
  FLOAT,
  INSTANT,
  INTEGER,
  isNumber,
  JSON_VALUE,
  type KnownType,
  TEXT,
  type Value,
} from "../../sql/select/value.js";

const first = ([value]: Value[]) => value && commonType([value]);
const ofNumbers = (type: KnownType) => (args: Value[]) => (args.length && args.every(isNumber) ? type : undefined);
const sum = ([value]: Value[]) =>
  value && isNumber(value) ? commonType([value, { ...value, type: DECIMAL }]) : undefined;
const ofText = ([value]: Value[]) =>
  value?.type?.type === "text"
    ? { ...TEXT, collation: value.type.collation, hasLooseEquality: value.type.hasLooseEquality }
    : undefined;
/** With other arguments the same names take bytes, ranges or encodings, on which they can fail. */
const onPlainText = (maxCount: number) => (args: Value[]) =>
  args.length <= maxCount && args.every(({ type }) => type?.type === "text" && !type.hasLooseEquality);
/** The items of an array are widened to the type of the values that are given with it. */
const ofItems = ([list, ...items]: Value[]) =>
  list?.type?.element && arrayOf(commonType([{ ...list, type: list.type.element }, ...items]));

// With no function of its own, an extension's type is converted, so only the database knows what comes back.
const builtIn = (type: KnownType | undefined) => (type?.operatorsIn ? undefined : type);

export const POSTGRES_FUNCTIONS = functionsOf(
  ["coalesce greatest least", scalar(commonType, true)],
  ["nullif", scalar(commonType, true)],
  ["num_nulls num_nonnulls grouping", scalar(INTEGER)],
  ["lower upper", scalar(ofText, onPlainText(1))],
  ["btrim ltrim rtrim", scalar(ofText, onPlainText(2))],
  ["length char_length character_length octet_length", scalar(INTEGER, onPlainText(1))],
  ["strpos position", scalar(INTEGER, onPlainText(2))],
  ["starts_with", scalar(BOOLEAN)],
  [
    `concat concat_ws format initcap left right lpad rpad repeat replace reverse split_part translate chr md5 to_hex to_char
     regexp_replace regexp_substr array_to_string encode normalize quote_literal json_typeof jsonb_typeof jsonb_pretty
     json_extract_path_text jsonb_extract_path_text host ts_headline like_escape similar_to_escape`,
    scalar(TEXT),
  ],
  ["substr substring overlay", scalar(ofText)],
  [
    `ascii bit_length regexp_count regexp_instr width_bucket scale array_length array_lower array_upper array_ndims
     array_position cardinality json_array_length jsonb_array_length`,
    scalar(INTEGER),
  ],
  ["regexp_like isfinite isempty overlaps jsonb_path_exists jsonb_path_match lower_inf upper_inf", scalar(BOOLEAN)],
  ["abs round trunc ceil ceiling floor sign mod div gcd lcm trim_scale", scalar(sum)],
  [
    `sqrt cbrt exp ln log log10 power pow pi degrees radians sin cos tan cot asin acos atan atan2 sinh cosh tanh date_part extract ts_rank ts_rank_cd`,
    scalar(FLOAT),
  ],
  ["random", { ...scalar(FLOAT), isVolatile: true }],
  ["now", scalar(INSTANT, true)],
  ["to_timestamp make_timestamp make_timestamptz date_bin", scalar(INSTANT)],
  ["date_trunc timezone", scalar(([, value]) => (value?.type && isTemporal(value.type) ? INSTANT : undefined))],
  ["date to_date make_date", scalar(DATE)],
  [
    `age make_interval make_time justify_days justify_hours justify_interval to_number decode sha256 regexp_match
     array_positions array_fill int4range int8range numrange daterange tsrange tstzrange
     to_tsvector to_tsquery plainto_tsquery phraseto_tsquery websearch_to_tsquery setweight array_cat array_append array_prepend`,
    scalar(),
  ],
  ["regexp_split_to_array string_to_array", scalar(arrayOf(TEXT))],
  ["trim_array", scalar(([list]) => (list?.type?.element ? list.type : undefined))],
  ["array_remove array_replace", scalar(ofItems)],
  [
    `array_to_json jsonb_object
     json_extract_path jsonb_extract_path jsonb_set jsonb_insert json_strip_nulls jsonb_strip_nulls jsonb_path_query_array
     jsonb_path_query_first`,
    scalar(JSON_VALUE),
  ],
  [
    "to_json to_jsonb row_to_json json_build_object jsonb_build_object json_build_array jsonb_build_array",
    { ...scalar(JSON_VALUE), takesRows: true },
  ],
  ["count", { ...aggregate(INTEGER, true), takesRows: true }],
  ["min max", aggregate((args) => builtIn(first(args)), true)],
  ["bool_and bool_or every", aggregate(BOOLEAN, true)],
  ["sum", aggregate(sum)],
  [
    `avg stddev stddev_pop stddev_samp variance var_pop var_samp corr covar_pop covar_samp regr_slope regr_intercept regr_r2
     regr_count regr_avgx regr_avgy percentile_cont`,
    aggregate(ofNumbers(FLOAT)),
  ],
  [
    "percentile_disc mode any_value bit_and bit_or",
    aggregate((args) => (args[1] && !isNumber(args[1]) ? undefined : first(args))),
  ],
  ["string_agg", aggregate(ofText)],
  [
    "array_agg",
    aggregate(([value]) => (value?.type && !value.type.element ? { type: "array", element: value.type } : value?.type)),
  ],
  ["json_agg jsonb_agg json_object_agg jsonb_object_agg", { ...aggregate(JSON_VALUE), takesRows: true }],
  ["row_number rank dense_rank", { kind: "window", gives: INTEGER, isLeakproof: true }],
  ["percent_rank cume_dist", { kind: "window", gives: FLOAT, isLeakproof: true }],
  ["ntile", { kind: "window", gives: INTEGER }],
  ["lag lead", { kind: "window", gives: (args) => commonType(args.filter((_, index) => index !== 1)) }],
  ["first_value last_value nth_value", { kind: "window", gives: first }],
  ["unnest", { kind: "table", gives: ([list]) => list?.type?.element }],
  ["generate_series", { kind: "table", gives: (args) => (args.every(isNumber) ? commonType(args) : undefined) }],
  [
    "generate_subscripts regexp_split_to_table regexp_matches string_to_table json_object_keys jsonb_object_keys jsonb_path_query",
    { kind: "table" },
  ],
  [
    "json_array_elements jsonb_array_elements json_array_elements_text jsonb_array_elements_text",
    { kind: "table", columns: ["value"] },
  ],
  ["json_to_record jsonb_to_record json_to_recordset jsonb_to_recordset", { kind: "table", needsColumnTypes: true }],
  ["json_each jsonb_each json_each_text jsonb_each_text", { kind: "table", columns: ["key", "value"] }],
);

/** SQL keywords, which cannot be qualified with a schema. */
export const KEYWORD_FUNCTIONS = new Set(["coalesce", "greatest", "least", "nullif", "grouping"]);

/** These take any type, so PostgreSQL cannot infer a parameter's type from them. */
export const TAKING_ANYTHING =
  /^(concat|concat_ws|format|count|array_agg|num_nulls|num_nonnulls|to_jsonb?|jsonb?_(build_\w+|agg|object_agg)|\w+_value)$/;

export const POSTGRES_ADVICE = new Map([
  ["strftime", "This is PostgreSQL: write to_char(d, 'YYYY-MM') or date_trunc('month', d)."],
  ["julianday", "This is PostgreSQL: subtract the dates, or write extract(epoch from a - b) / 86400."],
  ["datediff", "Subtract the dates: a::date - b::date gives days."],
  ["datetime", "This is PostgreSQL: write d::timestamp, or now() - interval '1 day'."],
  ["year", "Write extract(year from d)."],
  ["month", "Write extract(month from d)."],
  ["ifnull", "Write coalesce(a, b)."],
  ["iif", "Write case when … then … else … end."],
  ["instr", "Write strpos(text, part)."],
  ["group_concat", "Write string_agg(x, ',')."],
  ["median", "Write percentile_cont(0.5) within group (order by x)."],
  ["json_extract", "Write j ->> 'key', or j #>> '{a,b}'."],
]);

const other = (names: string) =>
  names.split(" ").map((name): [string, KnownType] => [name, { type: "other", native: `"${name}"` }]);

export const POSTGRES_TYPES = new Map<string, KnownType>([
  ...["int2", "int4", "int8"].map((name): [string, KnownType] => [name, INTEGER]),
  ...["text", "varchar", "bpchar"].map((name): [string, KnownType] => [name, TEXT]),
  ...other(
    "time timetz interval inet cidr jsonpath tsvector tsquery int4range int8range numrange daterange tsrange tstzrange",
  ),
  ["float4", FLOAT],
  ["float8", FLOAT],
  ["numeric", DECIMAL],
  ["bool", BOOLEAN],
  ["date", DATE],
  ["timestamp", INSTANT],
  ["timestamptz", INSTANT],
  ["uuid", { type: "uuid", native: '"uuid"' }],
  ["bytea", { type: "blob", native: '"bytea"' }],
  ["json", JSON_VALUE],
  ["jsonb", JSON_VALUE],
]);
