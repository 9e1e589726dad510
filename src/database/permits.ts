import { Semaphore } from "../base/concurrency.js";
import { type BeginOptions, waitToBegin } from "./database.js";

/** Limits the connections that are held while a script runs Lua or waits. The rest are kept for single statements. */
export class ConnectionPermits {
  private readonly longLived: Semaphore;

  constructor(private readonly poolSize: number) {
    this.longLived = new Semaphore(Math.max(1, poolSize - Math.ceil(poolSize / 5)));
  }

  /** Returns the function that releases the permit, or undefined if few connections are free. */
  forCursor(): (() => void) | undefined {
    return this.longLived.tryAcquire(Math.ceil(this.poolSize / 2));
  }

  async forTransaction(options: BeginOptions): Promise<() => void> {
    return options.isShortLived ? () => {} : this.longLived.acquire(waitToBegin(options));
  }
}
