import type { TransactionParticipant } from "../catalog/participant.js";

/** How much of what a script does is for real. */
export interface RunMode {
  /** Whether it makes writes that cannot be undone. */
  sendsOut: boolean;
  /** Whether it may stop to ask a person. */
  asks: boolean;
  /** Whether it commits what it wrote in these places. If not, all of it rolls back. */
  commits(places: TransactionParticipant[]): boolean;
}

export const NORMAL_RUN: RunMode = { sendsOut: true, asks: true, commits: () => true };
export const DRY_RUN: RunMode = { sendsOut: false, asks: false, commits: () => false };
