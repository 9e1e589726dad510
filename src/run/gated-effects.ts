// Compares what an attempt does with what a person approved.

import type { PendingWrite } from "../base/errors.js";
import { canonicalJson, digestOf } from "../base/json.js";
import type { WriteSetEntry } from "../catalog/effects.js";
import { Generated } from "./generated.js";
import { Journal, type JournalData } from "./journal.js";
import type { Write } from "./write.js";

/** Something that needs a person's approval. Two with the same fingerprint are the same thing to approve. */
export interface GatedEffect {
  pending: PendingWrite;
  fingerprint: string;
  /** Absent for a call that has not been made yet. */
  write?: Write;
}

export const gatedEffect = (pending: PendingWrite, fingerprintInput: unknown, write?: Write): GatedEffect => ({
  pending,
  fingerprint: digestOf(canonicalJson([pending.call, fingerprintInput])),
  write,
});

/**
 * The first release stored no fingerprints. Those of external calls are recomputed from their input, and database
 * writes need approval again.
 */
export function withFingerprints(stored: JournalData, pending: PendingWrite[]): JournalData {
  const fingerprintOf = (each: PendingWrite) =>
    gatedEffect(each, new Generated(new Journal(0)).withPlaceholders(each.input)).fingerprint;
  return { ...stored, asked: stored.asked ?? pending.map(fingerprintOf) };
}

const isOpen = (write: Write | undefined) => !write || write.status === "open";

/** The gated effects of one attempt, in order. */
export class GatedEffects {
  private made: GatedEffect[] = [];
  private isFrozen = false;
  private readonly everApproved: Set<string>;
  private firstUnapproved: Write | undefined;
  private readonly unapprovedChanges = new Map<string, { change: WriteSetEntry; write: Write }>();

  constructor(private readonly journal: Journal) {
    this.everApproved = new Set([...(journal.content.granted ?? []), ...this.lastApproved]);
  }

  /** A run resumes only once its question is approved, so what was asked is what is approved. */
  private get lastApproved(): readonly string[] {
    return this.journal.content.asked ?? [];
  }

  /** The effects that the script has not undone. */
  get current(): GatedEffect[] {
    return this.isFrozen ? this.made : this.made.filter(({ write }) => isOpen(write));
  }

  /** Whether they are exactly the approved list, as they must be to commit. */
  get areApproved(): boolean {
    return this.current.length === this.lastApproved.length && this.areApprovedSoFar();
  }

  /** Whether they, followed by `next`, are the start of the approved list. */
  areApprovedSoFar(next?: GatedEffect): boolean {
    return [...this.current, ...(next ? [next] : [])].every(
      ({ fingerprint }, index) => fingerprint === this.lastApproved[index],
    );
  }

  /** Adds a write that has been made in the transaction. Returns whether a person has agreed to it. */
  add(effect: GatedEffect): boolean {
    this.made.push(effect);
    if (this.everApproved.has(effect.fingerprint)) return true;
    if (this.firstUnapproved?.status !== "open") this.firstUnapproved = effect.write;
    return false;
  }

  /** A write that follows an unapproved one counts as unapproved too, since that one may be what allowed it. */
  recordWriteSet(writeSet: WriteSetEntry[], write: Write): void {
    for (const change of this.firstUnapproved?.status === "open" ? writeSet : []) {
      const key = canonicalJson(change);
      if (this.unapprovedChanges.get(key)?.write.status !== "open") this.unapprovedChanges.set(key, { change, write });
    }
  }

  unapproved(): WriteSetEntry[] {
    return [...this.unapprovedChanges.values()].flatMap(({ change, write }) => (isOpen(write) ? change : []));
  }

  /** Freezes the list, since stopping the script undoes the writes in it. `unsent` is the call that must wait. */
  freeze(unsent?: GatedEffect): void {
    this.made = unsent ? [...this.current, unsent] : this.current;
    this.isFrozen = true;
  }

  /** Makes the list the run's next question. */
  ask(): PendingWrite[] {
    this.journal.recordQuestion(
      this.current.map(({ fingerprint }) => fingerprint),
      this.everApproved,
    );
    return this.current.map(({ pending }) => pending);
  }
}
