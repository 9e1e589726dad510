// What a source that writes in the script's transaction reports to the run: read sets, write sets and gated effects.

import type { Change } from "../base/errors.js";
import type { Fields } from "../base/json.js";
import type { RetryableConflict } from "./participant.js";

/** What a write changed, by names that are the same through every source. */
export interface WriteSetEntry {
  /** The database's identity. */
  databaseId: string;
  /** Absent if it may have changed any table there, as a trigger may. */
  table?: string;
  action: Change["action"];
  /** The columns that an update set. */
  columns?: readonly string[];
}

/** What a read looked at. Without `tables`, it may have been any table in that database. */
export interface ReadSet {
  databaseId: string;
  tables?: ReadonlySet<string>;
}

export const overlaps = (readSet: ReadSet, { databaseId, table }: WriteSetEntry): boolean =>
  readSet.databaseId === databaseId && (!table || !readSet.tables || readSet.tables.has(table));

/** When in an attempt a read was made, and by whom. */
export interface ReadOrigin {
  /** How many external writes the attempt had made by then. */
  externalWrites: number;
  /** The write action that made the read, if any. */
  action: object | undefined;
}

/** A read in the run's read set, and where it was made. */
export interface TrackedRead {
  readSet: ReadSet;
  origin: ReadOrigin;
}

/** One write by key, or the rows of one resource that its cascades reached. */
export interface Effect {
  call: string;
  input: unknown;
  /** Set on a cascade: how many of its rows the caller may read. */
  rows?: number;
  /** Present if a person must approve it. */
  question?: {
    changes: Change[];
    /** All that the approval depends on. It is never shown, and has placeholders for generated keys. */
    fingerprintInput: unknown;
  };
}

/** The values that databases generate for a run's rows. */
export interface GeneratedValues {
  /** What an earlier attempt got for the next create of this resource, or for the one so many `ahead` of it. */
  fromEarlierAttempt(resource: string, ahead: number): Fields | undefined;
  /** Records a new row's generated key, and its other generated values. */
  add(resource: string, key: Fields, defaults: Fields): void;
  /** Records a time that a write stamped on a row, which will differ in the next attempt. */
  addTimestamp(value: unknown): void;
  /** If the value is the new key of one of these resources, returns a placeholder that is the same in every attempt. */
  placeholder(resources: readonly string[], value: unknown): unknown;
}

/** How a source that writes in the script's transaction reports to the run. */
export interface RunTracker {
  readonly origin: ReadOrigin;
  readonly generated: GeneratedValues;
  /** Throws `RetryableConflict` if the change could depend on one of these reads. */
  assertCurrent(outdated: TrackedRead[], change: WriteSetEntry, resource: string): void;
  /** Reports what a write did. Without `effects`, it counts as one write under the callable's own name. */
  recordWrite(writeSet: WriteSetEntry[], effects?: Effect[]): void;
  /** Makes the script start again, also if the application's code catches the error. Returns the error to throw. */
  retry(error: RetryableConflict): Error;
  /** What has been changed by, and since, the first write that is not yet approved. */
  unapproved(): WriteSetEntry[];
  /** Stops the attempt to ask now, because this call could show what only an unapproved write allows. */
  suspendForApproval(): never;
}
