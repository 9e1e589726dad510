// The `tables` input of `select`: lists of records from the script, which a query reads as it would a CTE.

import { fieldError } from "../../base/errors.js";
import { asList, asRecord, describeValue, type Fields, fitsInt64, ownValue } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { compareText } from "../../base/names.js";
import { originalLiterals, stringifyStoredJson } from "../../base/stored-json.js";
import { quote } from "../../base/suggest.js";
import { formatDate, formatInstant, parseMoment } from "../../base/time.js";
import { castValue } from "../schema/values.js";
import { BOOLEAN, DATE, DECIMAL, INSTANT, INTEGER, JSON_VALUE, type KnownType, TEXT } from "./value.js";

/** The values of one column, with nulls. JSON and dates are text, and so may numbers be. */
export interface GivenValues {
  type: KnownType;
  values: unknown[];
}

export interface GivenTable {
  name: string;
  length: number;
  /** A column that holds only nulls has no values. */
  columns: { name: string; given?: GivenValues }[];
}

const MAX_COLUMNS = 500;
export const GIVEN_TEXT: KnownType = { ...TEXT, isGiven: true };
const UUID: KnownType = { type: "uuid" };
const KINDS: Record<string, string> = {
  string: "text",
  number: "numbers",
  bigint: "numbers",
  boolean: "booleans",
  object: "tables",
};

const invalid = (message: string) => fieldError("invalid_input", message, "tables");

/** `hasFloats` says that one of the whole numbers was a float in Lua. */
function typedValues(label: string, values: unknown[], hasFloats: boolean): GivenValues | undefined {
  const at = values.findIndex((value) => value !== null);
  const kind = KINDS[typeof values[at]];
  if (!kind) return undefined;
  const stray = values.findIndex((value) => value !== null && KINDS[typeof value] !== kind);
  if (stray >= 0)
    throw invalid(
      `The column ${label} mixes types: row ${at + 1} has ${describeValue(values[at])}, and row ${stray + 1} has ${describeValue(values[stray])}. Convert them with tostring or tonumber.`,
    );
  if (kind === "booleans") return { type: BOOLEAN, values };
  if (kind === "tables")
    return { type: JSON_VALUE, values: values.map((value) => value && stringifyStoredJson(value)) };
  if (kind === "numbers")
    return {
      type:
        !hasFloats && values.every((value) => typeof value !== "number" || Number.isSafeInteger(value))
          ? INTEGER
          : DECIMAL,
      values,
    };
  if (values.some((value) => typeof value === "string" && value.includes("\0")))
    throw invalid(`The column ${label} holds a NUL character, which text in a query cannot.`);
  return { type: GIVEN_TEXT, values };
}

function parseTable(name: string, given: unknown): GivenTable {
  const list = asList(given);
  if (!list) throw invalid(`In \`tables\`, ${quote(name)} must be a list of records, got ${describeValue(given)}.`);
  // The list's note has `null` for each column that its query gave and no row has, and `0.0` for each with floats.
  const noted = JSON.parse(originalLiterals.get(list) ?? "{}") as Fields;
  const names = new Set(Object.keys(noted).flatMap((key) => /^column (.*)/s.exec(key)?.[1] ?? []));
  const rows = list.map((item, index): Fields => {
    const row = asRecord(item);
    if (!row) throw invalid(`Row ${index + 1} of ${quote(name)} must be a record, got ${describeValue(item)}.`);
    for (const key of Object.keys(row)) names.add(key);
    // A null field of JSON is nil in Lua, but it is still a column.
    const literals = originalLiterals.get(row);
    for (const key of literals ? Object.keys(JSON.parse(literals) as Fields) : []) names.add(key);
    if (names.size > MAX_COLUMNS)
      throw invalid(`The rows of ${quote(name)} have over ${MAX_COLUMNS} different fields.`);
    return row;
  });
  const columns = [...names].sort(compareText).map((column) => ({
    name: column,
    given: typedValues(
      quote(`${name}.${column}`),
      rows.map((row) => ownValue(row, column) ?? null),
      noted[`column ${column}`] === "0.0",
    ),
  }));
  return { name, length: rows.length, columns };
}

/** Each page of a walk has the same input. */
const parsed = new WeakMap<Fields, GivenTable[]>();

export function parseTables(input: unknown): GivenTable[] {
  const tables = asRecord(input ?? {});
  if (!tables) throw invalid(`\`tables\` names each list, as in { tickets = rows }, got ${describeValue(input)}.`);
  return memo(parsed, tables, () => Object.entries(tables).map(([name, rows]) => parseTable(name, rows)));
}

/** A text column as numbers, dates or UUIDs, if every value is one. An empty text is then a null. */
export function converted({ values }: GivenValues, to: "number" | "time" | "uuid"): GivenValues | undefined {
  const texts = values.map((value) => (value ? String(value) : null));
  const all = (test: (text: string) => unknown) => texts.every((text) => text === null || test(text));
  if (to === "uuid") return all((text) => castValue(text, UUID, "compare")) ? { type: UUID, values: texts } : undefined;
  if (to === "number") {
    if (all((text) => /^-?\d{1,19}$/.test(text) && fitsInt64(BigInt(text)))) return { type: INTEGER, values: texts };
    return all((text) => /^ *-?(\d{1,100}\.?\d{0,100}|\.\d{1,100})(e[+-]?\d\d?)? *$/i.test(text))
      ? { type: DECIMAL, values: texts }
      : undefined;
  }
  const moments = texts.map((text) => (text === null ? null : parseMoment(text)));
  if (moments.includes(undefined)) return undefined;
  return moments.every((moment) => !moment || moment.dateOnly)
    ? { type: DATE, values: moments.map((moment) => moment && formatDate(moment.ms)) }
    : { type: INSTANT, values: moments.map((moment) => moment && formatInstant(moment)) };
}
