import { CallError, fromInfo, LostReplyError } from "../base/errors.js";
import { memo } from "../base/memo.js";
import { RetryableConflict, type TransactionParticipant } from "../catalog/participant.js";
import { SavepointScope } from "./scope.js";
import { Write, type WriteStatus, type WriteSummary } from "./write.js";

/** The writes of a run, and the databases that take part in them. */
export class Transaction {
  root = new SavepointScope(this);
  readonly participants = new Map<object, TransactionParticipant>();
  private writes: Write[] = [];

  /** Starts an attempt. `sent` are the external writes of earlier ones. */
  reset(sent: WriteSummary[]): void {
    this.root = new SavepointScope(this);
    this.writes = sent.map((each) => new Write(each.call, each.count, each));
  }

  begin(call: string, count: number): Write {
    const write = new Write(call, count);
    this.writes.push(write);
    return write;
  }

  join<P extends TransactionParticipant>(database: object, open: () => P): P {
    return memo(this.participants, database, open) as P;
  }

  get hasWritten(): boolean {
    return this.writes.some((write) => write.status === "open" && write.participant);
  }

  /** The writes that have been made in the transaction, and not undone. */
  get open(): Write[] {
    return this.writes.filter((write) => write.status === "open" && write.participant);
  }

  /** The participants that have something to commit. */
  get written(): TransactionParticipant[] {
    return [...new Set(this.open.flatMap(({ participant }) => participant ?? []))];
  }

  async commit(signal: AbortSignal): Promise<void> {
    const participants = this.written;
    for (const participant of participants) await participant.prepare();
    for (const participant of participants) {
      const writes = this.open.filter((write) => write.participant === participant);
      for (const write of writes) write.moveTo("unknown");
      await participant.commit(signal).catch((error: unknown) => {
        if (!(error instanceof CallError) || error instanceof LostReplyError) throw error;
        for (const write of writes) write.moveTo("failed", error.code);
        // After one database has committed, the script cannot be run again.
        throw error instanceof RetryableConflict && participant !== participants[0] ? fromInfo(error.toJSON()) : error;
      });
      for (const write of writes) write.moveTo("committed");
    }
  }

  /** Undoes every open write. With `graceMs`, participants that can do so keep their snapshot for the next attempt. */
  async rollback(graceMs?: number): Promise<void> {
    for (const write of this.writes) write.moveTo("rolled_back");
    const undo = ([database, participant]: [object, TransactionParticipant]) => {
      if (graceMs && participant.rewind) return participant.rewind(graceMs);
      this.participants.delete(database);
      return participant.rollback();
    };
    await Promise.all([...this.participants].map(undo));
  }

  /** One entry for each callable and outcome, in the order of first use. */
  summary(ifOpen: WriteStatus = "rolled_back"): WriteSummary[] {
    const entries = new Map<string, WriteSummary>();
    for (const write of this.writes.flatMap((each) => each.summary(ifOpen))) {
      const key = `${write.call} ${write.status} ${write.code}`;
      entries.set(key, { ...write, count: write.count + (entries.get(key)?.count ?? 0) });
    }
    return [...entries.values()];
  }
}
