import type { Change } from "../base/errors.js";
import type { Fields } from "../base/json.js";

/** What a write changed, by names that are the same through every source. */
export interface WriteSetEntry {
  /** The database's identity. */
  databaseId: string;
  /** Absent when it may have changed any table there, as a trigger may. */
  table?: string;
  action: Change["action"];
  /** Those that an update set. */
  columns?: readonly string[];
}

/** What a read looked at. Without `tables`, it may have been any in that place. */
export interface ReadSet {
  databaseId: string;
  tables?: ReadonlySet<string>;
}

export const overlaps = (readSet: ReadSet, { databaseId, table }: WriteSetEntry): boolean =>
  readSet.databaseId === databaseId && (!table || !readSet.tables || readSet.tables.has(table));

/** A read whose answer would now be different. */
export interface OutdatedRead {
  readSet: ReadSet;
  /** The `origin` of the call that made it. */
  origin: object | undefined;
}

/** One write by key, or the rows of one resource that its cascades reached. */
export interface Effect {
  call: string;
  input: unknown;
  /** Set on a cascade: how many of its rows the caller may read. */
  rows?: number;
  /** Present when a person must approve it. */
  question?: {
    changes: Change[];
    /** All that the approval rests on. It is never shown, and holds stand-ins in place of generated values. */
    fingerprintInput: unknown;
  };
}

/** The values that databases made for this run's new rows. */
export interface GeneratedValues {
  /** What an earlier attempt got for the next create of this resource, or for the one so many `ahead` of it. */
  fromEarlierAttempt(resource: string, ahead: number): Fields | undefined;
  /** `defaults` are the other generated values that the script was given. */
  add(resource: string, key: Fields, defaults: Fields): void;
  /** Where a value is the new key of one of these resources, something that is the same in every attempt. */
  placeholder(resources: readonly string[], value: unknown): unknown;
}

/** What a source that writes in the script's transaction tells the run, and asks of it. */
export interface RunTracker {
  /** Stands for the write action that this call is made in, if any. */
  readonly origin: object | undefined;
  readonly generated: GeneratedValues;
  /** Tells of a read. The reach is worked out only if it is needed. */
  recordRead(readSet: () => ReadSet): void;
  /** Before an update or delete. Throws `RetryableConflict` if it could rest on one of these reads. */
  assertCurrent(outdated: OutdatedRead[], change: WriteSetEntry, resource: string): void;
  /** Tells what a write did. Without `effects`, it counts as one write under the callable's own name. */
  recordWrite(traces: WriteSetEntry[], effects?: Effect[]): void;
  /** What has been changed since, and by, the first write that still waits for a person. */
  unapproved(): WriteSetEntry[];
  /** Stops the run to ask now, because this call could show what only an unapproved write allows. */
  suspendForApproval(): never;
}
