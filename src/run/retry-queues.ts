import { abortable, Mutex } from "../base/concurrency.js";
import { memo, once } from "../base/memo.js";

/** A script that has not committed by then is waiting for something else, and must not hold up the queue. */
const MAX_TURN_MS = 1000;

/** Queues for scripts that lost a race for the same thing, so that they run again one by one and all get through. */
export class RetryQueues {
  private readonly retryQueues = new Map<string, { turns: Mutex; users: number }>();

  /** Gives the function that ends the turn. */
  async enter(name: string, signal: AbortSignal): Promise<() => void> {
    const lane = memo(this.retryQueues, name, () => ({ turns: new Mutex(), users: 0 }));
    const depart = () => --lane.users || this.retryQueues.delete(name);
    lane.users++;
    const release = await lane.turns
      .acquire((turn) => abortable(turn, signal))
      .catch((error: unknown) => {
        depart();
        throw error;
      });
    const leave = once(() => {
      clearTimeout(timer);
      depart();
      release();
    });
    const timer = setTimeout(leave, MAX_TURN_MS);
    return leave;
  }
}
