import { abortable, Mutex } from "../../base/concurrency.js";
import { digestOfData } from "../../base/digest.js";
import { CallError } from "../../base/errors.js";
import { MemoryBudget } from "../../base/memory.js";
import type { CallContext } from "../../catalog/callable.js";
import type { TrackedRead } from "../../catalog/effects.js";
import type { TransactionParticipant } from "../../catalog/participant.js";
import type { Cursor, Database, Row } from "../../database/database.js";
import type { DatabaseMonitor } from "../../database/monitor.js";
import type { Sql } from "../../database/sql.js";
import { toCallError } from "../errors.js";
import type { BufferedCursor } from "./buffered-cursor.js";
import { NewRows } from "./new-rows.js";
import { OpenCursors } from "./open-cursors.js";
import { OpenTransaction, type Savepoint } from "./open-transaction.js";
import { ReadValidator } from "./read-validator.js";

/** What all the sources on one physical database share. */
export interface SharedDatabaseState {
  /** The pools through which scripts may write. */
  writers: Set<Database>;
  /** A table that scripts may write has triggers. */
  runsTriggers?: boolean;
}

/** How long a script that holds locks in one database waits for those of another, before it assumes a deadlock. */
const LOCK_TIMEOUT_MS = 1500;
/** A script that has spent this long on read validation keeps an idle transaction briefly, to avoid another. */
const MAX_VALIDATION_MS = 250;
/** Long enough for a script with outdated reads to be retried in the same transaction. */
const RETRY_MS = 100;

/**
 * One script's use of one connection pool. It has a transaction only while it has something to commit. Beginning one
 * validates the reads so far.
 */
export class UnitOfWork implements TransactionParticipant {
  newRows = new NewRows();
  /** Used to word the error of a deferred constraint that fails at the commit. */
  hasDeleted = false;
  private reads: ReadValidator;
  private open: OpenTransaction | undefined;
  /** Guards the transaction's connection. */
  private readonly lock = new Mutex();
  private readonly savepoints = new Map<number, Savepoint>();
  private readonly cursors: OpenCursors;
  private runningWrites = 0;
  private totalValidationMs = 0;
  private latestValidationMs = 0;
  private graceEnd = 0;
  private idle: NodeJS.Timeout | undefined;
  private hasEnded = false;

  constructor(
    readonly database: Database,
    readonly monitor: DatabaseMonitor,
    private readonly shared: SharedDatabaseState,
    private readonly run: Pick<CallContext, "caller" | "limits" | "scope" | "signal">,
  ) {
    this.reads = new ReadValidator(database.id, run.limits.memoryMb);
    this.cursors = new OpenCursors(run.limits.memoryMb);
  }

  get isFile(): boolean {
    return this.database.isFile;
  }

  /** This unit of work, and the script's others on the same physical database. */
  private get peers(): UnitOfWork[] {
    return [...this.run.scope.transaction.participants.values()].filter(
      (each): each is UnitOfWork => each instanceof UnitOfWork && each.shared === this.shared,
    );
  }

  get outdatedReads(): TrackedRead[] {
    return this.peers.flatMap((peer) => peer.reads.outdated);
  }

  /** The reads that hold in the transaction's snapshot. A later commit by another writer may have outdated them. */
  get snapshotReads(): TrackedRead[] {
    return this.peers.flatMap((peer) => peer.reads.currentReads);
  }

  /** Whether a lock that it waits for could be this same script's. */
  get mayBlockItself(): boolean {
    return this.peers.some((peer) => peer !== this && peer.open?.hasWrites);
  }

  read(statement: Sql, context: CallContext, budget: MemoryBudget): Promise<Row[]> {
    return this.reading(async (open) => {
      const rows = await (open
        ? open.query(statement, budget)
        : this.database.query(statement, this.run.signal, budget));
      this.recordRead(statement, context, open)?.push(digestOfData(rows));
      return rows;
    });
  }

