import type { TransactionParticipant } from "../catalog/participant.js";

/** Which of a script's effects are real. */
export interface RunMode {
  /** Whether it makes external writes. */
  sendsOut: boolean;
  /** Whether it may stop to ask a person. */
  asks: boolean;
  /** Whether it commits to these participants. If not, everything rolls back. */
  commits(participants: TransactionParticipant[]): boolean;
}

export const NORMAL_RUN: RunMode = { sendsOut: true, asks: true, commits: () => true };
export const DRY_RUN: RunMode = { sendsOut: false, asks: false, commits: () => false };
