import type { ClockUse } from "../base/time.js";

/** The clock of one step. It first replays the readings of an earlier attempt, and then returns the real time. */
export class StepClock {
  private readonly fresh: number[] = [];
  private at = 0;
  private wasRead = false;

  /** `recorded` holds pairs of a time and how often it was read. */
  constructor(private readonly tape: number[] = []) {}

  get use(): ClockUse | undefined {
    return this.wasRead ? { unplayed: this.tape.slice(this.at), fresh: this.fresh } : undefined;
  }

  read(): number {
    const { tape, fresh, at } = this;
    const [recorded, repeats = 1] = [tape[at], tape[at + 1]];
    this.wasRead = true;
    if (recorded !== undefined) {
      if (repeats > 1) tape[at + 1] = repeats - 1;
      else this.at += 2;
      return recorded;
    }
    const now = Date.now();
    if (fresh.at(-2) === now) fresh.push((fresh.pop() ?? 0) + 1);
    else fresh.push(now, 1);
    return now;
  }
}
