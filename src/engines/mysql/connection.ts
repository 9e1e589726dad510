import { abortable, withTimeout } from "../../base/concurrency.js";
import { CallError, messageOf } from "../../base/errors.js";
import { MemoryBudget } from "../../base/memory.js";
import type { OwnQuery } from "../../catalog/own-sql.js";
import {
  type Cursor,
  DatabaseError,
  DEFAULT_BUDGET_MB,
  DEFAULT_TIMEOUT_MS,
  noReply,
  type Query,
  ROLLBACK_TIMEOUT_MS,
  type Row,
} from "../../database/database.js";
import { isScriptQuery, ownStatementIn, type Sql } from "../../database/sql.js";
import type { Lease } from "./pool.js";
import type { Reply } from "./reply.js";
import { type Settings, statementSettings } from "./session.js";
import { print } from "./statements.js";

/** A walk that is left early gets this long to send its other rows, before its connection is discarded. */
const SKIP_MS = 50;
const BATCH_BUDGET_MB = 16;
const ignore = () => {};

/** A borrowed connection, inside a transaction or not. */
export class MysqlConnection {
  /** Why the connection was discarded. */
  private failure: DatabaseError | undefined;
  private isReleased = false;
  private transaction: "reading" | "writing" | undefined;
  /** The error at which the server rolled the whole transaction back, as it does at a deadlock. */
  private endedBy: DatabaseError | undefined;
  /** The last statement's error, until it is known whether the transaction has survived it. */
  private lastError: DatabaseError | undefined;
  /** The last cursor, and the memory for its rows if another statement comes before they are fetched. */
  private cursor: { reply: Reply; budget: MemoryBudget } | undefined;
  /** A script's query has run since the savepoint `confined`. A view's function may have written. */
  private isConfined = false;

  constructor(private readonly lease: Lease) {}

  /** A deadlock inside a trigger ends the transaction too, but may be reported as another error, or as a success. */
  query: Query = (statement, signal, budget) =>
    this.send(signal, budget, async () => {
      const { client } = this.lease;
      const rows = await this.rowsOf(statement).catch(async (error: unknown) => {
        const isUnexplained = error instanceof DatabaseError && error.kind === "other";
        if (!isUnexplained || !this.transaction || (await client.isInTransaction())) throw error;
        return [];
      });
      if (this.transaction && !client.wasInTransaction)
        throw new DatabaseError("locked", "the server has rolled the transaction back");
      return rows;
    });

  /** Outside a transaction. Gives each statement's rows, or undefined if they must be sent one by one. */
  async queryBatch(statements: Sql[], signal: AbortSignal): Promise<Row[][] | undefined> {
    const { client, server } = this.lease;
    const printed = statements.map(print);
    const texts = printed.map(({ text }) => text);
    const hasOptions = printed.some(({ wantsTypes, first, offset }) => wantsTypes || first || offset);
    if (hasOptions || texts.reduce((sum, { length }) => sum + length, 0) > server.maxPacketBytes / 4) return undefined;
    return MemoryBudget.during(BATCH_BUDGET_MB, (budget) =>
      this.guarded(signal, budget, async () => {
        await client.apply(statementSettings(server, false));
        await client.allowBatches(true);
        return client.runBatch(texts);
      }),
    );
  }

  control = (statements: string[], signal?: AbortSignal): Promise<void> =>
    this.send(signal, undefined, async () => {
      for (const statement of statements) await this.lease.client.run(statement);
    });

  /** A transaction that `locksReads` has no snapshot: it locks each row that it reads. */
  begin(settings: Settings, locksReads: boolean, statements: string[], signal?: AbortSignal): Promise<void> {
    const { client } = this.lease;
    return this.send(signal, undefined, async () => {
      await client.apply(settings);
      if (locksReads) await client.run("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE");
      this.transaction = "writing";
      // Without the last clause InnoDB joins only at the first read, and a rollback to a savepoint before that frees its locks.
      await client.run("START TRANSACTION READ WRITE, WITH CONSISTENT SNAPSHOT");
      for (const statement of statements) await client.run(statement);
    });
  }

  open = async (statement: Sql, signal?: AbortSignal): Promise<Cursor> => {
    const reply = await this.send(signal, undefined, async () => {
      const started = await this.start(statement);
      // The first row shows that the query has its snapshot.
      await started.receive(1);
      await started.take(started.error ? Infinity : 0);
      return started;
    });
    const budget = new MemoryBudget(DEFAULT_BUDGET_MB * 2 ** 20);
    this.cursor = { reply, budget };
    return {
      fetch: (count, pageBudget) => this.guarded(signal, pageBudget, () => reply.take(count)),
      async close() {
        reply.skip();
        budget.release();
      },
    };
  };

  async commit(signal?: AbortSignal): Promise<void> {
    let wasSent = false;
    try {
      await this.send(signal, undefined, () => {
        wasSent = !this.lease.client.lostWith;
        return this.lease.client.run("COMMIT");
      });
      this.transaction = undefined;
    } catch (error) {
      // A rollback is certain only if the connection survived the error.
      if (wasSent && this.failure) throw new DatabaseError("commit_unknown", messageOf(error), this.failure.details);
      throw error;
    } finally {
      await this.release();
    }
  }

