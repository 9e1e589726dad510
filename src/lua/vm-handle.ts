// The pool's records of scripts, steps and workers.

import type { Printed } from "./output.js";
import type { Snapshot, Step, StepResult } from "./protocol.js";
import type { Thread } from "./thread.js";

/** The CPU time and output that the scripts of one run share. */
export interface Budget {
  cpuMs: number;
  outputBytes: number;
  readonly printed: Printed;
  /** Who the run belongs to. One owner's scripts never take all the workers. */
  readonly owner: string;
}

/**
 * A script's VM in the pool. Between steps it stays on a worker, or is parked as a snapshot when that worker is needed.
 */
export interface VmHandle {
  readonly budget: Budget;
  /** The worker that has its VM or its step, and so may write to its slot in the arena. */
  worker?: WorkerState;
  arenaSlot?: number;
  parked?: Snapshot;
  job?: Job;
  lost?: Error;
}

export interface Job {
  vmHandle: VmHandle;
  step: Step;
  /** Set while a worker has it. */
  ticket?: number;
  resolve(result: StepResult): void;
  reject(error: Error): void;
}

/** The pool's record of a worker. */
export interface WorkerState {
  thread: Thread;
  ready: boolean;
  /** The jobs that were sent to it, in order. */
  jobs: Job[];
  /** The waiting script whose VM it still holds. The worker's next job evicts that VM. */
  resident?: VmHandle;
  /** A moving average of its steps' durations. */
  averageMs: number;
  lastUsed: number;
}
