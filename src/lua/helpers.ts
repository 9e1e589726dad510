import { CallError, messageOf } from "../base/errors.js";
import { asList, describeValue, parseJson, stringifyJson } from "../base/json.js";
import { foldCase } from "../base/names.js";
import { didYouMean } from "../base/suggest.js";
import { addToDate, dateDifference, formatSeconds, secondsOf, truncateDate, weekdayOf } from "./dates.js";
import { base64Decode, base64Encode, csvDecode, csvEncode } from "./encodings.js";
import { compileQuery } from "./query/compile.js";
import { sortableTime } from "./query/conditions.js";

function decodeJson(text: unknown): unknown {
  if (typeof text !== "string")
    throw new CallError("runtime_error", `json.decode takes text, got ${describeValue(text)}.`);
  try {
    return parseJson(text);
  } catch (error) {
    throw new CallError("runtime_error", `json.decode was not given valid JSON: ${messageOf(error)}`);
  }
}

/** Pure host functions that the prelude calls. */
export const HELPERS: Record<string, (...args: unknown[]) => unknown> = {
  json_encode: stringifyJson,
  json_decode: decodeJson,
  csv_encode: csvEncode,
  csv_decode: csvDecode,
  base64_encode: base64Encode,
  base64_decode: base64Decode,
  compile_query: compileQuery,
  sortable_time: sortableTime,
  fold_case: (text) => (typeof text === "string" ? foldCase(text) : ""),
  date_add: addToDate,
  date_diff: dateDifference,
  date_trunc: truncateDate,
  date_weekday: weekdayOf,
  os_time: secondsOf,
  os_date: formatSeconds,
  did_you_mean: (name, candidates) => didYouMean(String(name), (asList(candidates) ?? []).map(String)),
};
