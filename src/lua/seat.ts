import type { Printed } from "./output.js";
import type { Parked, Step, StepResult } from "./protocol.js";
import type { Thread } from "./thread.js";

/** What the scripts of one run may use between them. */
export interface Budget {
  cpuMs: number;
  outputBytes: number;
  readonly printed: Printed;
  /** Scripts of one lane never take all the workers. */
  readonly lane: string;
}

/** A script's place in the pool. Between steps it waits on a worker, or is parked once that worker is needed. */
export interface Seat {
  readonly budget: Budget;
  /** The worker that has its VM or its step, and so may write to its place on the shelf. */
  slot?: Slot;
  place?: number;
  parked?: Parked;
  job?: Job;
  lost?: Error;
}

export interface Job {
  seat: Seat;
  step: Step;
  /** Set while a worker has it. */
  ticket?: number;
  resolve(result: StepResult): void;
  reject(error: Error): void;
}

/** A worker, as the pool sees it. */
export interface Slot {
  thread: Thread;
  ready: boolean;
  /** Those that were sent to it, in order. */
  jobs: Job[];
  /** The script whose VM it still holds. Once the worker has any job, that VM is on its way off it. */
  resident?: Seat;
  /** How long its steps have lately taken. */
  usualMs: number;
  lastUsed: number;
}
