import { Mutex } from "../../base/concurrency.js";
import { CallError } from "../../base/errors.js";
import { digestOf } from "../../base/json.js";
import type { CallContext } from "../../catalog/callable.js";
import type { OutdatedRead } from "../../catalog/effects.js";
import type { TransactionParticipant } from "../../catalog/participant.js";
import type { Cursor, Database, Row } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";
import { toCallError } from "../errors.js";
import { BufferBudget, BufferedCursor } from "./buffered-cursor.js";
import { NewRows } from "./new-rows.js";
import { OpenTransaction, type Savepoint } from "./open-transaction.js";
import { ReadValidator, readSetOf } from "./read-validator.js";

/** What all the sources on one real database have said of themselves. */
export interface SharedDatabaseState {
  /** Some rule allows an update or a delete, which could rest on an outdated read. */
  isChangeable: boolean;
  /** The pools through which scripts may write. */
  writers: Set<Database>;
}

/** How long a script that holds one database's locks waits for another's, before it suspects a deadlock. */
const LOCK_TIMEOUT_MS = 1500;
/** A script that has spent this long on repeating its reads keeps an idle transaction for a moment, to spare the next repeat. */
const MAX_REPEATING_MS = 250;
/** Long enough for a script with outdated reads to be started again in the same transaction. */
const RESTART_MS = 100;

/**
 * One script's use of one connection pool. It has a transaction only while it has something to commit.
 * Beginning one repeats the reads so far, to learn which of them are out of date.
 */
export class UnitOfWork implements TransactionParticipant {
  newRows = new NewRows();
  /** Tells what a deferred constraint that fails at the commit is about. */
  hasDeleted = false;
  private readings: ReadValidator;
  private open: OpenTransaction | undefined;
  private readonly turns = new Mutex();
  private readonly savepoints = new Map<number, Savepoint>();
  private readonly walks = new Set<BufferedCursor>();
  private readonly hold: BufferBudget;
  private writesUnderWay = 0;
  private repeatedMs = 0;
  /** What it would cost to begin again. */
  private repeatMs = 0;
  private graceEnd = 0;
  private idle: NodeJS.Timeout | undefined;
  private hasEnded = false;

  constructor(
    readonly database: Database,
    private readonly place: SharedDatabaseState,
    private readonly run: Pick<CallContext, "caller" | "limits" | "scope" | "signal">,
  ) {
    this.readings = new ReadValidator(database.identity);
    this.hold = new BufferBudget(run.limits.memoryMb);
  }

  get isFile(): boolean {
    return this.database.isFile;
  }

  /** This session, and those of other pools on the same real database. */
  private get peers(): UnitOfWork[] {
    return [...this.run.scope.transaction.participants.values()].filter(
      (each): each is UnitOfWork => each instanceof UnitOfWork && each.place === this.place,
    );
  }

  get outdated(): OutdatedRead[] {
    return this.peers.flatMap((peer) => peer.readings.outdated);
  }

  /** Whether a lock that it waits for could be this same script's. */
  get mayBlockItself(): boolean {
    return this.peers.some((peer) => peer !== this && peer.open?.hasWrites);
  }

  read(statement: Sql, context: CallContext): Promise<Row[]> {
    return this.reading(async (open) => {
      const rows = await (open ? open.query(statement) : this.database.query(statement, this.run.signal));
      this.note(statement, context, open)?.push(digestOf(rows));
      return rows;
    });
  }

  async walk(statement: Sql, pageSize: number, context: CallContext): Promise<BufferedCursor> {
    const { walk, mayStayOpen } = await this.reading(async (open) => {
      const cursor = open
        ? this.inTurns(await open.open(statement))
        : await this.database.openCursor(statement, this.run.signal);
      const digests = this.note(statement, context, open, pageSize);
      const fetch = async (count: number) => {
        const rows = await cursor.fetch(count);
        digests?.push(digestOf(rows));
        return rows;
      };
      const walk: BufferedCursor = new BufferedCursor({ fetch, close: cursor.close }, pageSize, this.hold, () =>
        this.walks.delete(walk),
      );
      this.walks.add(walk);
      return { walk, mayStayOpen: !("mayStayOpen" in cursor) || cursor.mayStayOpen };
    });
    if (this.hasEnded) await walk.leave();
    if (!mayStayOpen) await walk.drain();
    return walk;
  }

  /** Runs the statements of one write, all or nothing. */
  async write<T>(context: CallContext, work: (transaction: OpenTransaction) => Promise<T>): Promise<T> {
    await context.scope.enter(this);
    this.writesUnderWay++;
    try {
      await this.readings.settled();
      return await this.alone(async () => {
        if (this.hasEnded) throw new CallError("cancelled", "The script has ended.");
        if (this.open?.failure && !this.open.hasWrites) await this.close(false);
        const open = this.open ?? (await this.begin());
        const result = await open.atomically(() => work(open));
        open.hasWrites = true;
        return result;
      });
    } finally {
      this.writesUnderWay--;
      await this.releaseIfIdle();
    }
  }

  savepoint(level: number): Promise<void> {
    return this.alone(async () => {
      if (this.open?.hasWrites) this.savepoints.set(level, this.open.mark());
    });
  }

