// Calls that work inside the script's transaction.

import { digestOf } from "../base/json.js";
import { overlaps, type ReadSet } from "../catalog/effects.js";
import type { Call } from "./call.js";
import type { ActionFrame } from "./call-frame.js";
import type { Redo } from "./journal.js";
import type { Write } from "./transaction.js";

export async function readInside(call: Call): Promise<unknown> {
  const { frame, callable, request } = call;
  const result = await call.perform();
  if (!frame.enclosure) return result;
  const reaches = call.reaches.map((reach) => reach());
  // Rows that this run has itself written may have defaults, such as the time, that differ in the next attempt.
  const isOwnWork = frame.run.transaction.writes.some((write) => changes(write, reaches));
  if (!isOwnWork)
    frame.enclosure.calls.push({ call: callable.path, input: request.input, saw: digestOf(result), reaches });
  return result;
}

/** A gated write of this sort runs at once, as a rehearsal: the run rolls back unless it is approved. */
export async function writeInside(call: Call, write: Write): Promise<unknown> {
  const { frame, callable, request } = call;
  const { generated } = frame.attempt;
  const keyBefore = generated.latest;
  const result = await frame.scope.underWay(call.performAtomically());
  const key = generated.latest === keyBefore ? undefined : generated.latest;
  frame.enclosure?.calls.push({ call: callable.path, input: request.input, key, write });
  return result ?? true;
}

/** What triggers may do is left out here: it would tie every read to every write. */
function changes({ status, traces = [] }: Write, reaches: ReadSet[], except?: "create"): boolean {
  const telling = status === "open" ? traces.filter(({ table, action }) => table && action !== except) : [];
  return telling.some((trace) => reaches.some((reach) => overlaps(reach, trace)));
}

/** An action's calls that the next attempt must make: its writes that still stand, and the reads of what they change. */
export function toRedo({ calls }: ActionFrame): Redo[] {
  const isNeeded = ({ write, reaches = [] }: ActionFrame["calls"][number], index: number) =>
    write
      ? write.status === "open"
      : calls.slice(index).some((later) => later.write && changes(later.write, reaches, "create"));
  return calls.filter(isNeeded).map(({ call, input, key, saw }) => ({ call, input, key, saw }));
}
