// Chooses the worker for a step.

import { availableParallelism } from "node:os";
import type { Slot } from "./seat.js";

export const MOST_WORKERS = Math.max(32, availableParallelism() * 2);
/** The main thread needs a core too. More workers than this are used only while some steps are slow. */
export const QUICK_WORKERS = Math.max(1, Math.min(8, availableParallelism() - 1));
export const LONG_STEP_MS = 20;
/** How long a step may queue on a busy worker before it is worth waking another. */
export const PATIENCE_MS = 4;
const MOST_JOBS = 64;

export const isLong = ({ thread }: Slot): boolean => thread.progress.runningMs >= LONG_STEP_MS;

/** Returns undefined if the step must wait. */
export function slotFor(slots: Slot[], lane: string): Slot | undefined {
  let [own, quick, isSlowLane] = [0, 0, false];
  let shared: Slot | undefined;
  const idle: Slot[] = [];
  for (const slot of slots.filter(({ ready }) => ready)) {
    const { jobs, usualMs, thread } = slot;
    const ms = jobs.length && thread.progress.runningMs;
    if (jobs[0]?.seat.budget.lane === lane) {
      own++;
      isSlowLane ||= ms >= LONG_STEP_MS;
    }
    if (jobs.length === 0) idle.push(slot);
    else if (ms < PATIENCE_MS && jobs.length * usualMs < PATIENCE_MS && jobs.length < MOST_JOBS) {
      quick++;
      if (!shared || jobs.length < shared.jobs.length) shared = slot;
    }
  }
  // An owner with a slow step running gets neither the last idle worker nor more than half of all workers.
  if (own >= MOST_WORKERS / 2 || (isSlowLane && idle.length < 2)) return undefined;
  if (shared && quick >= QUICK_WORKERS && !isSlowLane) return shared;
  return (QUICK_WORKERS > 1 && idle.find(({ resident }) => !resident)) || (idle[0] ?? shared);
}
