// The functions of SQLite that queries may use, and what to write there in place of PostgreSQL's.

import { aggregate, type Feature, functionsOf, scalar } from "../../sql/select/dialect.js";
import { commonType, FLOAT, INTEGER, JSON_VALUE, TEXT, type Value } from "../../sql/select/value.js";

const first = (args: Value[]) => commonType(args.slice(0, 1));

export const SQLITE_SELECT_FUNCTIONS = functionsOf(
  ["coalesce ifnull", scalar(commonType, true)],
  ["nullif", scalar(first, true)],
  ["iif if", scalar((args) => commonType(args.slice(1)), true)],
  ["lower upper btrim ltrim rtrim typeof", scalar(TEXT, true)],
  ["substr substring", scalar(undefined, true)],
  ["length octet_length instr unicode sign", scalar(INTEGER, true)],
  ["replace concat concat_ws format printf hex quote char json_type", scalar(TEXT)],
  ["like_escape", scalar({ ...TEXT, isClause: true })],
  ["glob like json_array_length json_valid", scalar(INTEGER)],
  ["abs", scalar(first)],
  ["json_extract unhex", scalar()],
  [
    `round ceil ceiling floor trunc mod sqrt exp ln log log2 log10 power pow pi degrees radians sin cos tan asin acos atan
     atan2 sinh cosh tanh julianday unixepoch`,
    scalar(FLOAT, true),
  ],
  ["random", { ...scalar(FLOAT, true), isVolatile: true }],
  ["date", scalar({ type: "text", dateText: "day" }, true)],
  ["datetime", scalar({ type: "text", dateText: "time" }, true)],
  [
    "strftime",
    scalar(
      ([format]) => ({ type: "text", dateText: /^%[sJ]$/.test(String(format?.literal)) ? "count" : "part" }),
      true,
    ),
  ],
  ["time timediff", scalar(TEXT, true)],
  [
    "json json_array json_object json_quote json_set json_insert json_replace json_remove json_patch",
    scalar(JSON_VALUE),
  ],
  ["count", { ...aggregate(INTEGER, true), takesRows: true }],
  ["min max", { ...aggregate(commonType, true), isScalarFor: (count) => count > 1 }],
  ["avg total", aggregate(FLOAT, true)],
  ["sum median percentile percentile_cont percentile_disc", aggregate(FLOAT)],
  ["group_concat string_agg", aggregate(TEXT)],
  ["json_group_array json_group_object", aggregate(JSON_VALUE)],
  ["row_number rank dense_rank", { kind: "window", gives: INTEGER, isLeakproof: true }],
  ["percent_rank cume_dist", { kind: "window", gives: FLOAT, isLeakproof: true }],
  ["ntile", { kind: "window", gives: INTEGER }],
  ["lag lead", { kind: "window", gives: (args) => commonType(args.filter((_, index) => index !== 1)) }],
  ["first_value last_value nth_value", { kind: "window", gives: first }],
  [
    "json_each json_tree",
    { kind: "table", columns: ["key", "value", "type", "atom", "id", "parent", "fullkey", "path"] },
  ],
);

export const DAYS_BETWEEN =
  "julianday(a) - julianday(b) for the days between two dates, and date(d, '+7 days') to move one";

const ADVICE: [names: string, instead: string][] = [
  ["now", "datetime('now'), or date('now', '-30 days')"],
  ["date_trunc", "date(d, 'start of month'), or strftime('%Y-%m', d)"],
  [
    "extract date_part year month day",
    "cast(strftime('%Y', d) as integer), with %m for the month, %d the day, %w the weekday",
  ],
  ["to_char date_format", "strftime('%Y-%m-%d', d) for a date, or format('%.2f', x) for a number"],
  ["to_date to_timestamp make_date timezone", "date(x) or datetime(x), and datetime(x, 'unixepoch') for seconds"],
  ["age datediff dateadd make_interval", DAYS_BETWEEN],
  ["greatest", "max(a, b)"],
  ["least", "min(a, b)"],
  ["position strpos starts_with", "instr(text, part)"],
  ["left right split_part", "substr(text, start, length), with instr to find a part"],
  ["char_length", "length(text)"],
  ["lpad rpad", "format('%05d', x) or format('%-10s', x)"],
  ["bool_and every", "min(condition)"],
  ["bool_or", "max(condition)"],
  ["array_agg json_agg jsonb_agg", "json_group_array(x)"],
  ["json_build_object jsonb_build_object", "json_object('a', a, 'b', b)"],
  [
    "unnest json_array_elements jsonb_array_elements jsonb_array_elements_text jsonb_each",
    "json_each(j) in `from`, and its `value`",
  ],
  [
    "stddev stddev_pop stddev_samp variance var_pop var_samp",
    "avg(x * x) - avg(x) * avg(x) for the variance, and sqrt of that",
  ],
  ["mode", "… group by x order by count(*) desc limit 1"],
  ["generate_series", "with recursive n(i) as (select 1 union all select i + 1 from n where i < 10)"],
];

export const instead = (what: string): string => `This is SQLite: write ${what}.`;

export const SQLITE_ADVICE = new Map(
  ADVICE.flatMap(([names, what]) => names.split(" ").map((name) => [name, instead(what)] as const)),
);

export const MISSING_FEATURES: Record<Feature, [what: string, instead: string]> = {
  array: ["arrays", "json_array(…), json_each(…), or x in (…)"],
  quantifier: ["`any` and `all`", "x in (…), x in ($1) for a list in `params`, or a comparison with min or max"],
  lateral: ["`lateral`", "a subquery in the select list, or row_number() over (partition by …)"],
  "distinct on": [
    "`distinct on`",
    "row_number() over (partition by … order by …) in a subquery, and keep the rows where it is 1",
  ],
  "grouping sets": ["grouping sets", "one query for each grouping, joined by `union all`"],
  all: ["`intersect all` and `except all`", "`intersect` or `except`"],
  ties: ["`with ties`", "rank() over (order by …) in a subquery"],
  "within group": ["`within group`", "median(x), or percentile_cont(x, 0.9)"],
  "whole row": ["whole rows as values", "count(t.id), or json_object('a', t.a, 'b', t.b)"],
  ordinality: ["`with ordinality`", "the `key` column of json_each"],
};
