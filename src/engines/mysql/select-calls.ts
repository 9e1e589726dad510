// Prints calls and casts. Where MySQL has grammar inside a call, the parser was given it as literal arguments.

import { quote } from "../../base/suggest.js";
import { isZone } from "../../base/zones.js";
import { EMPTY, raw, type Sql, sql } from "../../database/sql.js";
import { isNumeric } from "../../sql/schema/values.js";
import type { CompileContext, PrintCall } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import type { TypeName } from "../../sql/select/syntax.js";
import {
  DATE,
  FLOAT,
  INSTANT,
  JSON_VALUE,
  type KnownType,
  type Operation,
  TEXT,
  type Value,
} from "../../sql/select/value.js";
import { asUtf8 } from "./declared-types.js";
import { GROWING, OF_DATES, OF_NUMBERS, OF_TEXTS } from "./functions.js";
import { isAscii } from "./operands.js";
import { asPrinted, refuseMembersAsNumbers } from "./select-conversions.js";
import { asServerTime } from "./select-operators.js";
import { bitsIn, bounded, unsupported, withMagnitude } from "./select-types.js";
import type { Server } from "./session.js";
import { hexOf } from "./statements.js";
import { fromUtc, toUtc } from "./zones.js";

export const UNITS = `microsecond second minute hour day week month quarter year second_microsecond minute_microsecond
  minute_second hour_microsecond hour_second hour_minute day_microsecond day_second day_minute day_hour year_month`.split(
  /\s+/,
);
const CHARSETS = ["utf8mb4", "utf8mb3", "utf8", "latin1", "ascii", "binary"];
const SIDES: Record<string, string> = { btrim: "BOTH", ltrim: "LEADING", rtrim: "TRAILING" };
const OFFSET = /^[+-]\d\d?:\d\d$/;

/** A count below two to this power makes no text that is worth a check. */
const SMALL_COUNT_BITS = 10;

/** Adding to this overflows, and the error's text then has it. */
export const TOO_LARGE = "18446744073709551614";

/** One of these words, so that only the program's own text is printed. */
function wordOf(value: Value | undefined, words: string[], what: string, at: number): Sql {
  const word = words.find((each) => each === String(value?.literal).toLowerCase());
  if (!word) throw new QueryError(`${what} is one of ${words.join(", ")}.`, at);
  return raw(word);
}

/** Beyond its limit the server would give NULL, so the query fails before that. */
function withinSize(name: string, args: Value[], maxBytes: number): Sql[] {
  return args.map(({ sql: value }, index) => {
    if (index !== GROWING[name]) return value;
    const size = name === "repeat" ? sql`OCTET_LENGTH(${args[0]?.sql}) * (${value} + 0e0)` : value;
    return sql`(${value} + IF(${raw(TOO_LARGE)} + 2 * (${size} > ${raw(String(maxBytes))}), 0, 0))`;
  });
}

function convertZone([time, from, to]: Value[], at: number): Sql {
  const [source, target] = [from, to].map((zone) => {
    const name = String(zone?.literal);
    if (typeof zone?.literal === "string" && (OFFSET.test(name) || isZone(name))) return name;
    throw unsupported("`convert_tz` takes two zones that are written out", "convert_tz(d, 'UTC', 'Europe/Oslo')", at);
  }) as [string, string];
  const given = sql`CAST(${time && asServerTime(time)} AS DATETIME(6))`;
  const utc = OFFSET.test(source)
    ? sql`(${given} - INTERVAL ${source.replace("+", "")} HOUR_MINUTE)`
    : toUtc(given, source);
  return OFFSET.test(target) ? sql`(${utc} + INTERVAL ${target.replace("+", "")} HOUR_MINUTE)` : fromUtc(utc, target);
}

