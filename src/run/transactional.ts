// Calls that run inside the script's transaction, and how an action's are recorded and made again.

import { digestOfData } from "../base/digest.js";
import { CallError } from "../base/errors.js";
import { canonicalJson, digestOf } from "../base/json.js";
import type { Page } from "../catalog/callable.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { Call } from "./call.js";
import type { CallFrame } from "./call-frame.js";
import type { RedoEntry, SentWrite } from "./journal.js";
import { diverged } from "./replay.js";
import { requireApproval } from "./require-approval.js";

/** Whether the same call on the same data would fail in the same way. */
const isDataError = (error: unknown): error is CallError =>
  error instanceof CallError &&
  !(error instanceof RetryableConflict) &&
  error.code !== "approval_required" &&
  ["invalid", "forbidden"].includes(error.toJSON().class);

const digestOfResult = ({ attempt }: CallFrame, result: unknown, isPage: boolean) =>
  digestOfData(isPage ? (result as Page).items : result, attempt.generated.timestamps);

/**
 * An action's own SQL passes no rule, and a person cannot be shown what it will change. So it waits until it, and every
 * gated write before it, is approved.
 */
async function admitAction(call: Call): Promise<void> {
  await call.authorize();
  const isLaterPage = call.request.page?.position !== undefined;
  try {
    if (!isLaterPage) await requireApproval(call);
  } catch (error) {
    if (error === call.frame.attempt.interruption?.error) call.record.write?.moveTo("skipped");
    throw error;
  }
  const isApproved = call.frame.isApproved || call.needsApproval;
  call.frame = { ...call.frame, isApproved, isUndoable: true, redo: undefined };
}

/** A table's gated write runs at once. It commits only if it is approved. */
export async function performTransactional(call: Call): Promise<unknown> {
  const { frame, callable, request, record } = call;
  if (callable.isAction) await admitAction(call);
  const performing = record.write
    ? frame.scope.track(call.performAtomically()).then((result) => result ?? true)
    : call.perform();
  // The calls inside an action that has `transaction` are made again by running that action.
  if (!frame.action || callable.delegates || frame.isUndoable) return performing;
  const page = request.page && (request.page.position === undefined ? "first" : "next");
  const add = (outcome: object) =>
    frame.action?.stepsIn(frame.scope).push({ call: callable.path, input: request.input, page, ...outcome });
  try {
    const result = await performing;
    add({ digest: digestOfResult(frame, result, !!page), created: call.created });
    return result;
  } catch (error) {
    if (isDataError(error) && !call.wasBlocked) add({ code: error.code });
    throw error;
  }
}

/** Makes an action's database calls again. Its recorded result holds only if each gives what it gave before. */
export async function redo(
  frame: CallFrame,
  entry: SentWrite,
  steps: RedoEntry[],
  positions = new Map<string, unknown>(),
): Promise<void> {
  for (const step of steps) {
    if ("steps" in step) {
      await frame.scope.within((scope) => redo({ ...frame, scope }, entry, step.steps, positions), step.isKept);
      continue;
    }
    const { call: path, input, digest, code, saw, key } = step;
    const walk = step.page ? canonicalJson([path, input]) : "";
    const page = step.page && { position: step.page === "next" ? positions.get(walk) : undefined };
    const { result, error } = await frame.gate({ ...frame, redo: step }, { path, input, page }).then(
      (value) => ({ result: value, error: undefined }),
      (thrown: unknown) => (isDataError(thrown) ? { result: undefined, error: thrown } : Promise.reject(thrown)),
    );
    if (error?.code !== code) throw diverged(entry);
    if (digest && digest !== digestOfResult(frame, result, !!page)) throw diverged(entry);
    if (saw && saw !== digestOf(result)) throw diverged(entry);
    if (key && canonicalJson(key) !== canonicalJson(frame.attempt.generated.latestKey)) throw diverged(entry);
    if (page && !error) positions.set(walk, (result as Page).next);
  }
}
