import { Mutex } from "../base/concurrency.js";
import { CallError } from "../base/errors.js";
import type { CallScope, TransactionParticipant } from "../catalog/participant.js";
import type { Write } from "./write.js";

/**
 * A part of a script that can be undone alone: one write, one action, or one `transaction(fn)`.
 * Savepoints nest, so a scope that has written keeps its siblings waiting until it ends.
 */
export class SavepointScope implements CallScope {
  /** Undefined until it ends. */
  isKept: boolean | undefined;
  private readonly writes: Write[] = [];
  private participant: TransactionParticipant | undefined;
  private runningWrites: Promise<unknown> | undefined;
  private readonly level: number;
  private readonly savepoints = new Map<TransactionParticipant, Promise<void>>();
  private children: Mutex | undefined;
  private lock: Promise<() => void> | undefined;

  constructor(
    readonly transaction: CallScope["transaction"],
    readonly parent?: SavepointScope,
  ) {
    this.level = parent ? parent.level + 1 : 0;
  }

  child(): SavepointScope {
    return new SavepointScope(this.transaction, this);
  }

  /** Runs the work in a child scope, which is undone if it fails. */
  async within<T>(work: (scope: SavepointScope) => Promise<T>, keep = true): Promise<T> {
    const scope = this.child();
    const result = await work(scope).catch(async (error: unknown) => {
      await scope.end(false).catch(() => {});
      throw error;
    });
    await scope.end(keep);
    return result;
  }

  /** Adds a write that has been made. It is undone if this scope is. */
  add(write: Write): void {
    write.participant = this.participant;
    this.writes.push(write);
  }

  track<T>(write: Promise<T>): Promise<T> {
    this.runningWrites = Promise.allSettled([this.runningWrites, write]).then(() => {});
    return write;
  }

  /** Waits for the tracked writes that are running directly in this scope. */
  settled(): Promise<unknown> | undefined {
    return this.runningWrites;
  }

  async enter(participant: TransactionParticipant): Promise<void> {
    this.participant = participant;
    await this.acquire();
    await this.parent?.ensureSavepoint(participant);
  }

  async end(keep: boolean): Promise<void> {
    this.isKept = keep;
    const release = await this.lock;
    try {
      // A write that an action started and did not await must not outlive its savepoint.
      (await this.children?.acquire())?.();
      for (const [participant, made] of this.savepoints)
        await made.then(() => participant.endSavepoint(this.level, keep));
    } finally {
      for (const write of this.writes) keep ? this.parent?.writes.push(write) : write.moveTo("rolled_back");
      release?.();
    }
  }

  private async acquire(): Promise<void> {
    const { parent } = this;
    if (this.isKept !== undefined)
      throw new CallError("cancelled", "The call that this write belongs to has already ended.");
    if (!parent) return;
    parent.children ??= new Mutex();
    this.lock ??= parent.children.acquire();
    await this.lock;
    await parent.acquire();
  }

  private ensureSavepoint(participant: TransactionParticipant): Promise<void> {
    const made =
      this.savepoints.get(participant) ??
      this.parent?.ensureSavepoint(participant).then(() => participant.savepoint(this.level)) ??
      Promise.resolve();
    this.savepoints.set(participant, made);
    made.catch(() => this.savepoints.delete(participant));
    return made;
  }
}
