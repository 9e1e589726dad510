// The functions that queries may use, and what to write in place of other databases'. Each must be built into the server
// that gets it, since any other name would call a stored function.

import { isTemporal } from "../../sql/schema/values.js";
import { aggregate, type Feature, functionsOf, type SqlFunction, scalar } from "../../sql/select/dialect.js";
import { BOOLEAN, DATE, FLOAT, INSTANT, JSON_VALUE, type KnownType, TEXT, type Value } from "../../sql/select/value.js";
import { isAscii } from "./operands.js";
import { bitsIn, bounded, commonType, compareDatesWithoutError, isWhole, textFrom, widestOf } from "./select-types.js";

/** What some of these give is unsigned, so arithmetic treats them all as if it were. */
const COUNT = bounded("integer", 48, true);
const TIME: KnownType = { type: "other", native: "time" };
const JSON_PATH = /^\$(\.(\*|[A-Za-z_]\w*|"[\w -]*")|\[(\*|\d{1,9})\])*$/;
/** Where the count is in each function that makes as much text as it is told to. */
export const GROWING: Record<string, number> = { repeat: 1, lpad: 1, rpad: 1, space: 0 };

const first = (args: Value[]) => commonType(args.slice(0, 1));
/** Leaves room below a DECIMAL's limit for a sum over any table. */
const BOUNDED_BITS = 150;
/** Leaves room below a BIGINT's limit for rounding up by a digit. */
const SMALL_INTEGER_BITS = 60;
const isBounded = (args: Value[]) => args.every((arg) => bitsIn(arg) < BOUNDED_BITS);
/** The server may make an unsigned integer of a decimal. */
const roundedNumber = (args: Value[]) => args[0] && bounded(widestOf(args.slice(0, 1)), bitsIn(args[0]) + 1, true);
const sameNumber = (extraBits: number, type?: "float") => (args: Value[]) =>
  args[0] && bounded(type ?? widestOf(args.slice(0, 1)), bitsIn(args[0]) + extraBits, args[0].type?.isUnsigned);
/** Rounding the largest integers, or negating the smallest, overflows. */
const fitsAfterRounding = ([value, ...rest]: Value[]) =>
  !!value &&
  bitsIn(value) < (isWhole(value) ? SMALL_INTEGER_BITS : BOUNDED_BITS) &&
  rest.every(({ literal }) => typeof literal === "number");
const movedDate = (args: Value[]) => (args.some(({ type }) => type && isTemporal(type)) ? INSTANT : textFrom(args));
const isSmallCount = (at: number) => (args: Value[]) =>
  Number(args[at]?.literal) <= 1000 && typeof args[at]?.literal === "number";

/** MySQL raises an error for a float that is too large to be a count, and for bytes that are no text. */
const convertsSafely = (args: Value[]) =>
  args.every(
    (arg) =>
      arg.literal !== undefined ||
      (arg.type && arg.type.type !== "blob" && (arg.type.type !== "float" || bitsIn(arg) < SMALL_INTEGER_BITS)),
  );

/** Only text that is declared to be JSON may be invalid. */
export const readsJson = ([document, ...paths]: Value[]): boolean =>
  document?.type?.type === "json" &&
  !document.type.storedType &&
  paths.every(({ literal }) => typeof literal === "string" && JSON_PATH.test(literal));

/** The functions whose texts are dates. */
export const OF_DATES = new Set(
  `date timestamp time year month day dayofmonth dayofweek dayofyear weekday week weekofyear yearweek quarter hour minute
  second microsecond to_days to_seconds datediff timediff timestampdiff timestampadd extract date_add date_sub adddate
  subdate addtime subtime last_day dayname monthname date_format unix_timestamp convert_tz`.split(/\s+/),
);

/** The functions that take text, and so convert a number to it. */
export const OF_TEXTS = new Set(
  `lower upper lcase ucase trim btrim ltrim rtrim left right substr substring mid substring_index reverse concat concat_ws
  replace insert quote regexp_replace regexp_substr regexp_instr regexp_like repeat lpad rpad length char_length
  character_length octet_length bit_length ascii ord instr locate position find_in_set strcmp sha2 crc32 to_base64 convert
  elt group_concat`.split(/\s+/),
);

/** The functions that take numbers, and so convert an ENUM or a SET to one. */
export const OF_NUMBERS = new Set(
  `sum avg std stddev stddev_pop stddev_samp variance var_pop var_samp bit_and bit_or bit_xor bit_count sign abs round
  truncate ceil ceiling floor mod sqrt ln log log2 log10 sin cos tan cot asin acos atan atan2 pow power exp degrees radians
  bin oct`.split(/\s+/),
);