  async walk(statement: Sql, pageSize: number, context: CallContext): Promise<BufferedCursor> {
    const { buffered, mayStayOpen } = await this.reading(async (open) => {
      const cursor = open
        ? this.locked(await open.open(statement))
        : await this.database.openCursor(statement, this.run.signal);
      const digests = this.recordRead(statement, context, open, pageSize);
      const fetch = async (count: number) => {
        const rows = await MemoryBudget.during(this.run.limits.memoryMb, (budget) => cursor.fetch(count, budget));
        digests?.push(digestOfData(rows));
        return rows;
      };
      return {
        buffered: this.cursors.add({ fetch, close: cursor.close }, pageSize),
        mayStayOpen: !("mayStayOpen" in cursor) || cursor.mayStayOpen,
      };
    });
    if (this.hasEnded) await buffered.leave();
    if (!mayStayOpen) await buffered.drain();
    return buffered;
  }

  /** Runs the statements of one write atomically. */
  async write<T>(context: CallContext, work: (transaction: OpenTransaction) => Promise<T>): Promise<T> {
    await context.scope.enter(this);
    this.runningWrites++;
    try {
      await this.reads.settled();
      return await this.exclusively(async () => {
        if (this.hasEnded) throw new CallError("cancelled", "The script has ended.");
        if (this.open?.failure && !this.open.hasWrites) await this.release();
        const open = this.open ?? (await this.begin());
        const result = await open.atomically(() => work(open));
        open.hasWrites = true;
        return result;
      });
    } finally {
      this.runningWrites--;
      await this.releaseIfIdle();
    }
  }

  savepoint(level: number): Promise<void> {
    return this.exclusively(async () => {
      if (this.open?.hasWrites) this.savepoints.set(level, this.open.savepoint());
    });
  }

  async endSavepoint(level: number, keep: boolean): Promise<void> {
    const savepoint = this.savepoints.get(level);
    this.savepoints.delete(level);
    if (!keep && !this.hasEnded)
      await this.exclusively(async () => this.open?.rollbackTo(savepoint ?? this.open.start)).catch((error: unknown) =>
        this.fail(error),
      );
    if (savepoint) savepoint.users--;
    await this.releaseIfIdle();
  }

  async rewind(graceMs: number): Promise<void> {
    await this.cursors.leaveAll();
    await this.lock.run(async () => this.open?.rollbackTo(this.open.start).catch(() => this.release()));
    this.savepoints.clear();
    this.reads = new ReadValidator(this.database.id, this.run.limits.memoryMb);
    this.newRows = new NewRows();
    this.graceEnd = performance.now() + graceMs + 2 * this.latestValidationMs;
    await this.releaseIfIdle();
  }

  bufferCursors(): Promise<void> {
    return this.cursors.bufferAll();
  }

  async prepare(): Promise<void> {
    await abortable(this.cursors.leaveAll(), this.run.signal);
    if (this.open?.failure) throw this.open.failure;
  }

  async commit(signal: AbortSignal): Promise<void> {
    this.hasEnded = true;
    const unlock = await this.lock.acquire((turn) => abortable(turn, signal));
    try {
      if (this.open?.failure) throw this.open.failure;
      await this.takeConnection()?.commit(signal);
      this.monitor.succeeded("write");
    } catch (error) {
      this.fail(error);
    } finally {
      unlock();
    }
  }

  async rollback(): Promise<void> {
    this.hasEnded = true;
    await this.cursors.leaveAll();
    if (this.open || this.runningWrites) await this.lock.run(() => this.release());
  }

  private fail(error: unknown): never {
    this.monitor.failed(error, "write");
    throw toCallError(error, this.database, { isDelete: this.hasDeleted });
  }

  private reading<T>(work: (open: OpenTransaction | undefined) => Promise<T>): Promise<T> {
    if (!this.open && !this.runningWrites) return this.reads.track(work(undefined));
    return this.lock.run(() => work(this.open?.failure && !this.open.hasWrites ? undefined : this.open));
  }

