import type { CallError } from "../base/errors.js";

const MOST_CARRIED = 1000;

/** Things that stay with the host, while a VM holds only their numbers. */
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

  /** Gives an item up, so that what it holds can be freed. */
  take(number: unknown): T | undefined {
    const item = this.get(number);
    if (item) this.items[Number(number) - this.forgotten - 1] = undefined;
    return item;
  }

  /** A copy that goes on counting, with only the latest items, so that a long session does not grow. */
  carried(): Numbered<T> {
    return new Numbered(
      this.items.slice(-MOST_CARRIED),
      this.forgotten + Math.max(0, this.items.length - MOST_CARRIED),
    );
  }
}

export interface Handles {
  /** A script that ends with an error that it was given is reported from this copy, which it cannot alter. */
  errors: Numbered<CallError>;
  /** Where each walk of `each` has come to. */
  positions: Numbered<{ path: string; position: unknown; leave?(): void }>;
}

export const handlesAfter = (earlier?: Handles): Handles => ({
  errors: earlier?.errors.carried() ?? new Numbered(),
  positions: earlier?.positions.carried() ?? new Numbered(),
});
