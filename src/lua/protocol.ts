import type { ClockUse } from "../base/time.js";

export interface VmLimits {
  memoryMb: number;
  depth: number;
  calls: number;
}

export interface WorkerSetup {
  module: WebAssembly.Module;
  limits: VmLimits;
  output: SharedArrayBuffer;
}

/** One step of a script: values in, run, requests out. */
export interface Step {
  /** Encoded values: the task on a first step, and after that the replies. */
  input: Uint8Array;
  first?: boolean;
  /** The VM to run in. Without one, the worker goes on with the script that waits on it. */
  vm?: "clean" | Uint8Array;
  /** First send home the image of the script that waits on this worker. */
  evict?: boolean;
  /** Send the VM's image with the outcome. */
  keep?: boolean;
  /** Clock readings to repeat. */
  clock?: number[];
}

/** What a script asks for. It comes out of a VM, so none of it is trusted. */
export type VmRequest = [verb: unknown, name: unknown, input: unknown, extra: unknown];

export interface VmFailure {
  code: unknown;
  message: unknown;
  line?: unknown;
  /** The number of the host's own error, when the script ended with one. */
  origin?: unknown;
}

export interface StepResult {
  /** Set while the script waits. */
  requests?: VmRequest[];
  /** The tables in those requests that have `originals`. */
  notes?: [table: object, note: string][];
  value?: unknown;
  failure?: VmFailure;
  image?: Uint8Array;
  clock?: ClockUse;
  /** The walks of `each` that the script left before their end. */
  left?: number[];
}

export type WorkerMessage = StepResult | { evicted: Uint8Array } | "ready";
