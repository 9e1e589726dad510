// How the gate's calls use `Walks`.

import type { Page } from "../catalog/callable.js";
import type { Call } from "./call.js";
import type { CallFrame } from "./call-frame.js";

const sourceOf = (path: string) => path.split(".", 1)[0];

export const fetchPage = (frame: CallFrame, path: string, input: unknown, position: unknown): Promise<Page> =>
  frame.attempt.walks.page(
    path,
    position,
    (at) => frame.gate(frame, { path, input, page: { position: at } }) as Promise<Page>,
  );

/**
 * A write may change the lists of its own source, and any action's. Buffering may use the script's memory limit once,
 * and half of its remaining time and calls.
 */
export function bufferWalksBefore({ frame, callable }: Call): Promise<void> {
  const { attempt, run, action, isUndoable } = frame;
  const { catalog, caller, limits, deadline } = run.settings;
  const [lastCall, spareMs] = [(attempt.calls + limits.calls) / 2, deadline.remainingMs() / 2];
  const isAffected = async (path: string) => {
    const walked = await Promise.resolve(catalog.find(path, caller)).catch(() => undefined);
    // Inside an action, the walks of actions were buffered before it began.
    return walked?.isAction ? !action && !isUndoable : sourceOf(path) === sourceOf(callable.path);
  };
  const hasRoom = (bytes: number) =>
    bytes < limits.memoryMb * 2 ** 20 && attempt.calls < lastCall && deadline.remainingMs() > spareMs;
  return attempt.walks.buffer(isAffected, hasRoom);
}
