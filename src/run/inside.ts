// Calls that work inside the script's transaction.

import { digestOf } from "../base/json.js";
import { type Reach, touches } from "../catalog/effects.js";
import type { Call } from "./call.js";
import type { Redo } from "./journal.js";
import type { Enclosure } from "./site.js";
import type { Write } from "./transaction.js";

export async function readInside(call: Call): Promise<unknown> {
  const { site, callable, request } = call;
  const result = await call.perform();
  if (!site.enclosure) return result;
  const reaches = call.reaches.map((reach) => reach());
  // Rows that this run has itself written may have defaults, such as the time, that differ in the next attempt.
  const isOwnWork = site.run.transaction.writes.some((write) => changes(write, reaches));
  if (!isOwnWork)
    site.enclosure.calls.push({ call: callable.path, input: request.input, saw: digestOf(result), reaches });
  return result;
}

/** A gated write of this sort runs at once, as a rehearsal: the run rolls back unless it is approved. */
export async function writeInside(call: Call, write: Write): Promise<unknown> {
  const { site, callable, request } = call;
  const { generated } = site.attempt;
  const keyBefore = generated.latest;
  const result = await site.scope.underWay(call.performAtomically());
  const key = generated.latest === keyBefore ? undefined : generated.latest;
  site.enclosure?.calls.push({ call: callable.path, input: request.input, key, write });
  return result ?? true;
}

/** What triggers may do is left out here: it would tie every read to every write. */
function changes({ status, traces = [] }: Write, reaches: Reach[], except?: "create"): boolean {
  const telling = status === "open" ? traces.filter(({ table, action }) => table && action !== except) : [];
  return telling.some((trace) => reaches.some((reach) => touches(reach, trace)));
}

/** An action's calls that the next attempt must make: its writes that still stand, and the reads of what they change. */
export function toRedo({ calls }: Enclosure): Redo[] {
  const isNeeded = ({ write, reaches = [] }: Enclosure["calls"][number], index: number) =>
    write
      ? write.status === "open"
      : calls.slice(index).some((later) => later.write && changes(later.write, reaches, "create"));
  return calls.filter(isNeeded).map(({ call, input, key, saw }) => ({ call, input, key, saw }));
}
