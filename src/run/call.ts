import { CallError } from "../base/errors.js";
import type { Fields } from "../base/json.js";
import { quote } from "../base/suggest.js";
import type { Callable, CallContext, Page } from "../catalog/callable.js";
import {
  type Effect,
  type GeneratedValues,
  overlaps,
  type ReadOrigin,
  type TrackedRead,
  type WriteSetEntry,
} from "../catalog/effects.js";
import type { CallScope } from "../catalog/participant.js";
import { RetryableConflict } from "../catalog/participant.js";
import { NEEDS_APPROVAL } from "./attempt.js";
import type { CallFrame, CallRequest } from "./call-frame.js";
import { type GatedEffect, gatedEffect } from "./gated-effects.js";
import type { CallRecord } from "./run.js";
import { SavepointScope } from "./scope.js";
import type { Write } from "./write.js";

/** The rows of one page of an export, related ones included. */
const EXPORT_ROWS = 1_000_000;

/** A call that has passed the gate's checks. It is also the context that its callable gets. */
export class Call implements CallContext {
  readonly origin: ReadOrigin;
  /** The generated values of the rows that it creates for an action. */
  readonly created: Fields[] = [];
  /** Whether it has made calls of its own. */
  hasCalled = false;
  /** Whether it was refused because it could not wait for approval. */
  wasBlocked = false;
  needsApproval: boolean;

  constructor(
    public frame: CallFrame,
    readonly callable: Callable,
    readonly request: CallRequest,
    private readonly parsed: unknown,
    readonly record: CallRecord,
  ) {
    this.origin = { externalWrites: frame.attempt.externalWrites, action: frame.action };
    this.needsApproval = !!callable.needsApproval;
  }

  /** Runs the callable's own checks of this input. A call that is replayed has passed them already. */
  async authorize(): Promise<void> {
    const { callable, parsed } = this;
    if (callable.authorize) await callable.authorize(parsed, this.in({ isReadOnly: true }));
    if (callable.needsApprovalFor) this.needsApproval = await callable.needsApprovalFor(parsed, this.caller);
  }

  warn(sentence: string): void {
    this.frame.attempt.warn(sentence);
  }

  inScope(scope: CallScope): CallContext {
    if (!(scope instanceof SavepointScope)) throw new Error("The scope is not of this run.");
    return this.in({ scope });
  }

  private in(changes: Partial<CallFrame>): Call {
    return new Call({ ...this.frame, ...changes }, this.callable, this.request, this.parsed, this.record);
  }

  retry(error: RetryableConflict): Error {
    return this.frame.action ? error : this.frame.attempt.interrupt({ is: "retry", error });
  }

  get caller() {
    return this.frame.run.settings.caller;
  }

  get limits() {
    const { limits } = this.frame.run.settings;
    return this.frame.isExport && this.callable.transactional
      ? { ...limits, rows: Math.max(limits.rows, EXPORT_ROWS) }
      : limits;
  }

  get signal() {
    return this.frame.run.signal;
  }

  get scope() {
    return this.frame.scope;
  }

  /** An action's rows get exactly the values that they got when it ran, wherever the script now calls it. */
  get generated(): GeneratedValues {
    const {
      action,
      redo,
      attempt: { generated },
    } = this.frame;
    if (!action && !redo) return generated;
    return {
      fromEarlierAttempt: (resource, ahead) =>
        redo?.key
          ? { ...generated.fromEarlierAttempt(resource, ahead), ...redo.key }
          : redo?.created?.[this.created.length + ahead],
      add: (resource, key, defaults) => {
        this.created.push({ ...defaults, ...key });
        generated.add(resource, key);
      },
      addTimestamp: (value) => generated.addTimestamp(value),
      placeholder: (resources, value) => generated.placeholder(resources, value),
    };
  }

  async perform(): Promise<unknown> {
    const { callable, frame } = this;
    if (frame.run.stopped) throw frame.run.stopped;
    if (!callable.isAction || callable.transactional) return this.dispatch();
    frame.attempt.runningActions.add(this.record);
    return this.dispatch().finally(() => frame.attempt.runningActions.delete(this.record));
  }

  private async dispatch(): Promise<unknown> {
    const { callable, parsed, request } = this;
    if (request.raw) return callable.raw?.(parsed, this);
    if (!request.page) return callable.run(parsed, this);
    if (callable.page) return callable.page(parsed, request.page.position, this);
    const items = await callable.run(parsed, this);
    if (Array.isArray(items)) return { items } satisfies Page;
    throw new CallError(
      "invalid_input",
      `${quote(callable.path)} does not return a list. Call it without each()${callable.isAction ? ", or have the operator give it `paging`" : ""}.`,
    );
  }

  /** Performs it in a scope of its own, so that if it fails all its writes are undone. */
  performAtomically(changes?: Partial<CallFrame>): Promise<unknown> {
    return this.scope.within((scope) => {
      this.frame = { ...this.frame, ...changes, scope };
      return this.perform();
    });
  }

  call(path: string, input: unknown): Promise<unknown> {
    const { frame, record } = this;
    this.hasCalled = true;
    return frame.gate(
      { ...frame, depth: frame.depth + 1, isExport: false, isReadOnly: frame.isReadOnly || !record.write },
      { path, input },
    );
  }

  evaluate(script: string, args: unknown): Promise<unknown> {
    const { frame } = this;
    return frame.scope.within((scope) => frame.evaluate(script, args, { ...frame, scope, depth: frame.depth + 1 }));
  }

  assertCurrent(outdated: TrackedRead[], change: WriteSetEntry, resource: string): void {
    const { attempt, action } = this.frame;
    // A retry cannot take back an external write. So an outdated read from before one forces a retry only if it read
    // the table that is being written.
    const relevant = outdated.filter(
      ({ origin, readSet }) => origin.externalWrites === attempt.externalWrites || overlaps(readSet, change),
    );
    if (relevant.length === 0) return;
    const error = new RetryableConflict(resource);
    if (!action || relevant.some(({ origin }) => origin.action === action)) throw error;
    // The outdated read is not this action's, so it may finish before the retry.
    attempt.interrupt({ is: "retry", error });
  }

  recordWrite(writeSet: WriteSetEntry[], effects: Effect[] = []): void {
    const { run, attempt, scope, isApproved } = this.frame;
    const own = this.record.write as Write;
    if (!own.participant) scope.add(own);
    for (const { call, input, rows, question } of effects) {
      if (rows) scope.add(run.transaction.begin(call, rows));
      if (!question || isApproved) continue;
      const pending = { call, input, ...(rows !== undefined && { rows }), changes: question.changes };
      if (!attempt.effects.add(gatedEffect(pending, question.fingerprintInput, own))) this.record.decision = "held";
    }
    attempt.effects.recordWriteSet(writeSet, own);
  }

  unapproved(): WriteSetEntry[] {
    return this.frame.attempt.effects.unapproved();
  }

  /** `unsent` is this call itself, if it is gated. */
  suspendForApproval(unsent?: GatedEffect): never {
    const { run, attempt, action } = this.frame;
    const wait = `${quote(this.callable.path)} must wait for a person's approval${unsent ? "" : " of an earlier write"}.`;
    this.wasBlocked = true;
    if (!run.settings.mode.asks) throw new CallError("forbidden", `${wait} A dry run asks nobody, so it stops here.`);
    if (action)
      throw new CallError("forbidden", `${wait} The action that makes this call must itself be set to need approval.`);
    this.record.decision = "held";
    attempt.effects.freeze(unsent);
    throw attempt.interrupt(NEEDS_APPROVAL);
  }
}
