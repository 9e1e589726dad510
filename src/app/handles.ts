// Host objects that a VM refers to only by number.

import type { CallError } from "../base/errors.js";

const MAX_CARRIED = 1000;

/** A table of host objects, indexed by the numbers that the VM holds. */
class HandleTable<T> {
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
  carried(): HandleTable<T> {
    return new HandleTable(
      this.items.slice(-MAX_CARRIED),
      this.forgotten + Math.max(0, this.items.length - MAX_CARRIED),
    );
  }
}

export interface Handles {
  /** The errors that calls returned. A script that raises one is reported from this copy, which it cannot alter. */
  errors: HandleTable<CallError>;
  /** The position of each iteration of `each`, with its input, so that a large one leaves the VM only once. */
  positions: HandleTable<{ path: string; input: unknown; position: unknown; close?(): void }>;
}

export const handlesAfter = (earlier?: Handles): Handles => ({
  errors: earlier?.errors.carried() ?? new HandleTable(),
  positions: earlier?.positions.carried() ?? new HandleTable(),
});
