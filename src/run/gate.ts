// The gate. Every backend call passes here, whether a script, an action or a saved script makes it.

import { CallError } from "../base/errors.js";
import { asList } from "../base/json.js";
import { quote } from "../base/suggest.js";
import { type Callable, isWrite } from "../catalog/callable.js";
import { RetryableConflict } from "../catalog/participant.js";
import { Call } from "./call.js";
import type { CallFrame, CallRequest } from "./call-frame.js";
import { readExternal, writeExternal } from "./external.js";
import type { CallRecord } from "./run.js";
import { performTransactional } from "./transactional.js";
import { bufferWalksBefore } from "./walk-calls.js";

const MAX_NESTING_DEPTH = 16;

function admit({ run, attempt, action }: CallFrame): void {
  const { limits } = run.settings;
  if (run.stopped) throw run.stopped;
  // A write action may finish, since it cannot be run again.
  if (attempt.isAbandoned && (!action || attempt !== run.attempt)) throw attempt.interruption?.error;
  if (++attempt.calls <= limits.calls) return;
  const advice = "Fetch many rows in one call, with `in`, nested `fields` or `group_by`.";
  throw run.stop(new CallError("call_limit", `The script made more than ${limits.calls} calls. ${advice}`));
}

function assertMayWrite(
  { run, isReadOnly, isUndoable }: CallFrame,
  { path, transactional }: Callable,
  request: CallRequest,
): void {
  const { caller, mode } = run.settings;
  if (caller.readOnly || isReadOnly)
    throw new CallError("read_only", `${quote(path)} writes, and this run may only read.`);
  if (!mode.sendsOut && !transactional)
    throw new CallError("read_only", `${quote(path)} cannot be undone, so a dry run does not call it.`);
  if (isUndoable && !transactional)
    throw new CallError(
      "forbidden",
      `${quote(path)} cannot be undone, so an action that has \`transaction\` may not call it.`,
    );
  if (request.page) throw new CallError("invalid_input", `${quote(path)} writes; each() takes a list.`);
}

/** The only way to a source: visible? → allowed? → valid? → approved? → run → record. */
export async function passGate(frame: CallFrame, request: CallRequest): Promise<unknown> {
  const { run, attempt, action } = frame;
  const { catalog, caller, observer } = run.settings;
  admit(frame);
  const began = performance.now();
  const record: CallRecord = { call: request.path, decision: "denied", durationMs: 0 };
  observer.started(record);
  try {
    const found = catalog.find(request.path, caller);
    const callable = found instanceof Promise ? await found : found;
    if (!callable) throw await catalog.unknown(request.path, caller);
    record.call = callable.path;
    record.kind = callable.kind;
    // The later pages of a table's export come from the query that its first page began.
    if (frame.isExport && request.page?.position && callable.transactional && !callable.isAction) attempt.calls--;
    if (frame.depth > MAX_NESTING_DEPTH)
      throw new CallError("call_limit", `Calls are nested more than ${MAX_NESTING_DEPTH} deep. Is one calling itself?`);
    if (request.raw && !callable.raw)
      throw new CallError(
        "invalid_input",
        `raw() takes an API's operation or a tool. Call ${quote(callable.path)} itself.`,
      );
    if (isWrite(callable)) {
      const count = callable.batchOf ? (asList(request.input)?.length ?? 1) : 1;
      record.input = request.input;
      record.write = run.transaction.begin(callable.batchOf ?? callable.path, count);
      assertMayWrite(frame, callable, request);
    }

    record.decision = "invalid";
    const parsed = callable.parse(
      request.page && callable.walkInput ? callable.walkInput(request.input) : request.input,
      caller,
    );
    const call = new Call(frame, callable, request, parsed instanceof Promise ? await parsed : parsed, record);
    record.decision = "allowed";
    if (record.write && !attempt.walks.isEmpty) await bufferWalksBefore(call);
    if (callable.transactional) return await performTransactional(call);
    return await (record.write ? writeExternal(call, record.write) : readExternal(call));
  } catch (thrown) {
    const error = run.publicError(thrown, record.call);
    if (error instanceof RetryableConflict && !action) attempt.interrupt({ is: "retry", error });
    record.code = error.code;
    if (error.code === "forbidden") record.decision = "denied";
    run.hasMetOutage ||= error.code === "unavailable";
    if (error === attempt.interruption?.error) record.write?.moveTo("rolled_back");
    else if (record.write?.status !== "unknown") record.write?.moveTo("failed", error.code);
    throw error;
  } finally {
    record.durationMs = performance.now() - began;
    observer.ended(record, run);
  }
}
