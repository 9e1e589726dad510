import { type Fields, isRecord, ownValue, stringifyJson } from "../base/json.js";
import { truncate } from "../base/suggest.js";
import type { Expectation } from "./scenario.js";

/** What a step gave. `result`, `error` and `writes` are there for `eval`. */
export interface Observed {
  text: string;
  isError: boolean;
  result?: unknown;
  error?: { code: string; message: string };
  writes?: Fields[];
}

const MAX_DIFFERENCES = 10;
// Databases add floats in different orders.
const TOLERANCE = 1e-12;

const shown = (value: unknown) => (value === undefined ? "nothing" : truncate(stringifyJson(value), 300));

function differences(expected: unknown, actual: unknown, path: string): string[] {
  if (Array.isArray(expected) && Array.isArray(actual)) {
    const inItems = expected
      .slice(0, actual.length)
      .flatMap((item, index) => differences(item, actual[index], `${path}[${index + 1}]`));
    return expected.length === actual.length
      ? inItems
      : [`${path}: expected ${expected.length} items, got ${actual.length}: ${shown(actual)}`, ...inItems];
  }
  if (isRecord(expected) && isRecord(actual)) {
    const keys = new Set([...Object.keys(expected), ...Object.keys(actual)]);
    return [...keys].flatMap((key) => differences(ownValue(expected, key), ownValue(actual, key), `${path}.${key}`));
  }
  const areFloats =
    typeof expected === "number" &&
    typeof actual === "number" &&
    !(Number.isInteger(expected) && Number.isInteger(actual));
  const isSame = areFloats
    ? Math.abs(expected - actual) <= TOLERANCE * Math.abs(expected)
    : (typeof expected === "bigint" ? String(expected) : (expected ?? null)) === (actual ?? null);
  return isSame ? [] : [`${path}: expected ${shown(expected)}, got ${shown(actual)}`];
}

/** Describes how an answer differs from the expectation. An unexpected error is always a difference. */
export function compare(expectation: Expectation, observed: Observed): string[] {
  const { error, contains = [], excludes = [], writes } = expectation;
  const { text, isError } = observed;
  const got = observed.error ? `${observed.error.code}: ${observed.error.message}` : truncate(text, 300);
  if (error === undefined && isError) return [`expected success, got the error ${got}`];
  // Search for a text both as it is and as JSON escapes it.
  const holds = (part: string | number) =>
    text.includes(String(part)) || text.includes(JSON.stringify(String(part)).slice(1, -1));
  const seenWrites = observed.writes?.map((write, index) =>
    writes?.[index] ? Object.fromEntries(Object.keys(writes[index]).map((key) => [key, write[key]])) : write,
  );
  const isWrongError = error !== undefined && (!isError || (error !== true && observed.error?.code !== error));
  return [
    ...(isWrongError ? [`expected ${error === true ? "an error" : `the error ${error}`}, got ${got}`] : []),
    ...(expectation.result === undefined ? [] : differences(expectation.result, observed.result, "result")),
    ...(writes ? differences(writes, seenWrites ?? [], "writes") : []).map((text) =>
      text.endsWith('got "rolled_back"') && !isError
        ? `${text}. Only a copy is written to without --allow-writes`
        : text,
    ),
    ...[contains]
      .flat()
      .filter((part) => !holds(part))
      .map((part) => `expected the answer to contain ${shown(part)}, got ${truncate(text, 300)}`),
    ...[excludes]
      .flat()
      .filter(holds)
      .map((part) => `expected the answer not to contain ${shown(part)}`),
  ].slice(0, MAX_DIFFERENCES);
}
