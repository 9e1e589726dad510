// Which items of a page were given already. Items without ids may be equal and still be two.

import { CallError } from "../../base/errors.js";
import { digestOf, isRecord, ownValue } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { INPUTS, REPLY, squashed } from "./conventions.js";
import { isBlank } from "./envelope.js";
import type { List, NextPage, Position, Step } from "./step.js";

const shortDigest = (value: unknown) => digestOf(value).slice(0, 16);

export function idsOf(items: unknown[]): string[] | undefined {
  const name = REPLY.id.find((each) => items.every((item) => isRecord(item) && !isBlank(ownValue(item, each))));
  const ids = items.map((item) => shortDigest(name && isRecord(item) && ownValue(item, name)));
  return name && new Set(ids).size === items.length ? ids : undefined;
}

/** By id where there are any, since an item's signed URL differs each time. */
export function digestsOf(items: unknown[]): Pick<Position, "ids" | "digests"> {
  const ids = idsOf(items);
  return ids ? { ids } : { digests: items.map(shortDigest) };
}

/** Whether a page is asked for by a number, which names other items once the list has changed. Undefined: perhaps. */
export function isByNumber(next: NextPage, { found }: List): boolean | undefined {
  if ("input" in next)
    return next.by === "cursor" && /^\d+$/.test(String(next.value))
      ? undefined
      : next.by === "offset" || next.by === "page";
  const query = new URL(next.url).searchParams;
  const has = (...inputs: ({ name: string } | undefined)[]) => inputs.some((input) => input && query.has(input.name));
  return has(found.cursor, found.lastId) ? false : has(found.page, found.offset) || undefined;
}

/** How many at the start of `later` repeat `earlier` from some point on. */
function overlapOf(later: string[], earlier: string[]): number {
  const start = earlier.indexOf(later[0] ?? "");
  const shared = start < 0 ? [] : earlier.slice(start, start + later.length);
  return shared.every((each, index) => each === later[index]) ? shared.length : 0;
}

/** `isOver` says that the page before this one was the last. */
export function newItemsOf(
  step: Step,
  { ids, digests }: Pick<Position, "ids" | "digests">,
): { fresh: unknown[]; isOver?: boolean; warning?: string } {
  const { items, before, envelope, list } = step;
  if (!before) return { fresh: items };
  const about = (what: string) => `${quote(list.call)} ${what}`;
  const fault = (what: string) => new CallError("upstream_error", about(what));
  const { onward, total = 0, skipped, given } = before;
  const asked = "input" in onward ? onward : undefined;
  const canShift = isByNumber(onward, list);
  // Past the end, some say that the total is 0.
  const isAmid = skipped === undefined ? items.length > 0 : skipped + given < total;
  if (canShift && isAmid && (envelope.total ?? total) < total)
    throw fault("lost items during the walk, so its pages have shifted and others could be missed. Try again.");

  const [later, earlier] = [ids ?? digests ?? [], before.ids ?? before.digests ?? []];
  const overlap = overlapOf(later, earlier);
  const isSame = overlap > 0 && overlap === later.length && overlap === earlier.length;
  // Among items that all differ, two equal ones are more likely the same.
  const areDistinct = !!ids || [later, earlier].some((each) => each.length > 2 && new Set(each).size === each.length);
  // The first request named no page, so page 1 is either the second or the first again, perhaps after newer items.
  const restart = ids || isSame || later.length !== earlier.length ? later.indexOf(earlier[0] ?? "") : -1;
  const hasRestarted = restart === 0 || (restart > 0 && !!ids && later[restart + 1] === earlier[1]);
  if (asked?.by === "page" && asked.value === 1 && (asked.isProbe || isSame) && hasRestarted)
    return { fresh: items.slice(restart + earlier.length), isOver: later.length < earlier.length };
  if (asked?.by === "offset" && asked.isCheck && asked.isProbe && isSame && later.length === 1)
    return { fresh: [], isOver: true, warning: about(`may have more items, if ${quote(asked.input)} counts from 1.`) };
  // A server that is asked for no page may send the whole list, and still point to its second page.
  const isPartOfFirst = given === earlier.length && overlap > 0 && overlap === later.length && !isSame;
  if (
    (asked?.isCheck && overlap === later.length) ||
    (isPartOfFirst && (envelope.total === given || (areDistinct && !step.total)))
  )
    return { fresh: [], isOver: true };
  if (isPartOfFirst && !ids && !step.total && new Set(earlier).size === earlier.length)
    return { fresh: items, warning: about("may have given items twice: its second page equals part of its first.") };
  if (asked && isSame)
    throw fault(
      `gave the same page again, so it does not page by ${quote(asked.input)}. The operator can set \`paging\`.`,
    );
  if (asked?.by === "lastId" && ids) {
    // Some servers begin with the item that was named. Any other repeat shows that the input takes no id.
    const start = Number(later[0] === earlier.at(-1));
    const seen = new Set(earlier);
    if (!later.slice(start).some((id) => seen.has(id))) return { fresh: items.slice(start) };
    throw fault(
      `gave items again, so ${quote(asked.input)} does not take an item's id. The operator can set \`paging\`.`,
    );
  }

  // Offsets may count from 1, though nothing said so.
  const mayCountFromOne = asked?.by === "offset" && asked.isProbe && later.length > 0 && later[0] === earlier.at(-1);
  if (mayCountFromOne && !ids && (INPUTS.looseOffset.includes(squashed(asked.input)) || areDistinct))
    throw fault(
      `ends one page and begins the next with equal items, so ${quote(asked.input)} may count from 1. Give it the first item's number.`,
    );
  // New items at the head of a list push old ones on to the next page. A steady total says that none came.
  const isSteady = before.firstTotal !== undefined && envelope.total === before.firstTotal;
  return { fresh: items.slice(ids && (mayCountFromOne || (canShift && !isSteady)) ? overlap : 0) };
}
