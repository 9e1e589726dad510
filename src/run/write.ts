// A write, and the only code that changes its status.

import type { ErrorCode } from "../base/errors.js";
import type { TransactionParticipant } from "../catalog/participant.js";

export type WriteStatus = "committed" | "rolled_back" | "unknown" | "failed";

/** What became of the writes of one callable. */
export interface WriteSummary {
  call: string;
  count: number;
  status: WriteStatus;
  /** Why it failed. */
  code?: ErrorCode;
}

/** `open` has no outcome yet. `skipped` was not tried after all, and is not reported. */
type State = WriteStatus | "open" | "skipped";

const TRANSITIONS: Partial<Record<State, State[]>> = {
  open: ["unknown", "committed", "rolled_back", "failed", "skipped"],
  unknown: ["committed", "failed"],
  // A call that fails first rolls back its own savepoint.
  rolled_back: ["failed"],
};

export class Write {
  /** Set once it has been made in a transaction. */
  participant: TransactionParticipant | undefined;
  private state: State = "open";
  private code: ErrorCode | undefined;

  constructor(
    private readonly call: string,
    private readonly count: number,
    earlier?: WriteSummary,
  ) {
    if (earlier) [this.state, this.code] = [earlier.status, earlier.code];
  }

  get status(): State {
    return this.state;
  }

  /** Does nothing if the write's outcome is already settled. */
  moveTo(next: State, code?: ErrorCode): void {
    if (TRANSITIONS[this.state]?.includes(next)) [this.state, this.code] = [next, code];
  }

  /** `ifOpen` is the status to report while it has no outcome. */
  summary(ifOpen: WriteStatus): WriteSummary[] {
    const { call, count, state, code } = this;
    if (state === "skipped" || count === 0) return [];
    return [{ call, count, status: state === "open" ? ifOpen : state, ...(code && { code }) }];
  }
}
