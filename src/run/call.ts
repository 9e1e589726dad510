import { CallError } from "../base/errors.js";
import { quote } from "../base/suggest.js";
import type { Callable, CallContext, Page } from "../catalog/callable.js";
import { type Effect, type OutdatedRead, type Reach, type Trace, touches } from "../catalog/effects.js";
import { Contention } from "../catalog/participant.js";
import { type Gated, gated } from "./effects.js";
import type { CallRecord } from "./run.js";
import type { CallRequest, Site } from "./site.js";
import type { Write } from "./transaction.js";

/** A call that has passed the checks, and the context that its callable gets. */
export class Call implements CallContext {
  readonly reaches: (() => Reach)[] = [];
  /** Whether it has made calls of its own. */
  hasCalled = false;

  constructor(
    readonly site: Site,
    readonly callable: Callable,
    readonly request: CallRequest,
    private readonly parsed: unknown,
    readonly record: CallRecord,
  ) {}

  get caller() {
    return this.site.run.settings.caller;
  }

  get limits() {
    return this.site.run.settings.limits;
  }

  get signal() {
    return this.site.run.signal;
  }

  get scope() {
    return this.site.scope;
  }

  get origin() {
    return this.site.enclosure;
  }

  get generated() {
    return this.site.attempt.generated;
  }

  async perform(): Promise<unknown> {
    const { callable, parsed, request, site } = this;
    if (site.run.stopped) throw site.run.stopped;
    if (request.raw) return callable.raw?.(parsed, this);
    if (!request.page) return callable.run(parsed, this);
    if (callable.page) return callable.page(parsed, request.page.position, this);
    const items = await callable.run(parsed, this);
    if (Array.isArray(items)) return { items } satisfies Page;
    throw new CallError("invalid_input", `${quote(callable.path)} does not return a list. Call it without each().`);
  }

  /** Performs it in a scope of its own, so that if it fails all its writes are undone. */
  performAtomically(changes?: Pick<Site, "enclosure" | "approved">): Promise<unknown> {
    const { site, callable, request, parsed, record } = this;
    return site.scope.within((scope) =>
      new Call({ ...site, ...changes, scope }, callable, request, parsed, record).perform(),
    );
  }

  call(path: string, input: unknown): Promise<unknown> {
    const { site, record } = this;
    this.hasCalled = true;
    return site.gate({ ...site, depth: site.depth + 1, reading: site.reading || !record.write }, { path, input });
  }

  evaluate(script: string, args: unknown): Promise<unknown> {
    const { site } = this;
    return site.scope.within((scope) => site.evaluate(script, args, { ...site, scope, depth: site.depth + 1 }));
  }

  reading(reach: () => Reach): void {
    if (this.origin) this.reaches.push(reach);
  }

  assertCurrent(outdated: OutdatedRead[], change: Trace, resource: string): void {
    const { run, attempt, enclosure } = this.site;
    // Once a write has gone out, another attempt may find it different and fail. So only a read of this table is worth one.
    const telling = run.hasSent ? outdated.filter(({ reach }) => touches(reach, change)) : outdated;
    if (telling.length === 0) return;
    const contention = new Contention(resource);
    if (!enclosure || telling.some(({ origin }) => origin === enclosure)) throw contention;
    // The script's read is outdated, and not the action's, so the action may finish first.
    attempt.restart(contention);
  }

  wrote(traces: Trace[], effects: Effect[] = []): void {
    const { attempt, scope, approved } = this.site;
    const own = this.record.write as Write;
    if (!own.participant) scope.keep(own);
    own.traces ??= [];
    own.traces.push(...traces);
    for (const { call, input, rows, question } of effects) {
      if (rows) scope.keep(scope.transaction.begin(call, rows));
      if (!question || approved) continue;
      const pending = { call, input, ...(rows !== undefined && { rows }), changes: question.changes };
      if (!attempt.effects.add(gated(pending, question.basis, own))) this.record.decision = "held";
    }
    attempt.effects.trace(traces, own);
  }

  unapproved(): Trace[] {
    return this.site.attempt.effects.unapproved();
  }

  /** `unsent` is this call itself, where it is gated. */
  hold(unsent?: Gated): never {
    const { run, attempt, enclosure } = this.site;
    const wait = `${quote(this.callable.path)} must wait for a person's approval${unsent ? "" : " of an earlier write"}.`;
    if (!run.settings.mode.asks) throw new CallError("forbidden", `${wait} A dry run asks nobody, so it stops here.`);
    if (enclosure)
      throw new CallError("forbidden", `${wait} The action that makes this call must itself be set to need approval.`);
    this.record.decision = "held";
    throw attempt.hold(unsent);
  }
}
