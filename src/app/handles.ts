// Host objects that a VM refers to only by number.

import type { CallError } from "../base/errors.js";

const MOST_CARRIED = 1000;

/** A table of host objects, indexed by the numbers that the VM holds. */
class Numbered<T> {
  constructor(
    private readonly items: (T | undefined)[] = [],
    private readonly forgotten = 0,
  ) {}

  add(item: T): number {
    return this.forgotten + this.items.push(item);
  }

  get(number: unknown): T | undefined {
    return typeof number === "number" ? this.items[number - this.forgotten - 1] : undefined;
  }

  /** Removes and returns an item, so that it can be garbage collected. */
  take(number: unknown): T | undefined {
    const item = this.get(number);
    if (item) this.items[Number(number) - this.forgotten - 1] = undefined;
    return item;
  }

  /** A copy with the same numbering but only the latest items, so that a long session does not grow. */
  carried(): Numbered<T> {
    return new Numbered(
      this.items.slice(-MOST_CARRIED),
      this.forgotten + Math.max(0, this.items.length - MOST_CARRIED),
    );
  }
}

export interface Handles {
  /** The errors that calls returned. A script that raises one is reported from this copy, which it cannot alter. */
  errors: Numbered<CallError>;
  /** The position of each iteration of `each`. */
  positions: Numbered<{ path: string; position: unknown; leave?(): void }>;
}

export const handlesAfter = (earlier?: Handles): Handles => ({
  errors: earlier?.errors.carried() ?? new Numbered(),
  positions: earlier?.positions.carried() ?? new Numbered(),
});
