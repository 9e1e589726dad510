import type { ClockUse } from "../base/time.js";
import type { Journal } from "./journal.js";

/** Plays one VM the clock readings of earlier attempts, and records those that go beyond them. */
export class ClockTape {
  private readonly recorded: number[];
  private unplayed: number[];

  constructor({ clock }: Journal, vm: number) {
    // An earlier release kept a tape for each step, under `vm.step`, in the order of the steps.
    const steps = Object.entries(clock).filter(([place]) => place.startsWith(`${vm}.`));
    this.recorded = clock[vm] ?? steps.flatMap(([, tape]) => tape);
    clock[vm] = this.recorded;
    this.unplayed = [...this.recorded];
  }

  /** The readings for the next step to repeat. */
  get ahead(): number[] | undefined {
    return this.unplayed.length ? this.unplayed : undefined;
  }

  advance({ unplayed, fresh }: ClockUse): void {
    this.unplayed = unplayed;
    for (const each of fresh) this.recorded.push(each);
  }
}