const SHARED: [string, SqlFunction][] = [
  ["coalesce ifnull", scalar(commonType, true)],
  ["greatest least", scalar(commonType, compareDatesWithoutError)],
  ["nullif", scalar(first, compareDatesWithoutError)],
  ["if", scalar((args) => commonType(args.slice(1)), true)],
  ["isnull", scalar(BOOLEAN, true)],
  [
    `lower upper lcase ucase trim btrim ltrim rtrim left right substr substring mid substring_index reverse concat
     concat_ws replace`,
    scalar(textFrom, convertsSafely),
  ],
  ["insert elt quote soundex make_set regexp_replace regexp_substr", scalar(textFrom)],
  ["repeat lpad rpad", scalar(textFrom, isSmallCount(1))],
  ["space", scalar(TEXT, isSmallCount(0))],
  ["hex sha2 to_base64 format conv bin oct inet_ntoa inet6_ntoa json_type json_quote", scalar(TEXT)],
  ["unhex from_base64 char convert inet6_aton", scalar()],
  [
    "like_escape",
    scalar(
      { ...TEXT, isClause: true },
      ([, sign]) => typeof sign?.literal === "string" && sign.literal.length === 1 && isAscii(sign.literal),
    ),
  ],
  [
    "length char_length character_length octet_length bit_length ascii instr locate position find_in_set",
    scalar(COUNT, convertsSafely),
  ],
  ["ord strcmp field crc32 bit_count inet_aton regexp_instr period_add period_diff", scalar(COUNT)],
  ["sign", scalar(bounded("integer", 1), isBounded)],
  ["abs round truncate", scalar(sameNumber(4), fitsAfterRounding)],
  ["ceil ceiling floor", scalar(roundedNumber, fitsAfterRounding)],
  ["mod", scalar((args) => args[0] && bounded(widestOf(args), bitsIn(args[0]), true), isBounded)],
  ["sqrt ln log log2 log10 sin cos asin acos atan atan2 pi", scalar(FLOAT, isBounded)],
  ["pow power exp tan cot degrees radians", scalar(FLOAT)],
  ["rand", { ...scalar(bounded("float", 1), (args) => args.length === 0), isVolatile: true }],
  ["uuid", { ...scalar(TEXT, true), isVolatile: true }],
  [
    `year month day dayofmonth dayofweek dayofyear weekday week weekofyear yearweek quarter hour minute second microsecond
     to_days to_seconds datediff`,
    scalar(COUNT, convertsSafely),
  ],
  ["timestampdiff extract", scalar(bounded("integer", 60, true), true)],
  ["unix_timestamp time_to_sec", scalar(bounded("float", 40, true), true)],
  ["date curdate current_date utc_date last_day makedate from_days", scalar(DATE, convertsSafely)],
  ["now current_timestamp localtime localtimestamp utc_timestamp timestamp convert_tz", scalar(INSTANT, true)],
  ["time curtime current_time utc_time timediff maketime sec_to_time", scalar(TIME, convertsSafely)],
  ["from_unixtime", scalar((args) => (args.length === 1 ? INSTANT : TEXT), true)],
  ["date_add date_sub adddate subdate timestampadd", scalar(movedDate, convertsSafely)],
  ["addtime subtime str_to_date", scalar()],
  ["interval", scalar({ type: "other", isClause: true }, convertsSafely)],
  ["date_format time_format dayname monthname", scalar(TEXT, convertsSafely)],
  ["json_extract", scalar(JSON_VALUE, readsJson)],
  ["json_unquote", scalar(TEXT, readsJson)],
  ["json_value", scalar(TEXT)],
  ["json_valid json_contains json_contains_path", scalar(BOOLEAN)],
  ["json_length json_depth", scalar(COUNT)],
  [
    `json_array json_object json_keys json_search json_set json_insert json_replace json_remove json_array_append
     json_merge_patch json_merge_preserve`,
    scalar(JSON_VALUE),
  ],
  ["st_astext st_asgeojson st_geomfromtext st_x st_y st_distance st_distance_sphere st_contains st_within", scalar()],
  ["count", aggregate(bounded("integer", 48), true)],
  ["min max", aggregate(first, true)],
  [
    "sum",
    {
      ...aggregate(
        ([value]) => value && bounded(widestOf([value]) === "float" ? "float" : "decimal", bitsIn(value) + 48),
      ),
      isLeakproof: isBounded,
    },
  ],
  ["avg std stddev stddev_pop stddev_samp", { ...aggregate(sameNumber(1, "float")), isLeakproof: isBounded }],
  ["variance var_pop var_samp", aggregate(FLOAT)],
  ["bit_and bit_or bit_xor", aggregate()],
  ["group_concat", aggregate(textFrom)],
  ["json_arrayagg json_objectagg", aggregate(JSON_VALUE)],
  ["row_number rank dense_rank", { kind: "window", gives: COUNT, isLeakproof: true }],
  ["percent_rank cume_dist", { kind: "window", gives: bounded("float", 1), isLeakproof: true }],
  ["ntile", { kind: "window", gives: COUNT }],
  ["lag lead", { kind: "window", gives: (args) => commonType(args.filter((_, index) => index !== 1)) }],
  ["first_value last_value nth_value", { kind: "window", gives: first }],
];

