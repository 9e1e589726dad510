import { CallError } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import { isWrite } from "../catalog/callable.js";
import { Call, type Site } from "./call.js";
import type { CallRecord } from "./run.js";

export interface Request {
  path: string;
  input: unknown;
  /** Asks for one page, as `each` does. */
  page?: { position: unknown };
}

const DEEPEST_NESTING = 16;

/** The only way to a source: visible? → allowed? → valid? → approved? → run → record. */
export async function passGate(site: Site, request: Request): Promise<unknown> {
  const { run } = site;
  const { catalog, caller, limits, mode, observer } = run.settings;
  if (run.stopped) throw run.stopped;
  if (++run.calls > limits.calls) {
    const advice = "Fetch many rows in one call, with `in`, nested `fields` or `group_by`.";
    throw run.stop(new CallError("call_limit", `The script made more than ${limits.calls} calls. ${advice}`));
  }
  const began = performance.now();
  const record: CallRecord = { call: request.path, decision: "denied", durationMs: 0 };
  observer.started(record);
  try {
    const found = catalog.find(request.path, caller);
    const callable = found instanceof Promise ? await found : found;
    if (!callable) throw await catalog.unknown(request.path, caller);
    record.call = callable.path;
    record.kind = callable.kind;
    if (site.depth > DEEPEST_NESTING) {
      throw new CallError("call_limit", `Calls are nested more than ${DEEPEST_NESTING} deep. Is one calling itself?`);
    }
    if (isWrite(callable)) {
      record.input = request.input;
      record.write = { call: callable.path, count: 1, status: "open" };
      run.transaction.writes.push(record.write);
      if (caller.readOnly || site.reading) {
        throw new CallError("read_only", `${quote(callable.path)} writes, and this run may only read.`);
      }
      if (!mode.sendsOut && !callable.undoable) {
        throw new CallError("read_only", `${quote(callable.path)} cannot be undone, so a dry run does not call it.`);
      }
      if (request.page) throw new CallError("invalid_input", `${quote(callable.path)} writes; each() takes a list.`);
    }
    const position = record.write && !callable.undoable && !site.inside ? run.journal.nextPosition() : undefined;
    record.decision = "invalid";
    const parsed = callable.parse(request.input, caller);
    const call = new Call(site, callable, request.input, parsed instanceof Promise ? await parsed : parsed, record);
    record.decision = "allowed";
    if (!record.write) return await (request.page ? call.readPage(request.page.position) : call.read());
    return await (callable.undoable ? call.writeUndoably(record.write) : call.writeOutside(record.write, position));
  } catch (thrown) {
    const error = run.publicError(thrown, record.call);
    record.code = error.code;
    if (error.code === "forbidden") record.decision = "denied";
    if (record.write?.status === "open") Object.assign(record.write, { status: "failed", code: error.code });
    throw error;
  } finally {
    record.durationMs = performance.now() - began;
    observer.ended(record, run);
  }
}
