import { CallError, fromInfo, LostReply } from "../base/errors.js";
import { digestOf, type Fields } from "../base/json.js";
import { namespaceOf } from "../base/names.js";
import { quote } from "../base/suggest.js";
import type { Callable, CallContext, Page } from "../catalog/callable.js";
import { diverged, type JournalEntry, toRedo } from "./journal.js";
import type { CallRecord, Run } from "./run.js";
import type { Scope, Write } from "./transaction.js";

/** Where in a run a call is made. */
export interface Site {
  run: Run;
  scope: Scope;
  /** How many calls enclose it. */
  depth: number;
  gate(site: Site, request: { path: string; input: unknown }): Promise<unknown>;
  evaluate(script: string, args: unknown, site: Site): Promise<unknown>;
  /** The enclosing call that cannot be undone, which collects what happens inside it. */
  inside?: { writes: Write[]; redo: (JournalEntry["redo"][number] & { write?: Write })[] };
  /** A person approved the enclosing call. */
  approved?: boolean;
  /** Inside a call that is declared to only read. */
  reading?: boolean;
}

export const HELD = new CallError("approval_required", "This run waits for a person's approval.");

/** A call that has passed the checks, and the context that its callable gets. */
export class Call implements CallContext {
  scope: Scope;
  private inner: Partial<Site> | undefined;
  private key: Fields | undefined;

  constructor(
    private readonly site: Site,
    private readonly callable: Callable,
    private readonly input: unknown,
    private readonly parsed: unknown,
    private readonly record: CallRecord,
  ) {
    this.scope = site.scope;
  }

  get caller() {
    return this.site.run.settings.caller;
  }

  get limits() {
    return this.site.run.settings.limits;
  }

  get signal() {
    return this.site.run.signal;
  }

  get rehearsedKey() {
    return this.site.run.journal.rehearsedKey(this.callable.path);
  }

  generatedKey(key: Fields): void {
    this.key = key;
    this.site.run.journal.generatedKey(this.callable.path, key);
  }

  call(path: string, input: unknown): Promise<unknown> {
    const reading = this.site.reading || !this.record.write;
    return this.site.gate({ ...this.innerSite(), reading }, { path, input });
  }

  evaluate(script: string, args: unknown): Promise<unknown> {
    return this.inOwnScope(() => this.site.evaluate(script, args, this.innerSite()));
  }

  cascade(callable: Pick<Callable, "path" | "needsApproval">, rows: number): void {
    const write: Write = { call: callable.path, count: rows, status: "open", participant: this.scope.participant };
    const { transaction, journal } = this.site.run;
    transaction.writes.push(write);
    this.scope.writes.push(write);
    if (callable.needsApproval && !this.site.approved) {
      journal.claimApproval(this.callable, { call: callable.path, input: this.input, rows }, write);
    }
  }

  private execute(): unknown {
    const { stopped } = this.site.run;
    if (stopped) throw stopped;
    return this.callable.run(this.parsed, this);
  }

  read(): unknown {
    const { callable, input, site } = this;
    const { inside } = site;
    // Rows that this run has itself written may have defaults, such as the time, that differ in a replay.
    const isOwnWork = (write: Write) =>
      write.status === "open" && namespaceOf(write.call) === namespaceOf(callable.path);
    if (!inside || !callable.undoable || site.run.transaction.writes.some(isOwnWork)) return this.execute();
    return Promise.resolve(this.execute()).then((result) => {
      inside.redo.push({ call: callable.path, input, saw: digestOf(result) });
      return result;
    });
  }

  async readPage(position: unknown): Promise<Page> {
    if (this.callable.page) return this.callable.page(this.parsed, position, this);
    const items = await this.execute();
    if (Array.isArray(items)) return { items };
    throw new CallError(
      "invalid_input",
      `${quote(this.callable.path)} does not return a list. Call it without each().`,
    );
  }