export function printCall(
  name: string,
  values: Value[],
  print: PrintCall,
  { at, maxBytes }: CompileContext,
  server: Server,
): Sql {
  if (OF_NUMBERS.has(name)) refuseMembersAsNumbers(values, at);
  const args = OF_TEXTS.has(name) ? values.map((value) => ({ ...value, sql: asPrinted(value) })) : values;
  const isDate = (index: number) => OF_DATES.has(name) && !(name === "date_format" && index > 0);
  const given = args.map((arg, index) => (isDate(index) ? asServerTime(arg) : arg.sql));
  const [first = EMPTY, second, ...rest] = given;
  const unit = (value: Value | undefined) => wordOf(value, UNITS, "A unit of time", at);
  const count = Object.hasOwn(GROWING, name) ? args[GROWING[name] ?? 0] : undefined;
  if (count && bitsIn(count) > SMALL_COUNT_BITS)
    return print(name, withinSize(name, args, Math.min(maxBytes, server.maxPacketBytes)));
  if (second && Object.hasOwn(SIDES, name)) return sql`TRIM(${raw(SIDES[name] ?? "")} ${second} FROM ${first})`;
  switch (name) {
    case "interval":
      return sql`INTERVAL (${first}) ${unit(args[1])}`;
    case "timestampdiff":
    case "timestampadd":
      return print(name, [unit(args[0]), ...given.slice(1)]);
    case "extract":
      return sql`EXTRACT(${unit(args[0])} FROM ${second})`;
    case "position":
      return print("locate", [second ?? EMPTY, first, ...rest]);
    case "btrim":
      return print("trim", given);
    case "like_escape":
      return sql`${first} ESCAPE ${second}`;
    case "convert":
      return sql`CONVERT(${first} USING ${wordOf(args[1], CHARSETS, "A character set", at)})`;
    case "json_value": {
      const path = String(args[1]?.literal);
      // MySQL's grammar wants the path in quotes. The pattern allows no sign that could end them.
      return print(name, /^\$[\w.*[\] "-]*$/.test(path) ? [first, raw(`'${path}'`), ...rest] : given);
    }
    case "convert_tz":
      return convertZone(args, at);
    case "group_concat": {
      const separator = String(args[0]?.literal);
      // The server copies the separator's bytes, so they must be in the result's character set.
      const texts = given.slice(1).map((value) => (isAscii(separator) ? value : asUtf8(value)));
      return print(name, texts, raw(` SEPARATOR X'${hexOf(separator)}'`));
    }
    default:
      return print(name, given);
  }
}

/** By the names of MySQL, and by those of other databases where they mean the same. */
const CASTS: [RegExp, string, KnownType][] = [
  [/^(signed|int(eger|[248])?|bigint)$/, "SIGNED", bounded("integer", 64)],
  [/^unsigned$/, "UNSIGNED", bounded("integer", 64, true)],
  [/^(dec(imal)?|numeric)$/, "DECIMAL", { type: "decimal" }],
  [/^(double|real|float8)$/, "DOUBLE", FLOAT],
  [/^float4?$/, "FLOAT", FLOAT],
  [/^(n?char|character|varchar|text)$/, "CHAR", TEXT],
  [/^binary$/, "BINARY", { type: "blob" }],
  [/^date$/, "DATE", DATE],
  [/^(datetime|timestamp(tz)?)$/, "DATETIME", INSTANT],
  [/^time$/, "TIME", { type: "other", native: "time" }],
  [/^jsonb?$/, "JSON", JSON_VALUE],
];

export function printCast(
  value: Value,
  { name, modifiers, isArray }: TypeName,
  { at }: CompileContext,
  { isMariadb }: Server,
): Operation {
  const [, word, type] = (!isArray && CASTS.find(([names]) => names.test(name))) || [];
  if (!word || !type)
    throw unsupported(
      `select cannot cast to ${quote(name)}`,
      "a cast to signed, decimal(10, 2), double, char, date, datetime, time or json",
      at,
    );
  if (isNumeric(type)) refuseMembersAsNumbers([value], at);
  if (word === "JSON")
    return { sql: isMariadb ? sql`JSON_EXTRACT(${value.sql}, '$')` : sql`CAST(${value.sql} AS JSON)`, type };
  const implied = { numeric: [65, 30], decimal: [10, 0], timestamp: [6], timestamptz: [6] }[name] ?? [];
  const digits = modifiers.length ? modifiers : implied;
  const printed = `${word}${digits.length ? `(${digits.join()})` : ""}`;
  const isDate = type === DATE || type === INSTANT;
  const isBounded = Number.isFinite(bitsIn(value));
  const isText = word === "CHAR" || word === "BINARY";
  return {
    sql: sql`CAST(${isDate ? asServerTime(value) : isText ? asPrinted(value) : value.sql} AS ${raw(printed)})`,
    type:
      word === "DECIMAL"
        ? withMagnitude({ type: "decimal", native: printed })
        : type === FLOAT
          ? bounded("float", bitsIn(value))
          : type,
    isLeakproof:
      isDate || (word === "CHAR" ? !!value.type && value.type.type !== "blob" : isBounded && bitsIn(value) < 63),
    isTypeCertain: true,
  };
}
