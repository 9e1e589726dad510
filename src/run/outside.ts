// Calls to APIs, tools and actions, which no transaction can undo.

import { fromInfo, LostReplyError } from "../base/errors.js";
import { canonicalJson, digestOf } from "../base/json.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { Call } from "./call.js";
import { gated } from "./effects.js";
import { toRedo } from "./inside.js";
import { diverged, type PastRead, type Reply, repeat, type SentWrite } from "./journal.js";
import type { Write } from "./transaction.js";
import { summaryOf } from "./transaction.js";

/** Holds the run unless this call, where it is gated, and every gated write before it are as a person approved them. */
async function awaitClearance(call: Call, isGated: boolean): Promise<void> {
  const { frame, callable, request } = call;
  const { attempt, enclosure } = frame;
  if (frame.approved) return;
  // What a database write does is known only once it is made.
  if (!enclosure) await frame.scope.settled();
  if (!enclosure && attempt.mustRestart) throw attempt.halted;
  const pending = { call: callable.path, input: request.input };
  const own = isGated ? gated(pending, attempt.generated.standInsFor(request.input)) : undefined;
  if ((own && enclosure) || !attempt.effects.release(own)) call.suspendForApproval(own);
}

/** Gives back what an earlier attempt was told. An action that makes calls runs again, since those may read a database. */
export async function readOutside(call: Call): Promise<unknown> {
  const { frame, callable, request, record } = call;
  const read: PastRead = { call: callable.path, input: request.input, page: request.page, raw: request.raw };
  const earlier = frame.enclosure ? undefined : frame.attempt.recall.take(read);
  if (earlier) {
    record.decision = "replayed";
    return repeat(earlier);
  }
  const isGated = !!callable.needsApproval;
  // The approval of a walk covers its later pages.
  if (isGated && request.page?.position === undefined) await awaitClearance(call, true);
  const keep = frame.enclosure ? undefined : frame.run.remember(read, isGated);
  try {
    const result = await call.perform();
    if (isGated || !call.hasCalled) keep?.({ result });
    return result;
  } catch (thrown) {
    const error = frame.run.publicError(thrown, callable.path);
    if (!call.hasCalled) keep?.({ error: error.toJSON() });
    throw error;
  }
}

/** An action's recorded result rests on what it read and on the keys that it got, so both must be the same again. */
async function redo({ frame, callable }: Call, entry: SentWrite): Promise<void> {
  const { attempt } = frame;
  await frame.scope.within(async (scope) => {
    const inner = { ...frame, scope, depth: frame.depth + 1, approved: callable.needsApproval };
    for (const { call, input, key, saw } of entry.redo) {
      const result = await frame.gate(inner, { path: call, input });
      if (saw && saw !== digestOf(result)) throw diverged(entry);
      if (key && canonicalJson(key) !== canonicalJson(attempt.generated.latest)) throw diverged(entry);
    }
  });
}

async function send(call: Call, write: Write, position: number | undefined): Promise<unknown> {
  const { frame, callable, request } = call;
  const { run } = frame;
  const enclosure = frame.enclosure ?? { sent: [], calls: [] };
  const reply: Reply = {};
  let began = false;
  enclosure.sent.push(write);
  write.status = "unknown";
  run.hasSent = true;
  try {
    await run.settings.observer.beforeOutsideWrite(run);
    began = !run.stopped;
    reply.result =
      (await call.performAtomically({ enclosure, approved: frame.approved || callable.needsApproval })) ?? true;
    write.status = "committed";
    return reply.result;
  } catch (thrown) {
    const error = run.publicError(thrown, callable.path);
    const inDoubt = began && (error instanceof LostReplyError || error === run.stopped);
    if (!inDoubt) Object.assign(write, { status: "failed", code: error.code });
    reply.error = error.toJSON();
    // An action cannot run again, so contention inside it is its outcome.
    throw error instanceof RetryableConflict ? fromInfo(reply.error) : error;
  } finally {
    const sent = enclosure.sent.map(summaryOf("unknown"));
    if (position !== undefined)
      run.settings.journal.entries.push({
        position,
        call: callable.path,
        input: request.input,
        ...reply,
        sent,
        redo: toRedo(enclosure),
      });
  }
}

/** `position` is absent inside an action, which is recorded as a whole. */
export async function writeOutside(call: Call, write: Write, position: number | undefined): Promise<unknown> {
  const { frame, callable, request, record } = call;
  const { run, attempt } = frame;
  const withdraw = () => {
    run.transaction.withdraw(write);
    record.write = undefined;
  };
  let entry: SentWrite | undefined;
  try {
    entry = position === undefined ? undefined : attempt.replay.take(position, callable.path, request.input);
    if (entry) await redo(call, entry);
  } catch (error) {
    withdraw();
    // If the attempt is to be made again, the next one is judged in its place.
    await frame.scope.settled();
    throw attempt.halted ?? run.stop(run.publicError(error));
  }
  if (entry) {
    withdraw();
    record.decision = "replayed";
    return repeat(entry);
  }
  await awaitClearance(call, !!callable.needsApproval).catch((error: unknown) => {
    if (error === attempt.halted) withdraw();
    throw error;
  });
  return send(call, write, position);
}
