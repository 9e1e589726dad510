// Calls to APIs, tools and actions. No transaction can undo them, so later attempts replay them from the journal.

import { type CallError, fromInfo, LostReplyError } from "../base/errors.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { Call } from "./call.js";
import { ActionFrame } from "./call-frame.js";
import type { ExternalRead, Reply, SentWrite } from "./journal.js";
import { diverged } from "./replay.js";
import { requireApproval } from "./require-approval.js";
import { redo } from "./transactional.js";
import type { Write } from "./write.js";

function replayed({ record }: Call, { result, error }: Reply): unknown {
  record.decision = "replayed";
  if (error) throw fromInfo(error);
  return result;
}

export async function readExternal(call: Call): Promise<unknown> {
  const { frame, callable, request } = call;
  const { run, attempt, action } = frame;
  const read: ExternalRead = { call: callable.path, input: request.input, page: request.page, raw: request.raw };
  const earlier = action ? undefined : attempt.replay.reads.take(read);
  if (earlier?.reply) return replayed(call, earlier.reply);
  if (callable.isAction) await call.authorize();
  // An approval covers a walk's later pages, and the same read in later attempts.
  if (call.needsApproval && !earlier && request.page?.position === undefined) await requireApproval(call);
  const keep = action || earlier ? undefined : run.settings.journal.recordRead(read, call.needsApproval);
  // An action that makes calls runs again in each attempt, so that its database reads are validated.
  try {
    const result = await call.perform();
    run.hasEffects ||= call.needsApproval;
    if (!call.hasCalled) keep?.({ result });
    return result;
  } catch (thrown) {
    const error = run.publicError(thrown, callable.path);
    if (!call.hasCalled) keep?.({ error: error.toJSON() });
    throw error;
  }
}

export async function writeExternal(call: Call, write: Write): Promise<unknown> {
  const { frame, callable, request } = call;
  const { attempt, action } = frame;
  // Inside an action nothing is matched, since the action is replayed as a whole.
  const entry = action ? undefined : attempt.replay.writes.take({ call: callable.path, input: request.input });
  if (entry) {
    write.moveTo("skipped");
    await replay(call, entry);
    return replayed(call, entry);
  }
  try {
    const unmatched = action ? undefined : attempt.replay.unmatched(frame.siblings);
    if (unmatched) throw attempt.interrupt({ is: "failed", error: diverged(unmatched) });
    if (callable.isAction) await call.authorize();
    if (callable.prepare) await prepare(call, write);
    await requireApproval(call);
  } catch (error) {
    if (error === attempt.interruption?.error) write.moveTo("skipped");
    throw error;
  }
  return send(call, write);
}

/** The answer is written as soon as the run stops, so the write fails then and not when `prepare` gives up. */
async function prepare({ callable, caller, signal }: Call, write: Write): Promise<void> {
  const fail = () => write.moveTo("failed", (signal.reason as CallError).code);
  signal.addEventListener("abort", fail);
  try {
    await callable.prepare?.(caller);
    signal.throwIfAborted();
  } finally {
    signal.removeEventListener("abort", fail);
  }
}

async function replay({ frame, callable }: Call, entry: SentWrite): Promise<void> {
  const { run, attempt } = frame;
  const inner = { ...frame, depth: frame.depth + 1, isApproved: entry.isApproved ?? callable.needsApproval };
  attempt.externalWrites++;
  if (entry.redo.length === 0) return;
  await frame.scope
    .track(frame.scope.within((scope) => redo({ ...inner, scope }, entry, entry.redo)))
    .catch((thrown: unknown) => {
      const error = run.publicError(thrown);
      throw error === attempt.interruption?.error ? error : attempt.interrupt({ is: "failed", error });
    });
}

async function send(call: Call, write: Write): Promise<unknown> {
  const { frame, callable, request } = call;
  const { run, attempt } = frame;
  const action = frame.action ?? new ActionFrame(frame.scope);
  const isApproved = !!frame.isApproved || call.needsApproval;
  const reply: Reply = {};
  attempt.externalWrites++;
  write.moveTo("unknown");
  await run.settings.observer.writeAhead(run, run.transaction.summary())?.catch((error: unknown) => {
    write.moveTo("failed", run.publicError(error).code);
    throw error;
  });
  action.sent.push(write);
  const wasStopped = !!run.stopped;
  try {
    reply.result = (await call.performAtomically({ action, isApproved })) ?? true;
    write.moveTo("committed");
    return reply.result;
  } catch (thrown) {
    const error = run.publicError(thrown, callable.path);
    const isInDoubt = !wasStopped && (error instanceof LostReplyError || error === run.stopped);
    if (!isInDoubt) write.moveTo("failed", error.code);
    reply.error = error.toJSON();
    // An action cannot run again, so a conflict inside it is its outcome.
    throw error instanceof RetryableConflict ? fromInfo(reply.error) : error;
  } finally {
    // Only a backend that could not be reached has surely done nothing.
    run.hasEffects ||= write.status !== "failed" || reply.error?.code !== "unavailable";
    if (!frame.action) {
      const sent = action.sent.flatMap((each) => each.summary("unknown"));
      run.settings.journal.recordSent({
        call: callable.path,
        input: request.input,
        ...reply,
        isApproved,
        sent,
        redo: action.steps,
      });
      if (action.steps.length) attempt.generated.keepAllDefaults();
    }
  }
}
