import { CallError, type ErrorCode } from "../base/errors.js";
import { Mutex } from "../base/waiting.js";
import type { Participant } from "../catalog/participant.js";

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
  participant?: Participant;
}

/**
 * A part of a script that can be undone alone: one write, one action, one `transaction(fn)`.
 * Savepoints nest, so a scope that has written keeps its siblings waiting until it ends.
 */
export class Scope {
  readonly writes: Write[] = [];
  /** Where this scope's own writes went. */
  participant: Participant | undefined;
  private readonly level: number;
  private readonly savepoints = new Map<Participant, Promise<void>>();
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

  /** To be awaited before writing to the participant, which makes that one write atomic by itself. */
  async enter(participant: Participant): Promise<void> {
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

  private mark(participant: Participant): Promise<void> {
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
      for (const [participant, marked] of this.savepoints) await marked.then(() => participant.leave(this.level, keep));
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
  readonly root: Scope = new Scope(this);
  readonly writes: Write[] = [];
  private readonly participants = new Map<object, Participant>();

  /** The script's participant for a database, made on first use. */
  join<P extends Participant>(database: object, open: () => P): P {
    if (!this.participants.has(database)) this.participants.set(database, open());
    return this.participants.get(database) as P;
  }

  get isEmpty(): boolean {
    return this.participants.size === 0;
  }

  get hasWritten(): boolean {
    return this.writes.some((write) => write.status === "open" && write.participant);
  }

  get written(): Participant[] {
    return this.writes.flatMap((write) => (write.status === "open" && write.participant) || []);
  }

  async commit(): Promise<void> {
    try {
      for (const participant of this.participants.values()) await participant.prepare();
      for (const participant of this.participants.values()) {
        try {
          await participant.commit();
        } catch (error) {
          const code = error instanceof CallError ? error.code : "internal";
          const isKnown = code !== "unavailable" && code !== "internal";
          this.settle(isKnown ? { status: "failed", code } : { status: "unknown" }, participant);
          throw error;
        }
        this.settle({ status: "committed" }, participant);
      }
    } catch (error) {
      await this.rollback();
      throw error;
    }
  }

  async rollback(): Promise<void> {
    await Promise.all([...this.participants.values()].map((participant) => participant.rollback()));
    this.settle({ status: "rolled_back" });
  }

  private settle(outcome: Pick<Write, "status" | "code">, participant?: Participant): void {
    for (const write of this.writes) {
      if (write.status === "open" && (!participant || write.participant === participant)) Object.assign(write, outcome);
    }
  }

  /** One entry for each callable and outcome, in the order of first use. */
  summary(): WriteSummary[] {
    const entries = new Map<string, WriteSummary>();
    for (const { call, count, status, code } of this.writes) {
      const key = `${call} ${status} ${code}`;
      const entry = entries.get(key) ?? { call, count: 0, status: status === "open" ? "rolled_back" : status };
      entry.count += count;
      if (code) entry.code = code;
      entries.set(key, entry);
    }
    return [...entries.values()];
  }
}
