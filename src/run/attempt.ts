import { CallError } from "../base/errors.js";
import { truncate } from "../base/suggest.js";
import type { RetryableConflict } from "../catalog/participant.js";
import { GatedEffects } from "./gated-effects.js";
import { Generated } from "./generated.js";
import type { Journal } from "./journal.js";
import { Replay } from "./replay.js";
import { Walks } from "./walks.js";

/** Why an attempt ends early. `error` is what its remaining calls get. */
export type Interruption =
  { is: "needsApproval" | "failed"; error: CallError } | { is: "retry"; error: RetryableConflict };

export const NEEDS_APPROVAL: Interruption = {
  is: "needsApproval",
  error: new CallError("approval_required", "This run waits for a person's approval."),
};

/** A retry outranks the others, since they may result from outdated reads. One that rolls back outranks all. */
const rankOf = (interruption: Interruption) =>
  interruption.is === "retry" ? (interruption.error.retryKey ? 3 : 2) : Number(interruption.is === "failed");

const MAX_WARNINGS = 10;

/** One pass through a run's script. A run makes another after an approval, and after a conflict with another writer. */
export class Attempt {
  readonly effects: GatedEffects;
  readonly generated: Generated;
  readonly replay: Replay;
  readonly began = performance.now();
  /** The running calls of actions that are outside the script's transaction. */
  readonly runningActions = new Set<{ call: string }>();
  /** Sentences for the answer, on results that rest on an assumption. */
  readonly warnings = new Set<string>();
  readonly walks = new Walks((sentence) => this.warn(sentence));
  calls = 0;
  /** Counts both those that were sent and those that were replayed. */
  externalWrites = 0;
  /** Calls that are running finish first. No script can catch it. */
  interruption: Interruption | undefined;

  constructor(journal: Journal) {
    this.effects = new GatedEffects(journal);
    this.generated = new Generated(journal);
    this.replay = new Replay(journal);
  }

  /** Whether its work will be discarded. Under `needsApproval`, calls go on, so that one question lists them all. */
  get isAbandoned(): boolean {
    return !!this.interruption && this.interruption.is !== "needsApproval";
  }

  warn(sentence: string): void {
    if (this.warnings.size < MAX_WARNINGS) this.warnings.add(truncate(sentence, 500));
  }

  /** Returns the error to throw. */
  interrupt(next: Interruption): CallError {
    if (!this.interruption || rankOf(next) > rankOf(this.interruption)) this.interruption = next;
    return this.interruption.error;
  }
}
