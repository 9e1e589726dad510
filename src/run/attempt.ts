import { CallError } from "../base/errors.js";
import type { RetryableConflict } from "../catalog/participant.js";
import { Effects, type Gated } from "./effects.js";
import { Generated } from "./generated.js";
import { type Journal, type PastRead, ReadReplayCache, Replay } from "./journal.js";

export const HELD = new CallError("approval_required", "This run waits for a person's approval.");

/** One pass through a run's script. A run makes another after a question, and when another writer got in its way. */
export class Attempt {
  readonly effects: Effects;
  readonly generated: Generated;
  readonly replay: Replay;
  readonly recall: ReadReplayCache;
  readonly began = performance.now();
  calls = 0;
  /** Why it ends early: `HELD`, or a `RetryableConflict`. Calls under way finish first, and no script can catch it. */
  halted: CallError | undefined;

  constructor(
    private readonly journal: Journal,
    reads: PastRead[],
  ) {
    this.effects = new Effects(journal);
    this.generated = new Generated(journal);
    this.replay = new Replay(journal);
    this.recall = new ReadReplayCache([...(journal.reads ?? []), ...reads]);
  }

  get mustRestart(): boolean {
    return this.halted !== undefined && this.halted !== HELD;
  }

  /** `unsent` is the gated call that the question stops short of. */
  hold(unsent?: Gated): CallError {
    this.effects.fix(unsent);
    this.halted ??= HELD;
    return this.halted;
  }

  /** It overrules a hold: a question must not rest on outdated reads. */
  restart(cause: RetryableConflict): void {
    if (!this.mustRestart || cause.retryKey) this.halted = cause;
  }

  /** Leaves in the journal what the next attempt needs to make the same calls. */
  handOver(): void {
    const calls = [...this.journal.entries, ...this.effects.standing.map(({ pending }) => pending)];
    this.generated.keepPassedOn(calls.map(({ input }) => input));
  }
}
