import type { PendingWrite } from "../base/errors.js";
import { canonicalJson, digestOf } from "../base/json.js";
import type { WriteSetEntry } from "../catalog/effects.js";
import { Generated } from "./generated.js";
import type { Journal } from "./journal.js";
import type { Write } from "./transaction.js";

/** Something that needs a person's approval. Two with one seal are the same thing to approve. */
export interface Gated {
  pending: PendingWrite;
  seal: string;
  /** The write that it stands or falls with. One that has not been made yet has none. */
  write?: Write;
}

export const gated = (pending: PendingWrite, basis: unknown, write?: Write): Gated => ({
  pending,
  seal: digestOf(canonicalJson([pending.call, basis])),
  write,
});

/** Format 1 kept no seals. An outside call's follows from its input, and a database write is asked about once more. */
export const sealsOfEarlierRelease = (journal: Journal, pending: PendingWrite[]): string[] =>
  pending.map((each) => gated(each, new Generated(journal).standInsFor(each.input)).seal);

const stands = (write: Write | undefined) => !write || write.status === "open";

/** The gated effects of one attempt, in order, beside the list that a person approved. */
export class Effects {
  private made: Gated[] = [];
  private isFixed = false;
  private readonly granted: Set<string>;
  private firstUnapproved: Write | undefined;
  private readonly traces = new Map<string, { trace: WriteSetEntry; write: Write }>();

  constructor(private readonly journal: Journal) {
    this.granted = new Set([...(journal.granted ?? []), ...this.approved]);
  }

  /** A run goes on only once its question is approved, so what was asked is what is approved. */
  private get approved(): string[] {
    return this.journal.asked ?? [];
  }

  /** One that the script has undone is no longer among them. */
  get standing(): Gated[] {
    return this.isFixed ? this.made : this.made.filter(({ write }) => stands(write));
  }

  /** Whether they are exactly the approved list. */
  get areApproved(): boolean {
    return this.standing.length === this.approved.length && this.beginApproved(this.standing);
  }

  private beginApproved(effects: Gated[]): boolean {
    return effects.every(({ seal }, index) => seal === this.approved[index]);
  }

  private get isRehearsing(): boolean {
    return this.firstUnapproved?.status === "open";
  }

  /** Adds a write that has been made in the transaction. Tells whether a person has agreed to it. */
  add(effect: Gated): boolean {
    this.made.push(effect);
    if (this.granted.has(effect.seal)) return true;
    if (!this.isRehearsing) this.firstUnapproved = effect.write;
    return false;
  }

  /** A write that follows an unapproved one counts too, since that one may be what allowed it. */
  trace(traces: WriteSetEntry[], write: Write): void {
    for (const trace of this.isRehearsing ? traces : []) {
      const key = canonicalJson(trace);
      if (this.traces.get(key)?.write.status !== "open") this.traces.set(key, { trace, write });
    }
  }

  unapproved(): WriteSetEntry[] {
    return [...this.traces.values()].filter(({ write }) => stands(write)).map(({ trace }) => trace);
  }

  /** Whether a call that cannot be undone may go out now. If it is gated itself, this uses up its approval. */
  release(own?: Gated): boolean {
    const { standing } = this;
    if (!this.beginApproved(own ? [...standing, own] : standing)) return false;
    if (own) this.approved.splice(standing.length, 1);
    return true;
  }

  /** Fixes the list as it stands, before stopping the script unwinds the writes in it. */
  fix(unsent?: Gated): void {
    this.made = unsent ? [...this.standing, unsent] : this.standing;
    this.isFixed = true;
  }

  /** Makes the list the run's next question. */
  ask(): PendingWrite[] {
    const { standing } = this;
    this.journal.granted = [...this.granted];
    this.journal.asked = standing.map(({ seal }) => seal);
    return standing.map(({ pending }) => pending);
  }
}
