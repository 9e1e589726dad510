// The journal: what every attempt of a run must share. It is stored with a waiting run, so its keys are part of the
// store's format, and it holds nothing of the caller.

import type { ErrorCode, ErrorInfo } from "../base/errors.js";
import { estimateBytes, type Fields } from "../base/json.js";
import type { WriteSummary } from "./write.js";

export interface Reply {
  result?: unknown;
  error?: ErrorInfo;
}

/** One database call of a write action, with the digest of its result or the code of its error. */
export interface RecordedCall {
  call: string;
  input: unknown;
  page?: "first" | "next";
  digest?: string;
  code?: ErrorCode;
  /** The generated values of each row that it created. */
  created?: Fields[];
  /** Format 1 has these in place of the last three: a new row's key, and the digest of a read. */
  key?: Fields;
  saw?: string;
}

/** A call, or the calls that were made inside one savepoint. */
export type RedoEntry = RecordedCall | { steps: RedoEntry[]; isKept?: boolean };

/** An external write that has gone out. */
export interface SentWrite extends Reply {
  call: string;
  input: unknown;
  isApproved?: boolean;
  /** What went out with it, including the external writes of an action. */
  sent: WriteSummary[];
  /** An action's database calls. They roll back with the attempt, so the next one makes them again. */
  redo: RedoEntry[];
}

/** A read of an API, a tool or an action. Without `reply`, it must be made again. */
export interface ExternalRead {
  call: string;
  input: unknown;
  page?: { position: unknown };
  raw?: true;
  reply?: Reply;
}

export interface JournalData {
  seed: number;
  startedAt: number;
  /** The clock readings of each VM, as pairs of a time and how often it was read. */
  clock: Record<string, number[]>;
  entries: SentWrite[];
  /** The generated values to reuse, for each create callable in order. */
  keys: Record<string, Fields[]>;
  /** The reads that a person approved. */
  reads?: ExternalRead[];
  /** The fingerprints in the latest question, except those of calls that have gone out since. */
  asked?: string[];
  /** The fingerprints of earlier questions, which were approved too. */
  granted?: string[];
}

export class Journal {
  private readonly data: JournalData;
  /** Other external reads are replayed only on a retry. After an approval they are made afresh. */
  private readonly cachedReads: ExternalRead[] = [];
  private unmeasured: unknown;

  /** `cacheBytes` is the memory for the replies of those reads. */
  constructor(
    private cacheBytes: number,
    stored?: JournalData,
  ) {
    const seed = Math.floor(Math.random() * Number.MAX_SAFE_INTEGER);
    this.data = stored ?? { seed, startedAt: Date.now(), clock: {}, entries: [], keys: {} };
  }

  get content(): Readonly<JournalData> {
    return this.data;
  }

  get reads(): ExternalRead[] {
    return [...(this.data.reads ?? []), ...this.cachedReads];
  }

  recordSent(entry: SentWrite): void {
    this.data.entries.push(entry);
  }

  /** Registers an external read for replay. Returns a callback that stores its reply. */
  recordRead(read: ExternalRead, isApproved: boolean): (reply: Reply) => void {
    if (isApproved) this.data.reads = [...(this.data.reads ?? []), read];
    else if (this.cacheBytes > 0) this.cachedReads.push(read);
    return (reply) => {
      // Each reply is measured when the next one comes, so a script with one large reply never pays for that.
      this.cacheBytes -= estimateBytes(this.unmeasured, this.cacheBytes);
      this.unmeasured = [read.input, reply];
      if (isApproved || this.cacheBytes > 0) read.reply = reply;
    };
  }

  /** A copy of a VM's clock readings so far. */
  clockOf(vm: number): number[] {
    const { clock } = this.data;
    // The first release kept the readings of each step apart, under `vm.step`.
    clock[vm] ??= Object.entries(clock).flatMap(([key, readings]) => (key.startsWith(`${vm}.`) ? readings : []));
    return [...clock[vm]];
  }

  recordClock(vm: number, readings: number[]): void {
    for (const each of readings) this.data.clock[vm]?.push(each);
  }

  generatedFor(resource: string, index: number): Fields | undefined {
    return this.data.keys[`${resource}.create`]?.[index];
  }

  /** Makes later attempts reuse these values for the create at this index. */
  keepGenerated(resource: string, index: number, values: Fields): void {
    const kept = this.data.keys[`${resource}.create`] ?? [];
    kept[index] = { ...kept[index], ...values };
    this.data.keys[`${resource}.create`] = kept;
  }

  /** Removes the approval of a call that is going out, so that it is used once. */
  useApproval(index: number): void {
    this.data.asked?.splice(index, 1);
  }

  recordQuestion(fingerprints: string[], granted: Iterable<string>): void {
    this.data.granted = [...granted];
    this.data.asked = fingerprints;
  }
}