  /** Rolls back any transaction, and gives the connection back. Never rejects. */
  async release(): Promise<void> {
    const { cursor, transaction, lease } = this;
    cursor?.reply.skip();
    cursor?.budget.release();
    if (cursor && !cursor.reply.hasEnded)
      await this.guarded(undefined, undefined, () => cursor.reply.receive(), SKIP_MS).catch(ignore);
    if (transaction)
      await this.guarded(undefined, undefined, () => lease.client.run("ROLLBACK"), ROLLBACK_TIMEOUT_MS).catch(
        (error: unknown) => this.discard(new DatabaseError("unavailable", messageOf(error))),
      );
    if (!this.failure && !this.isReleased) lease.release();
    this.isReleased = true;
  }

  private async rowsOf(statement: Sql): Promise<Row[]> {
    const own = ownStatementIn(statement);
    if (own) return [[await this.runOwn(own.query, isScriptQuery(statement))]];
    return (await this.start(statement)).take(Infinity);
  }

  private async start(statement: Sql): Promise<Reply> {
    const { client, server } = this.lease;
    const { text, wantsTypes, first, offset } = print(statement);
    const options = { wantsTypes, isScriptQuery: isScriptQuery(statement) };
    // The server would end the connection.
    if (text.length > server.maxPacketBytes / 4 && Buffer.byteLength(text) + 16 > server.maxPacketBytes) {
      const reason = "a statement may hold values of half its max_allowed_packet, and this one has more";
      throw new DatabaseError("resource_limit", reason, { reason });
    }
    await client.apply(statementSettings(server, false, offset));
    if (options.isScriptQuery) await this.confine();
    if (first && !this.transaction) {
      this.transaction = "reading";
      await client.run("START TRANSACTION WITH CONSISTENT SNAPSHOT");
    }
    if (first) await client.run(print(first).text, options);
    return client.start(text, options);
  }

  private async runOwn(query: OwnQuery, onlyReads: boolean) {
    const { client, server } = this.lease;
    await client.apply(statementSettings(server, true));
    if (onlyReads) await this.confine();
    const result = await client.runOwn(query);
    if (onlyReads && !["SELECT", "WITH"].includes(result.fields ? (result.command ?? "") : ""))
      throw new DatabaseError("read_only", "Cannot execute this statement in an action that only reads.");
    return result;
  }

  /** A transaction cannot be made read-only for one statement, so whatever that writes is undone before the next. */
  private async confine(): Promise<void> {
    if (this.transaction !== "writing") return;
    await this.lease.client.run("SAVEPOINT confined");
    this.isConfined = true;
  }

  /** Frees the connection of the last statement, and then does the work. */
  private async send<T>(signal: AbortSignal | undefined, budget: MemoryBudget | undefined, work: () => Promise<T>) {
    const { cursor, lease } = this;
    if (cursor) {
      await this.guarded(signal, cursor.budget, () => cursor.reply.receive());
      this.lastError ??= cursor.reply.error;
      this.cursor = undefined;
    }
    return this.guarded(signal, budget, async () => {
      await lease.client.allowBatches(false);
      if (this.lastError && this.transaction && !(await lease.client.isInTransaction()))
        this.endedBy ??= this.lastError;
      this.lastError = undefined;
      if (this.endedBy) throw this.endedBy;
      if (this.isConfined) await lease.client.run("ROLLBACK TO confined");
      this.isConfined = false;
      return work();
    });
  }

  /** Gives the work a deadline and a memory budget. If it must be stopped, the connection is discarded. */
  private async guarded<T>(
    signal: AbortSignal | undefined,
    budget: MemoryBudget | undefined,
    work: () => Promise<T>,
    timeoutMs = DEFAULT_TIMEOUT_MS,
  ): Promise<T> {
    if (!budget) return MemoryBudget.during(DEFAULT_BUDGET_MB, (own) => this.guarded(signal, own, work, timeoutMs));
    signal?.throwIfAborted();
    if (this.failure || this.isReleased)
      throw this.failure ?? new DatabaseError("unavailable", "the connection was released");
    const running = this.lease.client.metered(budget, work);
    try {
      return await (signal ? abortable(running, signal) : withTimeout(timeoutMs, running, () => noReply(timeoutMs)));
    } catch (error) {
      if (error instanceof CallError || (signal?.aborted && error === signal.reason))
        this.discard(new DatabaseError("unavailable", "the connection was closed to stop a statement"));
      else if (error instanceof DatabaseError && error.kind === "unavailable") this.discard(error);
      else if (error instanceof DatabaseError) this.lastError = error;
      throw error;
    }
  }

  private discard(failure: DatabaseError): void {
    if (!this.failure && !this.isReleased) this.lease.discard();
    this.failure ??= failure;
  }
}
