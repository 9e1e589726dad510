// How a page fits on to the one before it. Items without ids may be equal and still be two.

import { CallError } from "../../base/errors.js";
import { digestOf, isRecord, own } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { isBlank } from "./envelope.js";
import { type Input, pagingInputs } from "./inputs.js";
import type { Facts, Marks, Way } from "./step.js";

const MARK_LENGTH = 16;

const markOf = (item: unknown) => digestOf(item).slice(0, MARK_LENGTH);

export function marksOf({ items, before }: Facts): Marks {
  const ids = items.map((item) => (isRecord(item) ? own(item, "id") : undefined));
  // One item cannot show that `id` tells items apart.
  const hasIds = !ids.some(isBlank) && new Set(ids).size === items.length && (items.length > 1 || !!before?.hasIds);
  const marked = hasIds ? ids : items;
  const [digest = "", head = "", tail = ""] = [marked, marked.slice(0, 1), marked.slice(-1)].map(digestOf);
  const recent = hasIds ? [...(before?.recent.slice(-before.size) ?? []), ...items.map(markOf)] : [];
  return { digest, head, tail, size: items.length, hasIds, recent };
}

/** Whether the page was asked for by a number, which names other items once the list has changed. */
function isByPosition(way: Way, inputs: Input[]): boolean {
  if ("input" in way) return way.by === "offset" || way.by === "page";
  const { page, offset, cursor, lastId } = pagingInputs(inputs);
  const query = new URL(way.url).searchParams;
  const isSet = (input: Input | undefined) => !!input && query.has(input.name);
  return (isSet(page) || isSet(offset)) && !isSet(cursor) && !isSet(lastId);
}

const isFirstAgain = (now: Marks, first: Marks) =>
  now.head === first.head && (now.hasIds || now.size !== first.size || now.digest === first.digest);

/** The items that were not given already. `isOver` where this page shows that the one before it was the last. */
export function freshItems(facts: Facts, marks: Marks): { fresh: unknown[]; isOver?: boolean } {
  const { items, before, envelope } = facts;
  if (!before) return { fresh: items };
  const fault = (what: string) => new CallError("upstream_error", `${quote(facts.call)} ${what}`);
  const { onward, total = 0, skipped = 0, given } = before;
  const asked = "input" in onward ? onward : undefined;
  const canShift = isByPosition(onward, facts.inputs);
  if (canShift && skipped + given < total && (envelope.total ?? total) < total)
    throw fault(
      "lost items during the walk, so its pages have shifted and others could be missed. Collect the items before you change them, or try again.",
    );

  const isSame = items.length > 0 && marks.digest === before.digest;
  // The first request named no page, so page 1 is either the second or the first again. If it is shorter, the first was all.
  if (asked?.by === "page" && asked.value === 1 && (asked.isProbe ? isFirstAgain(marks, before) : isSame))
    return { fresh: items.slice(before.size), isOver: items.length < before.size };
  if (asked?.isCheck && isSame) return { fresh: [], isOver: true };
  if (asked && isSame)
    throw fault(
      `gave the same page again, so it does not page by ${quote(asked.input)}. The operator can set \`paging\`.`,
    );

  // Offsets may count from 1, though nothing said so.
  const overlaps = asked?.by === "offset" && before.tail === marks.head;
  if (overlaps && !marks.hasIds && asked.isProbe)
    throw fault(
      `ends one page and begins the next with equal items, so ${quote(asked.input)} may count from 1. Give it the first item's number.`,
    );
  // New items at the head of a list push old ones on to the next page.
  const recent = new Set(canShift && marks.hasIds ? before.recent : []);
  const rest = items.slice(overlaps && marks.hasIds ? 1 : 0);
  return { fresh: recent.size ? rest.filter((item) => !recent.has(markOf(item))) : rest };
}
