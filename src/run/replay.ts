// Matches one attempt's external calls with those of earlier attempts, by call and input.

import { CallError } from "../base/errors.js";
import { canonicalJson } from "../base/json.js";
import { memo } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import type { ExternalRead, Journal, SentWrite } from "./journal.js";

type Keyed = Omit<ExternalRead, "reply">;

const keyOf = ({ call, input, page, raw }: Keyed) => canonicalJson([call, input, page, raw]);

export class Multiset<T extends Keyed> {
  private readonly byKey = new Map<string, T[]>();

  constructor(items: readonly T[]) {
    for (const item of items) this.add(item);
  }

  add(item: T): void {
    memo(this.byKey, keyOf(item), () => []).push(item);
  }

  /** Removes and returns the oldest equal item. */
  take(wanted: Keyed): T | undefined {
    const key = this.byKey.size ? keyOf(wanted) : "";
    const items = this.byKey.get(key);
    if (items?.length === 1) this.byKey.delete(key);
    return items?.shift();
  }

  get rest(): T[] {
    return [...this.byKey.values()].flat();
  }
}

export const diverged = ({ call }: SentWrite): CallError =>
  new CallError(
    "conflict",
    `Data changed after ${quote(call)} went out, and that call would now be different, so nothing more was done.`,
  );

/** A refused call had no effect, so a later attempt need not make it. */
const wasRefused = ({ error, sent }: SentWrite) =>
  (error?.class === "invalid" || error?.class === "forbidden") && sent.every(({ status }) => status === "failed");

export class Replay {
  readonly reads: Multiset<ExternalRead>;
  readonly writes: Multiset<SentWrite>;

  constructor(journal: Journal) {
    this.reads = new Multiset(journal.reads);
    this.writes = new Multiset(journal.content.entries);
  }

  /** A sent write that this attempt has not made again, and that is not among the calls which it is making now. */
  unmatched(calls: readonly { path: string; input: unknown }[] = []): SentWrite | undefined {
    const rest = this.writes.rest.filter((entry) => !wasRefused(entry));
    const current = new Multiset(rest.length ? calls.map(({ path, input }) => ({ call: path, input })) : []);
    return rest.find((entry) => !current.take(entry));
  }
}
