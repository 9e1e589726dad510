// Concurrency helpers: cancellation, timeouts, a mutex and a semaphore.

/** Rejects with the signal's reason as soon as it aborts. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    else signal.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}

/** Rejects with `late()` unless the work settles within `ms`. The work itself is not cancelled. */
export function withTimeout<T>(ms: number, work: Promise<T>, onTimeout: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(onTimeout()), ms);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** A FIFO lock. */
export class Mutex {
  private tail: Promise<void> = Promise.resolve();

  /** `wait` may reject to stop waiting. The lock then passes to the next waiter. */
  async acquire(wait: (turn: Promise<void>) => Promise<void> = (turn) => turn): Promise<() => void> {
    const turn = this.tail;
    let release = () => {};
    const released = new Promise<void>((resolve) => {
      release = resolve;
    });
    this.tail = turn.then(() => released);
    try {
      await wait(turn);
    } catch (error) {
      release();
      throw error;
    }
    return release;
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    const release = await this.acquire();
    try {
      return await work();
    } finally {
      release();
    }
  }
}

/** A FIFO counting semaphore. */
export class Semaphore {
  private readonly waiting = new Set<() => void>();

  constructor(private permits: number) {}

  /** Takes a permit without waiting, if that leaves `spare` permits for others. */
  tryAcquire(spare = 0): (() => void) | undefined {
    if (this.permits <= spare) return undefined;
    this.permits--;
    return this.release;
  }

  /** As `Mutex.acquire`. */
  async acquire(wait: (turn: Promise<void>) => Promise<void>): Promise<() => void> {
    if (this.tryAcquire()) return this.release;
    let admit = () => {};
    const turn = new Promise<void>((resolve) => {
      admit = resolve;
    });
    this.waiting.add(admit);
    try {
      await wait(turn);
    } catch (error) {
      if (!this.waiting.delete(admit)) this.release();
      throw error;
    }
    return this.release;
  }

  private readonly release = () => {
    const [next] = this.waiting;
    if (next && this.waiting.delete(next)) next();
    else this.permits++;
  };
}
