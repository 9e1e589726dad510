import { CallError } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import type { Callable, CallContext, Page } from "../catalog/callable.js";
import { type Effect, type OutdatedRead, overlaps, type ReadSet, type WriteSetEntry } from "../catalog/effects.js";
import { RetryableConflict } from "../catalog/participant.js";
import type { CallFrame, CallRequest } from "./call-frame.js";
import { type Gated, gated } from "./effects.js";
import type { CallRecord } from "./run.js";
import type { Write } from "./transaction.js";

/** A call that has passed the checks, and the context that its callable gets. */
export class Call implements CallContext {
  readonly reaches: (() => ReadSet)[] = [];
  /** Whether it has made calls of its own. */
  hasCalled = false;

  constructor(
    readonly frame: CallFrame,
    readonly callable: Callable,
    readonly request: CallRequest,
    private readonly parsed: unknown,
    readonly record: CallRecord,
  ) {}

  get caller() {
    return this.frame.run.settings.caller;
  }

  get limits() {
    return this.frame.run.settings.limits;
  }

  get signal() {
    return this.frame.run.signal;
  }

  get scope() {
    return this.frame.scope;
  }

  get origin() {
    return this.frame.enclosure;
  }

  get generated() {
    return this.frame.attempt.generated;
  }

  async perform(): Promise<unknown> {
    const { callable, parsed, request, frame } = this;
    if (frame.run.stopped) throw frame.run.stopped;
    if (request.raw) return callable.raw?.(parsed, this);
    if (!request.page) return callable.run(parsed, this);
    if (callable.page) return callable.page(parsed, request.page.position, this);
    const items = await callable.run(parsed, this);
    if (Array.isArray(items)) return { items } satisfies Page;
    throw new CallError("invalid_input", `${quote(callable.path)} does not return a list. Call it without each().`);
  }

  /** Performs it in a scope of its own, so that if it fails all its writes are undone. */
  performAtomically(changes?: Pick<CallFrame, "enclosure" | "approved">): Promise<unknown> {
    const { frame, callable, request, parsed, record } = this;
    return frame.scope.within((scope) =>
      new Call({ ...frame, ...changes, scope }, callable, request, parsed, record).perform(),
    );
  }

  call(path: string, input: unknown): Promise<unknown> {
    const { frame, record } = this;
    this.hasCalled = true;
    return frame.gate({ ...frame, depth: frame.depth + 1, reading: frame.reading || !record.write }, { path, input });
  }

  evaluate(script: string, args: unknown): Promise<unknown> {
    const { frame } = this;
    return frame.scope.within((scope) => frame.evaluate(script, args, { ...frame, scope, depth: frame.depth + 1 }));
  }

  recordRead(reach: () => ReadSet): void {
    if (this.origin) this.reaches.push(reach);
  }

  assertCurrent(outdated: OutdatedRead[], change: WriteSetEntry, resource: string): void {
    const { run, attempt, enclosure } = this.frame;
    // Once a write has gone out, another attempt may find it different and fail. So only a read of this table is worth one.
    const telling = run.hasSent ? outdated.filter(({ readSet }) => overlaps(readSet, change)) : outdated;
    if (telling.length === 0) return;
    const contention = new RetryableConflict(resource);
    if (!enclosure || telling.some(({ origin }) => origin === enclosure)) throw contention;
    // The script's read is outdated, and not the action's, so the action may finish first.
    attempt.restart(contention);
  }

  recordWrite(traces: WriteSetEntry[], effects: Effect[] = []): void {
    const { attempt, scope, approved } = this.frame;
    const own = this.record.write as Write;
    if (!own.participant) scope.keep(own);
    own.traces ??= [];
    own.traces.push(...traces);
    for (const { call, input, rows, question } of effects) {
      if (rows) scope.keep(scope.transaction.begin(call, rows));
      if (!question || approved) continue;
      const pending = { call, input, ...(rows !== undefined && { rows }), changes: question.changes };
      if (!attempt.effects.add(gated(pending, question.fingerprintInput, own))) this.record.decision = "held";
    }
    attempt.effects.trace(traces, own);
  }

  unapproved(): WriteSetEntry[] {
    return this.frame.attempt.effects.unapproved();
  }

  /** `unsent` is this call itself, where it is gated. */
  suspendForApproval(unsent?: Gated): never {
    const { run, attempt, enclosure } = this.frame;
    const wait = `${quote(this.callable.path)} must wait for a person's approval${unsent ? "" : " of an earlier write"}.`;
    if (!run.settings.mode.asks) throw new CallError("forbidden", `${wait} A dry run asks nobody, so it stops here.`);
    if (enclosure)
      throw new CallError("forbidden", `${wait} The action that makes this call must itself be set to need approval.`);
    this.record.decision = "held";
    throw attempt.hold(unsent);
  }
}
