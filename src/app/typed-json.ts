// Parses JSON that an engineer typed in a flag or in the console.

import { ConfigError, messageOf } from "../base/errors.js";
import { type Fields, isRecord, parseJson } from "../base/json.js";

/** `label` names the flag or the input box, for the error. */
export function jsonIn(label: string, text: string | undefined): unknown {
  try {
    return text === undefined ? undefined : parseJson(text);
  } catch (error) {
    throw new ConfigError(`${label} is not valid JSON (${messageOf(error)}). Write it like '{"id": 3}'.`);
  }
}

export function objectIn(label: string, text: string | undefined): Fields | undefined {
  const value = jsonIn(label, text);
  if (value === undefined || isRecord(value)) return value;
  throw new ConfigError(`${label} must be a JSON object, such as '{"id": 3}'.`);
}
