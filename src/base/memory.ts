// Limits the memory that replies from databases and upstream servers take, by counting their bytes as they arrive.

import { getHeapStatistics } from "node:v8";
import { CallError } from "./errors.js";

/** What all replies together may take. Decoding copies a reply, so this is well below the heap's size. */
const SHARED_BYTES = getHeapStatistics().heap_size_limit / 4;
/** A reply this small is never refused for what others take. */
const SMALL_BYTES = 2 ** 20;

let sharedBytesInUse = 0;

/** Extra bytes that a character stands for once parsed: brackets open objects, and commas and NULs delimit values. */
const OVERHEAD = new Uint8Array(256);
OVERHEAD[0] = 12;
OVERHEAD[0x2c] = 8;
OVERHEAD[0x5b] = OVERHEAD[0x7b] = 48;

/** Estimates what text or protocol bytes take in memory after parsing. `[[],[],…]` takes many times its length. */
export function parsedSize(data: string | Uint8Array): number {
  let size = data.length;
  if (typeof data === "string") for (let at = 0; at < data.length; at++) size += OVERHEAD[data.charCodeAt(at)] ?? 1;
  else for (let at = 0; at < data.length; at++) size += OVERHEAD[data[at] as number] as number;
  return size;
}

/** The memory for the replies of one call. */
export class MemoryBudget {
  private used = 0;
  private isReleased = false;

  constructor(private readonly maxBytes: number) {}

  /** Runs the work with a budget of its own. */
  static async during<T>(maxMb: number, work: (budget: MemoryBudget) => Promise<T>): Promise<T> {
    const budget = new MemoryBudget(maxMb * 2 ** 20);
    try {
      return await work(budget);
    } finally {
      budget.release();
    }
  }

  get remaining(): number {
    return Math.min(this.maxBytes - this.used, Math.max(SMALL_BYTES - this.used, SHARED_BYTES - sharedBytesInUse));
  }

  /** Throws `too_large` if the bytes do not fit. */
  take(bytes: number): void {
    if (this.isReleased) return;
    if (bytes > this.remaining) {
      const isOwnLimit = this.used + bytes > this.maxBytes;
      const limit = isOwnLimit ? `${Math.ceil(this.maxBytes / 2 ** 20)} MB` : "the memory that the server has free";
      throw new CallError("too_large", `The reply is larger than ${limit}. Ask for fewer rows or fields at a time.`);
    }
    this.used += bytes;
    sharedBytesInUse += bytes;
  }

  release(): void {
    sharedBytesInUse -= this.used;
    [this.used, this.isReleased] = [0, true];
  }
}

/** Throws `too_large` if parsing this JSON would take more memory than the server has free. */
export function assertParsable(json: string | Uint8Array): void {
  if (json.length <= SMALL_BYTES) return;
  const budget = new MemoryBudget(Infinity);
  budget.take(parsedSize(json));
  budget.release();
}
