import type { ClockReadings } from "../base/time.js";

/** The clock of one step. It first replays the readings of an earlier attempt, and then returns the real time. */
export class StepClock {
  private readonly fresh: number[] = [];
  private at = 0;
  private wasRead = false;

  /** `recorded` holds pairs of a time and how often it was read. */
  constructor(private readonly recorded: number[] = []) {}

  get use(): ClockReadings | undefined {
    return this.wasRead ? { unreplayed: this.recorded.slice(this.at), fresh: this.fresh } : undefined;
  }

  read(): number {
    const { recorded, fresh, at } = this;
    const [time, repeats = 1] = [recorded[at], recorded[at + 1]];
    this.wasRead = true;
    if (time !== undefined) {
      if (repeats > 1) recorded[at + 1] = repeats - 1;
      else this.at += 2;
      return time;
    }
    const now = Date.now();
    if (fresh.at(-2) === now) fresh.push((fresh.pop() ?? 0) + 1);
    else fresh.push(now, 1);
    return now;
  }
}
