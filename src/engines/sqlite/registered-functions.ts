// The SQL functions that Tidelock registers on SQLite. They parse values with the same code that decodes them for
// scripts.

import { canonicalJson, parseJson } from "../../base/json.js";
import { memo } from "../../base/memo.js";
import { foldCase } from "../../base/names.js";
import { BOOLEAN_WORDS } from "../../base/stored-boolean.js";
import {
  type DateColumn,
  formatLike,
  readMoment,
  sortableMoment,
  storedDateForScript,
} from "../../base/stored-time.js";

/** For the start of a time, such as `2026-03-01 10`, which is compared as text with times that have a `T`. */
export const withIsoSeparator = (text: string): string => text.replace(/^([\d_]{4}-[\d_]{2}-[\d_]{2}) /, "$1T");

const columns = new Map<unknown, DateColumn>();
const columnOf = (json: unknown) => memo(columns, json, () => JSON.parse(String(json)) as DateColumn);

export const SQLITE_FUNCTIONS: Record<string, (...values: unknown[]) => unknown> = {
  tidelock_fold: (text) => (text === null ? null : foldCase(String(text))),
  tidelock_json(stored) {
    try {
      return stored === null ? null : canonicalJson(parseJson(String(stored)));
    } catch {
      return stored;
    }
  },
  tidelock_instant(stored, column) {
    const moment = readMoment(stored, columnOf(column));
    return moment ? sortableMoment(moment) : null;
  },
  tidelock_sortable(shown) {
    const moment = typeof shown === "string" ? readMoment(shown, { type: "instant" }) : undefined;
    return moment ? sortableMoment(moment) : typeof shown === "string" ? withIsoSeparator(shown) : shown;
  },
  tidelock_shown: (stored, column) => storedDateForScript(stored, columnOf(column)),
  tidelock_date_like: (given, example, column) => formatLike(given, example, columnOf(column)),
  tidelock_boolean_like(given, example) {
    const words = BOOLEAN_WORDS.find((pair) => pair.includes(example as string));
    return words && given !== null ? words[given ? 0 : 1] : given;
  },
};
