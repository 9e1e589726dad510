import { CallError, type ErrorInfo, fromInfo } from "../base/errors.js";
import { canonicalJson, type Fields } from "../base/json.js";
import { memo } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import type { WriteSummary } from "./transaction.js";

export interface Reply {
  result?: unknown;
  error?: ErrorInfo;
}

export function repeat({ result, error }: Reply): unknown {
  if (error) throw fromInfo(error);
  return result;
}

/** One of an action's calls to a database: a write, or a read that a write may rest on, with a digest of what it `saw`. */
export interface Redo {
  call: string;
  input: unknown;
  /** The key that a create generated. */
  key?: Fields;
  saw?: string;
}

/** A write that could not be undone, kept so that no later attempt repeats it. */
export interface SentWrite extends Reply {
  /** Its place among the script's calls of that sort. */
  position: number;
  call: string;
  input: unknown;
  /** What went out with it, the calls of an action included. */
  sent: WriteSummary[];
  /** An action's database writes were rolled back with the attempt, so the next one makes them again. */
  redo: Redo[];
}

/** A read of an API, a tool or an action. */
export interface PastRead {
  call: string;
  input: unknown;
  page?: { position: unknown };
  raw?: true;
  /** Absent when it must be made again. */
  reply?: Reply;
}

/**
 * All that a run needs to take the same path again. It is stored, so it holds nothing of the caller.
 * A run that an earlier release stored lacks the optional parts.
 */
export interface Journal {
  seed: number;
  startedAt: number;
  /** The clock readings of each VM, as pairs of a time and how often it was read. */
  clock: Record<string, number[]>;
  entries: SentWrite[];
  /** The values that each create callable generated, in order. */
  keys: Record<string, Fields[]>;
  /** The reads that a person approved. */
  reads?: PastRead[];
  /** The seals of the effects in the latest question, less those that have gone out since. */
  asked?: string[];
  /** The seals of earlier questions, which were approved too. */
  granted?: string[];
}

export function freshJournal(): Journal {
  const seed = Math.floor(Math.random() * Number.MAX_SAFE_INTEGER);
  return { seed, startedAt: Date.now(), clock: {}, entries: [], keys: {} };
}

export const diverged = ({ call }: SentWrite): CallError =>
  new CallError(
    "conflict",
    `Data changed after ${quote(call)} went out, and that call would now be different, so nothing more was done. ` +
      "`writes` shows what went out. Do not send the same script again: it would repeat that.",
  );

/** Matches one attempt's writes with those that earlier attempts sent. */
export class Replay {
  private readonly expected: Map<number, SentWrite>;
  private positions = 0;

  constructor({ entries }: Journal) {
    this.expected = new Map(entries.map((entry) => [entry.position, entry]));
  }

  nextPosition(): number {
    return this.positions++;
  }

  /** The write that went out at this position. Throws if it is not the one that the script makes now. */
  take(position: number, call: string, input: unknown): SentWrite | undefined {
    const entry = this.expected.get(position);
    if (entry && (entry.call !== call || canonicalJson(entry.input) !== canonicalJson(input))) throw diverged(entry);
    this.expected.delete(position);
    return entry;
  }

  /** A script that ends without a write that already went out has taken another path. */
  assertComplete(): void {
    for (const entry of this.expected.values()) throw diverged(entry);
  }
}

/** Hands one attempt the replies that earlier ones got, each once and in their order. */
export class ReadReplayCache {
  private readonly replies = new Map<string, Reply[]>();

  constructor(reads: PastRead[]) {
    for (const read of reads) if (read.reply) memo(this.replies, keyOf(read), () => []).push(read.reply);
  }

  take(read: PastRead): Reply | undefined {
    return this.replies.size ? this.replies.get(keyOf(read))?.shift() : undefined;
  }
}

const keyOf = ({ call, input, page, raw }: PastRead) => canonicalJson([call, input, page, raw]);