export const MYSQL_FUNCTIONS = functionsOf(
  ...SHARED,
  ["any_value", scalar(first, true)],
  ["regexp_like json_overlaps", scalar(BOOLEAN)],
  ["bin_to_uuid", scalar(TEXT)],
  ["uuid_to_bin", scalar()],
);

export const MARIADB_FUNCTIONS = functionsOf(
  ...SHARED,
  ["md5 sha1", scalar(TEXT)],
  ["json_query", scalar(JSON_VALUE)],
  ["json_exists json_equals", scalar(BOOLEAN)],
  ["median", { kind: "window", gives: FLOAT }],
);

/** Functions that the servers have, and that wait, lock, or read files or the session's state. */
const NOT_ALLOWED =
  /^(sleep|benchmark|load_file|(get|release|is_free|is_used)_lock|(session_|system_|current_)?user|database|schema|version|connection_id|last_insert_id|found_rows|row_count|nextval|lastval|setval|sysdate|uuid_short|extractvalue|updatexml|default|values?)$/;

const ADVICE: [names: string, instead: string][] = [
  ["date_trunc", "date(d), or date_format(d, '%Y-%m-01')"],
  ["strftime to_char", "date_format(d, '%Y-%m-%d') for a date, or format(x, 2) for a number"],
  ["date_part", "extract(year from d), or year(d)"],
  ["julianday age", "datediff(a, b) for days, or timestampdiff(hour, earlier, later)"],
  ["dateadd make_interval", "d + interval 7 day"],
  ["to_date to_timestamp datetime", "str_to_date(x, '%Y-%m-%d'), or from_unixtime(seconds)"],
  ["string_agg", "group_concat(x order by x separator ', ')"],
  ["array_agg json_agg jsonb_agg json_group_array", "json_arrayagg(x)"],
  ["json_build_object jsonb_build_object", "json_object('a', a, 'b', b)"],
  ["split_part", "substring_index(text, ',', 1)"],
  ["strpos starts_with", "instr(text, part)"],
  ["iif", "if(condition, a, b)"],
  ["random", "rand()"],
  ["trunc", "truncate(x, 0)"],
  ["bool_and every", "min(condition)"],
  ["bool_or", "max(condition)"],
  ["any_value", "min(x)"],
  ["point", "st_geomfromtext('POINT(10.7 59.9)')"],
  ["grouping", "x is null, on a column that holds no null"],
  ["regexp_like", "x regexp 'pattern'"],
  [
    "median percentile_cont percentile_disc",
    "row_number() and count(*) over () in a subquery, and keep the middle rows",
  ],
  ["generate_series", "with recursive n(i) as (select 1 union all select i + 1 from n where i < 10)"],
  ["unnest json_each jsonb_array_elements", "the list in `tables`"],
];
const ADVICE_BY_NAME = new Map(
  ADVICE.flatMap(([names, what]) => names.split(" ").map((name) => [name, what] as const)),
);

export function adviceFor(name: string): string | undefined {
  if (NOT_ALLOWED.test(name)) return "The database has it, but select allows only a list of its functions.";
  return ADVICE_BY_NAME.has(name) ? `This is MySQL: write ${ADVICE_BY_NAME.get(name)}.` : undefined;
}

export const MISSING_FEATURES: Record<Feature, [what: string, instead: string]> = {
  array: ["arrays", "json_array(…), or x in (…)"],
  quantifier: ["`any` and `all` of a list", "x in (…), or x in ($1) for a list in `params`"],
  lateral: ["`lateral`", "a subquery in the select list, or row_number() over (partition by …)"],
  "distinct on": [
    "`distinct on`",
    "row_number() over (partition by … order by …) in a subquery, and keep the rows where it is 1",
  ],
  "grouping sets": ["grouping sets", "group by a, b with rollup"],
  all: ["`intersect all` and `except all`", "`intersect` or `except`"],
  ties: ["`with ties`", "rank() over (order by …) in a subquery"],
  "within group": ["`within group`", "row_number() and count(*) over () in a subquery"],
  "whole row": ["whole rows as values", "count(t.id), or json_object('a', t.a, 'b', t.b)"],
  ordinality: ["`with ordinality`", "row_number() over ()"],
};
