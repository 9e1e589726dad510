import { CallError, type ErrorCode } from "../base/errors.js";
import { type Fields, isRecord, stringifyJson } from "../base/json.js";
import { originalLiterals } from "../base/stored-json.js";
import { type Caller, fillTemplate, isReference, resolveValue } from "../catalog/caller.js";
import type { Limits } from "../catalog/limits.js";
import type { FileService } from "../files/service.js";
import { REPLACEABLE_GLOBALS } from "../lua/globals.js";
import type { Pool } from "../lua/pool.js";
import type { Step, VmFailure } from "../lua/protocol.js";
import { syntaxAdvice, unwrapScript } from "../lua/script-text.js";
import type { Budget, VmHandle } from "../lua/vm-handle.js";
import { encode } from "../lua/wire.js";
import type { CallFrame } from "../run/call-frame.js";
import { ENDED } from "../run/execute.js";
import { passGate } from "../run/gate.js";
import type { RetryQueues } from "../run/retry-queues.js";
import type { Run } from "../run/run.js";
import type { AttemptFiles } from "./attempt-files.js";
import { type Handles, handlesAfter } from "./handles.js";
import type { Modules } from "./modules.js";
import { outOfMemory, RequestHandler } from "./request-handler.js";

export type Task =
  | { kind: "eval" | "check"; script: string; args?: unknown }
  | { kind: "get" | "set"; path: string; value?: unknown }
  | { kind: "call"; path: string; args: unknown[] }
  | { kind: "functions" };

export interface VmState {
  image: Uint8Array;
  handles: Handles;
}

/** A VM that outlasts one task. Without a state it is still clean. */
export interface PersistentVm {
  id: string;
  state?: VmState;
}

export interface Outcome {
  value?: unknown;
  state?: VmState;
}

export interface LuaRuntime {
  pool: Pool;
  modules: Modules;
  files: FileService;
  globals: Fields;
  retryQueues: RetryQueues;
}

// The error codes that a VM may report by itself. Any other code comes only from the host's record of a call.
const VM_CODES: ErrorCode[] = [
  "syntax_error",
  "runtime_error",
  "invalid_result",
  "invalid_input",
  "unknown_field",
  "invalid_filter",
  "invalid_sort",
  "too_large",
];

/** A global whose attribute this caller lacks stays undefined, so reading it is an error and never "no filter". */
function resolveGlobal(value: unknown, caller: Caller): unknown {
  if (typeof value === "string") return isReference(value) ? resolveValue(value, caller) : fillTemplate(value, caller);
  if (!Array.isArray(value) && !isRecord(value)) return value;
  const entries = Object.entries(value).map(([key, item]) => [key, resolveGlobal(item, caller)] as const);
  if (entries.some(([, item]) => item === undefined)) return undefined;
  return Array.isArray(value) ? entries.map(([, item]) => item) : Object.fromEntries(entries);
}

function checkSize(task: Task, { scriptBytes, depth, memoryMb }: Limits): void {
  if (!("script" in task)) return;
  if (typeof task.script !== "string") throw new CallError("invalid_input", "The script must be a string of Lua.");
  if (task.script.length * 3 > scriptBytes && Buffer.byteLength(task.script) > scriptBytes) {
    throw new CallError(
      "too_large",
      `The script is longer than ${scriptBytes} bytes. Fetch data with calls instead of writing it out.`,
    );
  }
  if (task.args !== undefined && encode([task.args], { depth, memoryMb }).length * 6 > scriptBytes) {
    // Encoding has shown that they are finite, and no character takes more than six bytes of JSON.
    const isOver = Buffer.byteLength(stringifyJson(task.args)) > scriptBytes;
    if (isOver) throw new CallError("too_large", `The arguments are larger than ${scriptBytes} bytes.`);
  }
}

/** The VMs of one attempt: its script's, and one for each saved script that it starts. */
export class Execution {
  private readonly vms = new Set<VmHandle>();
  private started = 0;

  constructor(
    private readonly runtime: LuaRuntime,
    private readonly run: Run,
    private readonly budget: Budget,
    private readonly files: AttemptFiles,
  ) {}

