import type { ClockReadings } from "../base/time.js";
import type { Journal } from "./journal.js";

/** Plays one VM the clock readings of earlier attempts, and records those that go beyond them. */
export class ClockTape {
  private readonly recorded: number[];
  private unreplayed: number[];

  constructor({ clock }: Journal, vm: number) {
    // An earlier release kept a tape for each step, under `vm.step`, in the order of the steps.
    const steps = Object.entries(clock).filter(([place]) => place.startsWith(`${vm}.`));
    this.recorded = clock[vm] ?? steps.flatMap(([, tape]) => tape);
    clock[vm] = this.recorded;
    this.unreplayed = [...this.recorded];
  }

  /** The readings for the next step to repeat. */
  get ahead(): number[] | undefined {
    return this.unreplayed.length ? this.unreplayed : undefined;
  }

  advance({ unreplayed, fresh }: ClockReadings): void {
    this.unreplayed = unreplayed;
    for (const each of fresh) this.recorded.push(each);
  }
}
