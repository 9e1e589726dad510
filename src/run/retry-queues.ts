import { abortable, Mutex } from "../base/concurrency.js";
import { memo, once } from "../base/memo.js";

/** A script that has not committed by then is waiting for something else, and must not block the queue. */
const MAX_TURN_MS = 1000;

/** Scripts that conflicted over the same data retry one at a time, so that all of them succeed. */
export class RetryQueues {
  private readonly queues = new Map<string, { lock: Mutex; users: number }>();

  /** Returns the function that leaves the queue. */
  async enter(key: string, signal: AbortSignal): Promise<() => void> {
    const queue = memo(this.queues, key, () => ({ lock: new Mutex(), users: 0 }));
    const forget = () => --queue.users || this.queues.delete(key);
    queue.users++;
    const release = await queue.lock
      .acquire((turn) => abortable(turn, signal))
      .catch((error: unknown) => {
        forget();
        throw error;
      });
    const leave = once(() => {
      clearTimeout(timer);
      forget();
      release();
    });
    const timer = setTimeout(leave, MAX_TURN_MS);
    return leave;
  }
}