  /** Rejects as soon as the run is stopped, whatever the script or a backend is doing. */
  perform(task: Task, sessionVm?: PersistentVm): Promise<Outcome> {
    const { run } = this;
    const evaluate = async (script: string, args: unknown, inner: CallFrame) =>
      (await this.drive({ kind: "eval", script, args }, inner)).value;
    return new Promise((resolve, reject) => {
      if (run.stopped) return reject(run.stopped);
      run.onStop = (reason) => {
        for (const vmHandle of this.vms) this.runtime.pool.release(vmHandle, reason);
        reject(reason);
      };
      this.drive(
        task,
        { run, attempt: run.attempt, scope: run.transaction.root, depth: 0, gate: passGate, evaluate },
        sessionVm,
      ).then(resolve, reject);
    });
  }

  private async drive(task: Task, frame: CallFrame, sessionVm?: PersistentVm): Promise<Outcome> {
    const { run, runtime } = this;
    const { limits, journal } = run.settings;
    checkSize(task, limits);
    const number = this.started++;
    const vmHandle: VmHandle = { budget: this.budget };
    const handles = handlesAfter(sessionVm?.state?.handles);
    const requestHandler = new RequestHandler(frame, runtime.modules, handles, this.files);
    const keep = sessionVm !== undefined;
    let unreplayed = journal.clockOf(number);
    let step: Step = {
      first: true,
      vm: sessionVm?.state?.image ?? "clean",
      input: this.opening(task, number, !sessionVm?.state),
      keep,
    };
    this.vms.add(vmHandle);
    try {
      for (;;) {
        if (run.stopped) throw run.stopped;
        step.clock = unreplayed.length ? unreplayed : undefined;
        const result = await runtime.pool.step(vmHandle, step).catch((error: unknown) => {
          throw run.stop(run.publicError(error));
        });
        if (result.clock) {
          unreplayed = result.clock.unreplayed;
          journal.recordClock(number, result.clock.fresh);
        }
        for (const walk of result.left ?? []) handles.positions.take(walk)?.close?.();
        for (const warning of result.warnings ?? []) frame.attempt.warn(warning);
        if (result.failure) throw this.errorOf(result.failure, handles, task);
        if (!result.requests) return { value: result.value, state: result.image && { image: result.image, handles } };
        for (const [table, note] of result.notes ?? []) originalLiterals.set(table, note);
        step = { input: await requestHandler.answer(result.requests), keep };
        if (frame.attempt.interruption && !frame.action) throw frame.attempt.interruption.error;
      }
    } finally {
      this.vms.delete(vmHandle);
      runtime.pool.release(vmHandle, ENDED);
    }
  }

  private opening(task: Task, number: number, isFresh: boolean): Uint8Array {
    const { caller, catalog, limits, journal } = this.run.settings;
    const message: Fields = { seed: journal.content.seed - number, started_at: journal.content.startedAt, ...task };
    if ("script" in task) message.script = unwrapScript(task.script);
    if (isFresh && task.kind !== "check") {
      message.roots = catalog.roots(caller);
      const globals = Object.entries(this.runtime.globals);
      // A helper of the same name must not show through where the caller lacks the global's attribute.
      message.withheld = REPLACEABLE_GLOBALS.filter((name) => Object.hasOwn(this.runtime.globals, name));
      if (globals.length)
        message.globals = Object.fromEntries(globals.map(([name, value]) => [name, resolveGlobal(value, caller)]));
    }
    return encode(message, { depth: limits.depth + 1, memoryMb: limits.memoryMb });
  }

  private errorOf(failure: VmFailure, handles: Handles, task: Task): CallError {
    const line = Number.isSafeInteger(failure.line) && Number(failure.line) > 0 ? Number(failure.line) : undefined;
    const place = line ? { line } : {};
    const bytes = isRecord(failure.message) ? String(failure.message.base64) : "";
    const message = typeof failure.message === "string" ? failure.message : Buffer.from(bytes, "base64").toString();
    const original = handles.errors.get(failure.origin);
    if (original) return original.reworded(message || original.message, place);
    if (failure.code === "memory_limit") return outOfMemory(this.run.settings.limits.memoryMb, line);
    const code = VM_CODES.find((each) => each === failure.code) ?? "runtime_error";
    const advice = code === "syntax_error" && line && "script" in task ? syntaxAdvice(task.script, line) : "";
    return new CallError(code, (message || "The script failed without saying why.") + (advice && `.${advice}`), place);
  }
}
