// How a page fits on to the one before it. Items without ids may be equal and still be two.

import { CallError } from "../../base/errors.js";
import { digestOf, isRecord, ownValue } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import { INPUTS, REPLY, squashed } from "./conventions.js";
import { isBlank } from "./envelope.js";
import { type Input, pagingInputs } from "./inputs.js";
import type { Facts, Marks, Way } from "./step.js";

const MARK_LENGTH = 16;

const markOf = (item: unknown) => digestOf(item).slice(0, MARK_LENGTH);

function idsOf(items: unknown[]): string[] | undefined {
  const name = REPLY.id.find((each) => items.every((item) => isRecord(item) && !isBlank(ownValue(item, each))));
  const ids = items.map((item) => markOf(name && isRecord(item) && ownValue(item, name)));
  return name && new Set(ids).size === items.length ? ids : undefined;
}

export function marksOf({ items, before }: Facts): Marks {
  // One item cannot show that its id tells items apart.
  const ids = items.length > 1 || before?.ids ? idsOf(items) : undefined;
  const marked = ids ?? items;
  const [digest = "", head = "", tail = ""] = [marked, marked.slice(0, 1), marked.slice(-1)].map(digestOf);
  return { digest, head, tail, size: items.length, ids };
}

/** Whether the page was asked for by a number, which names other items once the list has changed. */
function isByPosition(way: Way, inputs: Input[]): boolean {
  if ("input" in way) return way.by === "offset" || way.by === "page";
  const { page, offset, cursor, lastId } = pagingInputs(inputs);
  const query = new URL(way.url).searchParams;
  const isSet = (input: Input | undefined) => !!input && query.has(input.name);
  return (isSet(page) || isSet(offset)) && !isSet(cursor) && !isSet(lastId);
}

/** Where the first page begins again on this one, after items that are newer. */
function restartOn({ ids, head, size, digest }: Marks, first: Marks): number | undefined {
  const known = first.ids;
  if (!ids || !known) return head === first.head && (size !== first.size || digest === first.digest) ? 0 : undefined;
  const start = ids.indexOf(known[0] ?? "");
  return start === 0 || (start > 0 && ids[start + 1] === known[1]) ? start : undefined;
}

/** How many ids at the head of a page repeat the end of the one before. */
function overlapOf(ids: string[] = [], earlier: string[] = []): number {
  const start = earlier.indexOf(ids[0] ?? "");
  return start >= 0 && earlier.slice(start).every((id, index) => id === (ids[index] ?? id))
    ? earlier.length - start
    : 0;
}

/** Among such items, two equal ones are more likely the same. */
const areUnique = (items: unknown[]) => items.length > 2 && new Set(items.map(markOf)).size === items.length;

interface Fit {
  /** The items that were not given already. */
  fresh: unknown[];
  /** This page shows that the one before it was the last. */
  isOver?: boolean;
}

export function fitOf(facts: Facts, marks: Marks): Fit {
  const { items, before, envelope } = facts;
  if (!before) return { fresh: items };
  const fault = (what: string) => new CallError("upstream_error", `${quote(facts.call)} ${what}`);
  const { onward, total = 0, skipped, given } = before;
  const asked = "input" in onward ? onward : undefined;
  const canShift = isByPosition(onward, facts.inputs);
  // Past the end, some say that the total is 0.
  const isAmid = skipped === undefined ? items.length > 0 : skipped + given < total;
  if (canShift && isAmid && (envelope.total ?? total) < total)
    throw fault(
      "lost items during the walk, so its pages have shifted and others could be missed. Collect the items before you change them, or try again.",
    );

  const isSame = items.length > 0 && marks.digest === before.digest;
  // The first request named no page, so page 1 is either the second or the first again. If it is shorter, the first was all.
  const restart =
    asked?.by === "page" && asked.value === 1 && (asked.isProbe || isSame) ? restartOn(marks, before) : undefined;
  if (restart !== undefined) return { fresh: items.slice(restart + before.size), isOver: items.length < before.size };
  if (asked?.isCheck && (isSame || marks.ids?.every((id) => before.ids?.includes(id))))
    return { fresh: [], isOver: true };
  if (asked && isSame)
    throw fault(
      `gave the same page again, so it does not page by ${quote(asked.input)}. The operator can set \`paging\`.`,
    );

  // Offsets may count from 1, though nothing said so.
  const mayCountFromOne = asked?.by === "offset" && asked.isProbe && before.tail === marks.head;
  if (mayCountFromOne && !marks.ids && (INPUTS.looseOffset.includes(squashed(asked.input)) || areUnique(items)))
    throw fault(
      `ends one page and begins the next with equal items, so ${quote(asked.input)} may count from 1. Give it the first item's number.`,
    );
  // New items at the head of a list push old ones on to the next page. A steady total says that none came.
  const isSteady = before.firstTotal !== undefined && envelope.total === before.firstTotal;
  const mayOverlap = mayCountFromOne || (canShift && !isSteady);
  return { fresh: items.slice(mayOverlap ? overlapOf(marks.ids, before.ids) : 0) };
}
