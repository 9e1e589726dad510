import { Mutex } from "../base/concurrency.js";
import { CallError, type ErrorCode, fromInfo } from "../base/errors.js";
import type { WriteSetEntry } from "../catalog/effects.js";
import type { TransactionParticipant } from "../catalog/participant.js";
import { RetryableConflict } from "../catalog/participant.js";

export type WriteStatus = "committed" | "rolled_back" | "unknown" | "failed";

export interface WriteSummary {
  call: string;
  count: number;
  status: WriteStatus;
  /** Why it failed. */
  code?: ErrorCode;
}

/** A write as the run tracks it. An undoable one stays `open` until its transaction ends. */
export interface Write extends Omit<WriteSummary, "status"> {
  status: WriteStatus | "open";
  /** Set once it has been made. */
  participant?: TransactionParticipant;
  traces?: WriteSetEntry[];
}

/** `ifOpen` is the status to report for a write whose transaction has not ended. */
export const summaryOf =
  (ifOpen: WriteStatus) =>
  ({ call, count, status, code }: Write): WriteSummary => ({
    call,
    count,
    status: status === "open" ? ifOpen : status,
    ...(code && { code }),
  });

/**
 * A part of a script that can be undone alone: one write, one action, one `transaction(fn)`.
 * Savepoints nest, so a scope that has written keeps its siblings waiting until it ends.
 */
export class Scope {
  private readonly writes: Write[] = [];
  /** Where this scope's own writes go. */
  private participant: TransactionParticipant | undefined;
  private latestWrite: Promise<unknown> | undefined;
  private readonly level: number;
  private readonly savepoints = new Map<TransactionParticipant, Promise<void>>();
  private children: Mutex | undefined;
  private turn: Promise<() => void> | undefined;
  private ended = false;

  constructor(
    readonly transaction: Transaction,
    readonly parent?: Scope,
  ) {
    this.level = parent ? parent.level + 1 : 0;
  }

  child(): Scope {
    return new Scope(this.transaction, this);
  }

  /** Does the work in a child scope, which is undone if it fails. */
  async within<T>(work: (scope: Scope) => Promise<T>): Promise<T> {
    const scope = this.child();
    let result: T;
    try {
      result = await work(scope);
    } catch (error) {
      await scope.end(false).catch(() => {});
      throw error;
    }
    await scope.end(true);
    return result;
  }

  /** Notes a write that has been made, and that now stands or falls with this scope. */
  keep(write: Write): void {
    write.participant = this.participant;
    this.writes.push(write);
  }

  underWay<T>(write: Promise<T>): Promise<T> {
    this.latestWrite = Promise.allSettled([this.latestWrite, write]).then(() => {});
    return write;
  }

  /** Waits for the writes that are under way directly in this scope. */
  settled(): Promise<unknown> | undefined {
    return this.latestWrite;
  }

  async enter(participant: TransactionParticipant): Promise<void> {
    this.participant = participant;
    await this.takeTurn();
    await this.parent?.mark(participant);
  }

  private async takeTurn(): Promise<void> {
    const { parent } = this;
    if (this.ended) throw new CallError("cancelled", "The call that this write belongs to has already ended.");
    if (!parent) return;
    parent.children ??= new Mutex();
    this.turn ??= parent.children.acquire();
    await this.turn;
    await parent.takeTurn();
  }

  private mark(participant: TransactionParticipant): Promise<void> {
    const marked =
      this.savepoints.get(participant) ??
      this.parent?.mark(participant).then(() => participant.savepoint(this.level)) ??
      Promise.resolve();
    this.savepoints.set(participant, marked);
    marked.catch(() => this.savepoints.delete(participant));
    return marked;
  }

  async end(keep: boolean): Promise<void> {
    this.ended = true;
    const release = await this.turn;
    try {
      // A write that an action started and did not await must not outlive its savepoint.
      (await this.children?.acquire())?.();
      for (const [participant, marked] of this.savepoints)
        await marked.then(() => participant.endSavepoint(this.level, keep));
    } finally {
      for (const write of this.writes) {
        if (keep) this.parent?.writes.push(write);
        else if (write.status === "open") write.status = "rolled_back";
      }
      release?.();
    }
  }
}

/** All the writes of one script. */
export class Transaction {
  root: Scope = new Scope(this);
  writes: Write[] = [];
  readonly participants = new Map<object, TransactionParticipant>();

  begin(call: string, count: number): Write {
    const write: Write = { call, count, status: "open" };
    this.writes.push(write);
    return write;
  }

  /** Forgets a write that was not tried after all. */
  withdraw(write: Write): void {
    this.writes.splice(this.writes.lastIndexOf(write), 1);
  }

  join<P extends TransactionParticipant>(database: object, open: () => P): P {
    if (!this.participants.has(database)) this.participants.set(database, open());
    return this.participants.get(database) as P;
  }

  get isEmpty(): boolean {
    return this.participants.size === 0;
  }

  get hasWritten(): boolean {
    return this.writes.some((write) => write.status === "open" && write.participant);
  }

  get written(): TransactionParticipant[] {
    return this.writes.flatMap((write) => (write.status === "open" && write.participant) || []);
  }

  async keepWalks(): Promise<void> {
    for (const participant of this.participants.values()) await participant.bufferCursors?.();
  }

  async commit(): Promise<void> {
    const participants = [...new Set(this.written)];
    for (const participant of participants) await participant.prepare();
    for (const participant of participants) {
      try {
        await participant.commit();
      } catch (error) {
        const code = error instanceof CallError ? error.code : "internal";
        const isKnown = code !== "unavailable" && code !== "internal";
        this.settle(isKnown ? { status: "failed", code } : { status: "unknown" }, participant);
        // After one database has committed, the script cannot be run again.
        throw error instanceof RetryableConflict && participant !== participants[0] ? fromInfo(error.toJSON()) : error;
      }
      this.settle({ status: "committed" }, participant);
    }
  }

  /** Undoes and forgets every write. With `graceMs`, participants that can do so stay open. */
  async rewind(graceMs: number | undefined): Promise<void> {
    for (const [database, participant] of this.participants) {
      if (graceMs && participant.rewind) await participant.rewind(graceMs);
      else await participant.rollback().then(() => this.participants.delete(database));
    }
    this.settle({ status: "rolled_back" });
    this.writes = [];
    this.root = new Scope(this);
  }

  async rollback(): Promise<void> {
    await Promise.all([...this.participants.values()].map((participant) => participant.rollback()));
    this.settle({ status: "rolled_back" });
  }

  private settle(outcome: Pick<Write, "status" | "code">, participant?: TransactionParticipant): void {
    for (const write of this.writes) {
      if (write.status === "open" && (!participant || write.participant === participant)) Object.assign(write, outcome);
    }
  }

  /** One entry for each callable and outcome, in the order of first use. */
  summary(): WriteSummary[] {
    const entries = new Map<string, WriteSummary>();
    for (const write of this.writes.map(summaryOf("rolled_back"))) {
      const key = `${write.call} ${write.status} ${write.code}`;
      entries.set(key, { ...write, count: write.count + (entries.get(key)?.count ?? 0) });
    }
    return [...entries.values()];
  }
}
