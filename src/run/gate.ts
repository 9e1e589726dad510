import { CallError } from "../base/errors.js";
import { asList } from "../base/json.js";
import { quote } from "../base/suggest.js";
import { type Callable, isWrite } from "../catalog/callable.js";
import { RetryableConflict } from "../catalog/participant.js";
import { Call } from "./call.js";
import type { CallFrame, CallRequest } from "./call-frame.js";
import { readInside, writeInside } from "./inside.js";
import { readOutside, writeOutside } from "./outside.js";
import type { CallRecord } from "./run.js";

const MAX_NESTING_DEPTH = 16;

function admit({ run, attempt, enclosure }: CallFrame): void {
  const { limits } = run.settings;
  if (run.stopped) throw run.stopped;
  // A write action is let finish, since it cannot be run again.
  if (attempt.mustRestart && (!enclosure || attempt !== run.attempt)) throw attempt.halted;
  if (++attempt.calls <= limits.calls) return;
  const advice = "Fetch many rows in one call, with `in`, nested `fields` or `group_by`.";
  throw run.stop(new CallError("call_limit", `The script made more than ${limits.calls} calls. ${advice}`));
}

function assertMayWrite({ run, reading }: CallFrame, { path, transactional }: Callable, request: CallRequest): void {
  const { caller, mode } = run.settings;
  if (caller.readOnly || reading)
    throw new CallError("read_only", `${quote(path)} writes, and this run may only read.`);
  if (!mode.sendsOut && !transactional)
    throw new CallError("read_only", `${quote(path)} cannot be undone, so a dry run does not call it.`);
  if (request.page) throw new CallError("invalid_input", `${quote(path)} writes; each() takes a list.`);
}

/** The only way to a source: visible? → allowed? → valid? → approved? → run → record. */
export async function passGate(frame: CallFrame, request: CallRequest): Promise<unknown> {
  const { run, attempt, enclosure } = frame;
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
    if (frame.depth > MAX_NESTING_DEPTH) {
      throw new CallError("call_limit", `Calls are nested more than ${MAX_NESTING_DEPTH} deep. Is one calling itself?`);
    }
    if (request.raw && !callable.raw)
      throw new CallError(
        "invalid_input",
        `raw() takes an API's operation or a tool. Call ${quote(callable.path)} itself.`,
      );
    if (isWrite(callable)) {
      record.input = request.input;
      record.write = run.transaction.begin(
        callable.batchOf ?? callable.path,
        callable.batchOf ? (asList(request.input)?.length ?? 1) : 1,
      );
      if (record.write.count === 0) run.transaction.withdraw(record.write);
      assertMayWrite(frame, callable, request);
    }
    const { write } = record;
    const position = write && !callable.transactional && !enclosure ? attempt.replay.nextPosition() : undefined;
    record.decision = "invalid";
    const parsed = callable.parse(request.input, caller);
    const call = new Call(frame, callable, request, parsed instanceof Promise ? await parsed : parsed, record);
    record.decision = "allowed";
    if (callable.transactional) return await (write ? writeInside(call, write) : readInside(call));
    return await (write ? writeOutside(call, write, position) : readOutside(call));
  } catch (thrown) {
    const error = run.publicError(thrown, record.call);
    if (error instanceof RetryableConflict && !enclosure) attempt.restart(error);
    record.code = error.code;
    if (error.code === "forbidden") record.decision = "denied";
    const { write } = record;
    const isUndone = write?.status === "open" || write?.status === "rolled_back";
    if (isUndone)
      Object.assign(
        write,
        error === attempt.halted ? { status: "rolled_back" } : { status: "failed", code: error.code },
      );
    throw error;
  } finally {
    record.durationMs = performance.now() - began;
    observer.ended(record, run);
  }
}
