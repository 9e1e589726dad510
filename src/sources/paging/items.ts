// Finds the items in a page.

import { CallError } from "../../base/errors.js";
import { isRecord, stringifyJson } from "../../base/json.js";
import { formatList, quote, truncate } from "../../base/suggest.js";
import { alternativesOf, type ShapeField } from "../../catalog/shape.js";
import { namesItems } from "./conventions.js";
import { listsIn, valueIn } from "./envelope.js";
import type { List, Position } from "./step.js";

/** Some APIs send null for an empty list, or leave it out. The latter is believed only of a reply that fits its schema. */
function isEmpty(data: unknown, fields: ShapeField[], hasList: boolean): boolean {
  if (!isRecord(data)) return data === undefined || data === null;
  const keys = Object.keys(data);
  if (keys.some((key) => namesItems(key) && data[key] === null))
    return !keys.some((key) => /error/i.test(key) && data[key]);
  const isPromised = (key: string) =>
    data[key] !== false && !/error|message/i.test(key) && fields.some(({ name }) => name === key);
  return keys.every(isPromised) && (hasList || keys.length === 0) && !listsIn(data).length;
}

export function itemsIn(list: List, data: unknown, before: Position | undefined, redact: (value: unknown) => unknown) {
  const declared = list.declared?.items?.split(".");
  const known = declared ?? before?.itemsPath;
  const there = known && valueIn(data, known);
  if (known && (Array.isArray(there) || there === null)) return { itemsPath: known, items: (there ?? []) as unknown[] };
  const fields = list.output ? alternativesOf(list.output).flatMap((shape) => shape.fields ?? []) : [];
  const [promised, other] = fields.filter(({ shape }) => shape.type === "array");
  const [only, ...others] = declared ? [] : listsIn(data, other ? undefined : promised?.name);
  // A later page whose list has moved is more likely an error with a list of reasons in it.
  const hasMoved = only?.length && (known?.length || (before?.given && !only.every(namesItems)));
  if (only && !others.length && !hasMoved) return { itemsPath: only, items: valueIn(data, only) as unknown[] };
  if (isEmpty(data, fields, !!promised && !other)) return { itemsPath: known ?? [], items: [] };
  const [call, start] = [quote(list.call), truncate(stringifyJson(redact(data)), 300)];
  if (before) throw new CallError("upstream_error", `${call} gave a page without its list: ${start}`);
  const several = only && `has several lists: ${formatList([only, ...others].map((path) => path.join(".")))}`;
  const what = several ?? `has ${declared ? `none at ${quote(declared.join("."))}` : "none"}: ${start}`;
  const advice = "Call it without each(), or have the operator set `items` under `paging`.";
  throw new CallError("invalid_input", `${call} does not return one list. ${advice} Its reply ${what}`);
}
