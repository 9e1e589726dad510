/** The clock of one step. It first repeats the readings of an earlier attempt, then tells the real time. */
export class StepClock {
  private at = 0;
  private repeats = 0;

  /** `tape` holds pairs of a time and how often it was read. New readings are added to it. */
  constructor(readonly tape: number[] | undefined) {}

  read(): number {
    const { tape } = this;
    if (!tape) return Date.now();
    if (this.at < tape.length && this.repeats === tape[this.at + 1]) {
      this.at += 2;
      this.repeats = 0;
    }
    if (this.at >= tape.length) {
      const now = Date.now();
      if (tape.at(-2) !== now) tape.push(now, 0);
      this.at = tape.length - 2;
      this.repeats = tape[this.at + 1] ?? 0;
      tape[this.at + 1] = this.repeats + 1;
    }
    this.repeats++;
    return tape[this.at] ?? 0;
  }
}
