import { CallError, messageOf } from "../base/errors.js";
import { asList, describeValue, parseJson, stringifyJson } from "../base/json.js";
import { didYouMean } from "../base/suggest.js";
import { addToDate, dateDifference, formatSeconds, secondsOf, truncateDate, weekdayOf } from "./dates.js";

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
  date_add: addToDate,
  date_diff: dateDifference,
  date_trunc: truncateDate,
  date_weekday: weekdayOf,
  os_time: secondsOf,
  os_date: formatSeconds,
  did_you_mean: (name, candidates) => didYouMean(String(name), (asList(candidates) ?? []).map(String)),
};