  /** A gated write of this sort runs at once, as a rehearsal: the run rolls back unless it is approved. */
  async writeUndoably(write: Write): Promise<unknown> {
    const { callable, input, site } = this;
    if (callable.needsApproval && !site.approved) {
      const approved = site.run.journal.claimApproval(callable, { call: callable.path, input }, write);
      if (!approved) this.record.decision = "held";
    }
    const result = await this.inOwnScope(async () => {
      const value = await this.execute();
      write.participant = this.scope.participant;
      this.scope.writes.push(write);
      return value;
    });
    site.inside?.redo.push({ call: callable.path, input, key: this.key, write });
    return result ?? true;
  }

  async writeOutside(write: Write, position: number | undefined): Promise<unknown> {
    const { callable, input, site } = this;
    const { journal, settings } = site.run;
    const replayed = await this.replay(write, position);
    if (replayed) {
      if (replayed.error) throw fromInfo(replayed.error);
      return replayed.result;
    }
    const approved = site.approved || this.awaitApproval(write);
    const inside = site.inside ?? { writes: [], redo: [] };
    inside.writes.push(write);
    this.inner = { inside, approved };
    const outcome: Pick<JournalEntry, "result" | "error"> = {};
    write.status = "unknown";
    let began = false;
    try {
      await settings.observer.beforeOutsideWrite(site.run);
      began = !site.run.stopped;
      outcome.result = (await this.inOwnScope(async () => this.execute())) ?? true;
      write.status = "committed";
      return outcome.result;
    } catch (thrown) {
      const error = site.run.publicError(thrown, callable.path);
      const inDoubt = began && (error instanceof LostReply || error === site.run.stopped);
      if (!inDoubt) Object.assign(write, { status: "failed", code: error.code });
      outcome.error = error.toJSON();
      throw error;
    } finally {
      if (position !== undefined) {
        journal.data.entries.push({
          position,
          call: callable.path,
          input,
          ...outcome,
          sent: inside.writes.map((each) => ({ ...each, status: each.status === "open" ? "unknown" : each.status })),
          redo: toRedo(inside.redo),
        });
      }
    }
  }

  private async replay(write: Write, position: number | undefined): Promise<JournalEntry | undefined> {
    const { run } = this.site;
    if (position === undefined) return undefined;
    try {
      const entry = run.journal.replay(position, this.callable.path, this.input);
      if (!entry) return undefined;
      this.record.decision = "replayed";
      this.forget(write);
      this.inner = { approved: this.callable.needsApproval };
      for (const { call, input, key, saw } of entry.redo) {
        const result = await this.site.gate(this.innerSite(), { path: call, input });
        if (saw && saw !== digestOf(result)) throw diverged(entry);
        run.journal.assertSameKey(entry, call, key);
      }
      return entry;
    } catch (error) {
      this.forget(write);
      throw run.stop(run.publicError(error));
    }
  }

  /** Whether a person approved this very call. Holds the run if it, or a gated write before it, still needs them. */
  private awaitApproval(write: Write): boolean {
    const { callable, input, site } = this;
    const { journal } = site.run;
    if (site.inside) {
      // The enclosing function cannot be paused, and running it again would repeat what it has done.
      if (!callable.needsApproval && journal.pending.length === 0) return false;
      const remedy = "The action that makes this call must itself be set to need approval.";
      throw new CallError("forbidden", `${quote(callable.path)} must wait for a person's approval. ${remedy}`);
    }
    const approved = !!callable.needsApproval && journal.claimApproval(callable, { call: callable.path, input });
    if (journal.pending.length === 0) return approved;
    this.record.decision = "held";
    this.forget(write);
    site.run.held = true;
    journal.freezeQuestions();
    throw HELD;
  }

  private forget(write: Write): void {
    const { writes } = this.site.run.transaction;
    if (this.record.write) writes.splice(writes.lastIndexOf(write), 1);
    this.record.write = undefined;
  }

  private innerSite(): Site {
    return { ...this.site, ...this.inner, scope: this.scope, depth: this.site.depth + 1 };
  }

  private async inOwnScope<T>(work: () => Promise<T>): Promise<T> {
    const scope = this.scope.child();
    this.scope = scope;
    let result: T;
    try {
      result = await work();
    } catch (error) {
      await scope.end(false).catch(() => {});
      throw error;
    }
    await scope.end(true);
    return result;
  }
}
