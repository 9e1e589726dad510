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

/** Rejects with `onTimeout()` unless the work settles within `ms`. The work itself is not cancelled. */
export function withTimeout<T>(ms: number, work: Promise<T>, onTimeout: () => Error): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(onTimeout()), ms);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Waits for the work for at most `ms`, and ignores its outcome. */
export const settledWithin = (ms: number, work: Promise<unknown>): Promise<unknown> =>
  withTimeout(ms, work, () => new Error("timed out")).catch(() => {});

/** Runs the work with a signal that aborts with `onTimeout()` after `ms`, or earlier along with `outer`. */
export async function withTimeoutSignal<T>(
  ms: number,
  onTimeout: () => Error,
  work: (signal: AbortSignal) => Promise<T>,
  outer?: AbortSignal,
): Promise<T> {
  outer?.throwIfAborted();
  const controller = new AbortController();
  const forward = () => controller.abort(outer?.reason);
  const timer = setTimeout(() => controller.abort(onTimeout()), ms);
  outer?.addEventListener("abort", forward);
  try {
    return await work(controller.signal);
  } finally {
    clearTimeout(timer);
    outer?.removeEventListener("abort", forward);
  }
}

/** A time limit that several waits share. */
export class Deadline {
  private readonly at: number;

  constructor(ms: number) {
    this.at = performance.now() + ms;
  }

  /** The milliseconds until `graceMs` after the deadline. */
  remainingMs(graceMs = 0): number {
    return Math.min(2 ** 31 - 1, Math.max(0, this.at + graceMs - performance.now()));
  }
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