  async endSavepoint(level: number, keep: boolean): Promise<void> {
    const mark = this.savepoints.get(level);
    this.savepoints.delete(level);
    if (!keep && !this.hasEnded) await this.alone(async () => this.open?.undo(mark ?? this.open.start));
    if (mark) mark.users--;
    await this.releaseIfIdle();
  }

  async rewind(graceMs: number): Promise<void> {
    await this.leaveWalks();
    await this.turns.run(async () => this.open?.undo(this.open.start).catch(() => this.close(false)));
    this.savepoints.clear();
    this.readings = new ReadValidator(this.database.identity);
    this.newRows = new NewRows();
    this.graceEnd = performance.now() + graceMs + 2 * this.repeatMs;
    await this.releaseIfIdle();
  }

  async bufferCursors(): Promise<void> {
    for (const walk of this.walks) await walk.drain();
  }

  async prepare(): Promise<void> {
    if (this.open?.failure) throw this.open.failure;
  }

  commit(): Promise<void> {
    return this.end(true).catch((error: unknown) =>
      Promise.reject(toCallError(error, this.database, { isDelete: this.hasDeleted })),
    );
  }

  rollback(): Promise<void> {
    return this.end(false);
  }

  private async end(commit: boolean): Promise<void> {
    this.hasEnded = true;
    await this.leaveWalks();
    if (this.open || this.writesUnderWay) await this.turns.run(() => this.close(commit));
  }

  private async leaveWalks(): Promise<void> {
    for (const walk of this.walks) await walk.leave();
    this.hold.give();
  }

  private reading<T>(work: (open: OpenTransaction | undefined) => Promise<T>): Promise<T> {
    if (!this.open && !this.writesUnderWay) return this.readings.during(work(undefined));
    return this.turns.run(() => work(this.open?.failure && !this.open.hasWrites ? undefined : this.open));
  }

  /** Gives the list for the digests of a read that may have to be repeated. */
  private note(statement: Sql, context: CallContext, open: OpenTransaction | undefined, pageSize?: number) {
    context.recordRead(() => readSetOf(this.database.identity, statement));
    if (!this.place.isChangeable || context.caller.readOnly) return undefined;
    const digests: string[] | undefined = open?.hasWrites ? undefined : [];
    this.readings.add({ statement, origin: context.origin, digests, pageSize });
    return digests;
  }

  private inTurns({ fetch, close }: Cursor): Cursor {
    return { fetch: (count) => this.turns.run(() => fetch(count)), close: () => this.turns.run(close) };
  }

  /** Takes the connection with no cursor open, so that no walk sees what is written or undone next. */
  private async alone<T>(work: () => Promise<T>): Promise<T> {
    for (;;) {
      await this.bufferCursors();
      const release = await this.turns.acquire();
      if (this.walks.size === 0) return work().finally(release);
      release();
    }
  }

  private async begin(): Promise<OpenTransaction> {
    const { signal, scope } = this.run;
    const others = this.peers.filter((peer) => peer !== this);
    const options = {
      signal,
      // Uneven, so that of two scripts that wait for each other only one gives up.
      lockTimeoutMs: scope.transaction.hasWritten ? LOCK_TIMEOUT_MS * (1 + Math.random() / 2) : undefined,
      shareSnapshot: this.place.writers.size > 1,
    };
    const leader = others.find((peer) => peer.open);
    const begin = async () => {
      const snapshot = leader?.open?.snapshot;
      this.open = await OpenTransaction.begin(this.database, { ...options, snapshot: snapshot ?? true });
      return { open: this.open, isJoining: !!snapshot };
    };
    const { open, isJoining } = await (leader ? leader.turns.run(begin) : begin());
    // The reads have already been compared with a snapshot that it joins.
    if (isJoining) return open;
    const began = performance.now();
    try {
      await this.readings.repeat(open);
      for (const peer of others) await peer.repeatReads();
    } catch (error) {
      await this.close(false);
      throw error;
    }
    this.repeatMs = performance.now() - began;
    this.repeatedMs += this.repeatMs;
    return open;
  }

  /** For a peer that has just taken its snapshot. If a row changes after that, the database refuses the peer's write. */
  private async repeatReads(): Promise<void> {
    const { database, run } = this;
    await this.readings.settled();
    await this.bufferCursors();
    await this.readings.repeat({
      query: (statement) => database.query(statement, run.signal),
      open: (statement) => database.openCursor(statement, run.signal),
    });
  }

  private async releaseIfIdle(): Promise<void> {
    clearTimeout(this.idle);
    const isIdle = () => this.open && !this.open.hasWrites && !this.writesUnderWay;
    if (!isIdle()) return;
    const release = () => this.alone(async () => isIdle() && this.close(false));
    const lingerMs = Math.max(
      this.graceEnd - performance.now(),
      this.outdated.length ? RESTART_MS : 0,
      this.repeatedMs > MAX_REPEATING_MS ? 2 * this.repeatMs : 0,
    );
    if (lingerMs > 0) this.idle = setTimeout(release, lingerMs);
    else await release();
  }

  private async close(commit: boolean): Promise<void> {
    const { open } = this;
    clearTimeout(this.idle);
    this.open = undefined;
    this.newRows = new NewRows();
    await open?.end(commit);
  }
}