  /** Adds a read to the read set. Returns the list for its digests, if it may have to be repeated. */
  private recordRead(statement: Sql, context: CallContext, open: OpenTransaction | undefined, pageSize?: number) {
    if (this.shared.writers.size === 0 || context.caller.readOnly) return undefined;
    const digests: string[] | undefined = open?.hasWrites ? undefined : [];
    this.reads.add({ statement, origin: context.origin, digests, pageSize });
    return digests;
  }

  private locked({ fetch, close }: Cursor): Cursor {
    return { fetch: (count, budget) => this.lock.run(() => fetch(count, budget)), close: () => this.lock.run(close) };
  }

  /** Takes the connection with no cursor open, so that no cursor sees what is written or undone next. */
  private async exclusively<T>(work: () => Promise<T>): Promise<T> {
    for (;;) {
      await this.cursors.bufferAll();
      const unlock = await this.lock.acquire();
      if (this.cursors.isEmpty) return work().finally(unlock);
      unlock();
    }
  }

  private async begin(): Promise<OpenTransaction> {
    const { signal, scope } = this.run;
    const others = this.peers.filter((peer) => peer !== this);
    const options = {
      signal,
      // Add jitter, so that of two scripts that wait for each other only one gives up.
      lockTimeoutMs: scope.transaction.hasWritten ? LOCK_TIMEOUT_MS * (1 + Math.random() / 2) : undefined,
      shareSnapshot: this.shared.writers.size > 1,
      runsTriggers: this.shared.runsTriggers,
    };
    if (!this.database.sharesSnapshots) for (const peer of others) await peer.giveWay();
    const leader = others.find((peer) => peer.open);
    const begin = async () => {
      const snapshot = leader?.open?.connection.snapshot;
      this.open = await OpenTransaction.begin(this.database, { ...options, snapshot: snapshot ?? true });
      return { open: this.open, isJoining: !!snapshot };
    };
    const { open, isJoining } = await (leader ? leader.lock.run(begin) : begin());
    // The reads were already validated against the snapshot that it joins.
    if (isJoining) return open;
    const began = performance.now();
    try {
      await this.reads.validate(open);
      for (const peer of others) await peer.validateOutsideTransaction();
    } catch (error) {
      await this.release();
      throw error;
    }
    this.latestValidationMs = performance.now() - began;
    this.totalValidationMs += this.latestValidationMs;
    return open;
  }

  /** For a peer that cannot use this transaction's snapshot, and so would not notice what is outdated in it. */
  private async giveWay(): Promise<void> {
    const refusal =
      "This script already writes to this database through another source. Use one source for all writes.";
    if (this.open?.hasWrites || (this.open && this.runningWrites)) throw new CallError("conflict", refusal);
    if (this.open) await this.exclusively(() => this.release());
  }

  /** For a peer that has just taken its snapshot. If a row changes after that, the database refuses the peer's write. */
  private async validateOutsideTransaction(): Promise<void> {
    const { database, run } = this;
    await this.reads.settled();
    await this.cursors.bufferAll();
    await this.reads.validate({
      query: (statement, budget) => database.query(statement, run.signal, budget),
      open: (statement) => database.openCursor(statement, run.signal),
    });
  }

  private async releaseIfIdle(): Promise<void> {
    clearTimeout(this.idle);
    const isIdle = () => this.open && !this.open.hasWrites && !this.runningWrites;
    if (!isIdle()) return;
    const release = () => this.exclusively(async () => isIdle() && this.release());
    const lingerMs = Math.max(
      this.graceEnd - performance.now(),
      this.outdatedReads.length ? RETRY_MS : 0,
      this.totalValidationMs > MAX_VALIDATION_MS ? 2 * this.latestValidationMs : 0,
    );
    if (lingerMs > 0) this.idle = setTimeout(release, lingerMs);
    else await release();
  }

  private async release(): Promise<void> {
    await this.takeConnection()?.rollback();
  }

  private takeConnection() {
    const { open } = this;
    clearTimeout(this.idle);
    this.open = undefined;
    this.newRows = new NewRows();
    return open?.connection;
  }
}
