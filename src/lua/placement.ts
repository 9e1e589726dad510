// Chooses the worker for a step.

import { availableParallelism } from "node:os";
import type { WorkerState } from "./vm-handle.js";

export const MAX_WORKERS = Math.max(32, availableParallelism() * 2);
/** The main thread needs a core too. More workers than this are used only while some steps are slow. */
export const BASE_WORKERS = Math.max(1, Math.min(8, availableParallelism() - 1));
export const LONG_STEP_MS = 20;
/** How long a step may queue on a busy worker before it is worth waking another. */
export const MAX_QUEUE_WAIT_MS = 4;
const MAX_JOBS = 64;

export const isLong = ({ thread }: WorkerState): boolean => thread.progress.runningMs >= LONG_STEP_MS;

/** Returns undefined if the step must wait. */
export function chooseWorker(workers: WorkerState[], owner: string): WorkerState | undefined {
  let [own, quick, hasSlowStep] = [0, 0, false];
  let shared: WorkerState | undefined;
  const idle: WorkerState[] = [];
  for (const worker of workers.filter(({ ready }) => ready)) {
    const { jobs, averageMs, thread } = worker;
    const ms = jobs.length && thread.progress.runningMs;
    if (jobs[0]?.vmHandle.budget.owner === owner) {
      own++;
      hasSlowStep ||= ms >= LONG_STEP_MS;
    }
    if (jobs.length === 0) idle.push(worker);
    else if (ms < MAX_QUEUE_WAIT_MS && jobs.length * averageMs < MAX_QUEUE_WAIT_MS && jobs.length < MAX_JOBS) {
      quick++;
      if (!shared || jobs.length < shared.jobs.length) shared = worker;
    }
  }
  // An owner with a slow step running gets neither the last idle worker nor more than half of all workers.
  if (own >= MAX_WORKERS / 2 || (hasSlowStep && idle.length < 2)) return undefined;
  if (shared && quick >= BASE_WORKERS && !hasSlowStep) return shared;
  return (BASE_WORKERS > 1 && idle.find(({ resident }) => !resident)) || (idle[0] ?? shared);
}
