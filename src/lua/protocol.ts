// The messages between the main thread and a Lua worker.

import type { MessagePort } from "node:worker_threads";
import type { ClockReadings } from "../base/time.js";
import type { Printed } from "./output.js";

export interface VmLimits {
  memoryMb: number;
  depth: number;
  calls: number;
}

export interface WorkerSetup {
  module: WebAssembly.Module;
  limits: VmLimits;
  port: MessagePort;
  output: SharedArrayBuffer;
  progress: SharedArrayBuffer;
  arena: SharedArrayBuffer;
}

/** One step of a script: values in, run, requests out. */
export interface Step {
  /** Encoded values: the task on a first step, and after that the replies. */
  input: Uint8Array;
  first?: boolean;
  /** The VM to run in. A number is the size of a snapshot in the arena. Default: the VM that stayed on the worker. */
  vm?: "clean" | Snapshot;
  /** Send the VM's image with the outcome. */
  keep?: boolean;
  /** Clock readings to replay. */
  clock?: number[];
}

/** A waiting VM off its worker: its snapshot, or the size of that snapshot in the arena. */
export type Snapshot = Uint8Array | number;

/** A step as it is sent to a worker. */
export interface StepMessage extends Step {
  ticket: number;
  /** The script's slot in the arena, if it has one. */
  arenaSlot: number | undefined;
  outputBytes: number;
  /** No other script is running, so the next step is likely to follow at once. */
  isAlone: boolean;
}

/** What a script asks for. It comes out of a VM, so none of it is trusted. */
export type VmRequest = [verb: unknown, name: unknown, input: unknown, extra: unknown];

export interface VmFailure {
  code: unknown;
  message: unknown;
  line?: unknown;
  /** The handle of the host's own error, if the script ended with one. */
  origin?: unknown;
}

export interface StepResult {
  /** Set while the script waits. */
  requests?: VmRequest[];
  /** The tables in those requests that came from stored JSON, with their original literals. */
  notes?: [table: object, note: string][];
  value?: unknown;
  failure?: VmFailure;
  image?: Uint8Array;
  clock?: ClockReadings;
  /** The handles of the `each` iterations that the script left early. */
  left?: number[];
  warnings?: string[];
}

/** A step's result as the worker sends it. A waiting script's VM stays on the worker, unless it is `parked`. */
export interface Report extends StepResult {
  ms: number;
  printed?: Printed & { bytes: number };
  parked?: Snapshot;
}

/** `evicted` is the snapshot of the waiting script that had to make way for another. */
export type WorkerMessage = Report | { evicted: Snapshot } | "ready";
