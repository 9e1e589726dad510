import { CallError } from "../../base/errors.js";
import { digestOf } from "../../base/json.js";
import { Mutex } from "../../base/waiting.js";
import type { CallContext } from "../../catalog/callable.js";
import type { Participant } from "../../catalog/participant.js";
import type { Connection, Database, Row } from "../../database/database.js";
import { raw, type Sql, sql } from "../../database/sql.js";
import { explain } from "./faults.js";

export type Execute = (statement: Sql) => Promise<Row[]>;

interface EarlierRead {
  statement: Sql;
  text: string;
  digest: string;
  stale?: boolean;
}

/** How long a script that holds one database's locks waits for another's, before it suspects a deadlock. */
const PATIENCE_MS = 2000;

/**
 * One script's use of one database. Until its first write it holds no connection and no lock.
 * That write begins the transaction and repeats the reads so far, to learn which of them are out of date.
 */
export class Session implements Participant {
  private connection: Promise<Connection> | undefined;
  private readonly statements = new Mutex();
  private readonly earlierReads = new Map<string, EarlierRead>();
  private readonly readsUnderWay = new Set<Promise<unknown>>();
  private failure: CallError | undefined;
  private ended = false;

  constructor(
    private readonly database: Database,
    private readonly context: CallContext,
  ) {}

  get isFile(): boolean {
    return this.database.dialect === "sqlite";
  }

  /** `changeable` names the tables that the script could go on to update, and their views. */
  async read(statement: Sql, changeable: readonly string[]): Promise<Row[]> {
    if (this.connection) {
      // On PostgreSQL any failed statement spoils the transaction, unless a savepoint surrounds it.
      return this.exclusively((execute) => execute(statement), this.database.dialect === "postgres");
    }
    const compiled = changeable.length ? statement.compile(() => "?") : undefined;
    const key = compiled && changeable.some((table) => compiled.text.includes(table)) ? digestOf(compiled) : undefined;
    const reading = this.database.query(statement, this.context.signal).then((rows) => {
      if (key && compiled && !this.earlierReads.has(key)) {
        this.earlierReads.set(key, { statement, text: compiled.text, digest: digestOf(rows) });
      }
      return rows;
    });
    this.readsUnderWay.add(reading);
    return reading.finally(() => this.readsUnderWay.delete(reading));
  }

  /** Runs the statements of one write, all or nothing. */
  async write<T>(context: CallContext, work: (execute: Execute) => Promise<T>): Promise<T> {
    await context.scope.enter(this);
    return this.exclusively(work, true);
  }

  /** Guards against a lost update: a change that was worked out from rows that have since changed. */
  assertUpToDate(path: string, readers: readonly string[]): void {
    const isOutdated = ({ stale, text }: EarlierRead) => stale && readers.some((name) => text.includes(name));
    if (![...this.earlierReads.values()].some(isOutdated)) return;
    throw new CallError("conflict", `Someone else changed ${path} after this script read it. Run the script again.`);
  }

  savepoint(level: number): Promise<void> {
    return this.control([`SAVEPOINT level_${level}`]);
  }

  async leave(level: number, keep: boolean): Promise<void> {
    if (!this.ended) await this.control([...(keep ? [] : [`ROLLBACK TO level_${level}`]), `RELEASE level_${level}`]);
  }

  async prepare(): Promise<void> {
    if (this.failure) throw this.failure;
  }

  async commit(): Promise<void> {
    await this.end(true).catch((error: unknown) => {
      throw explain(error);
    });
  }

  rollback(): Promise<void> {
    return this.end(false);
  }

  private async end(commit: boolean): Promise<void> {
    if (this.ended) return;
    this.ended = true;
    const connection = await this.connection?.catch(() => undefined);
    if (connection) await this.statements.run(() => connection.end(commit));
  }

  private async begin(): Promise<Connection> {
    const { signal, scope } = this.context;
    await Promise.allSettled(this.readsUnderWay);
    const patienceMs = scope.transaction.hasWritten ? PATIENCE_MS : undefined;
    const connection = await this.database.begin({ signal, patienceMs, snapshot: true });
    try {
      for (const read of this.earlierReads.values()) {
        read.stale = digestOf(await connection.query(read.statement, signal)) !== read.digest;
      }
    } catch (error) {
      await connection.end(false);
      throw error;
    }
    return connection;
  }

  private async exclusively<T>(work: (execute: Execute) => Promise<T>, atomic: boolean): Promise<T> {
    const assertUsable = () => {
      if (this.failure || this.ended) throw this.failure ?? new CallError("cancelled", "The script has ended.");
    };
    assertUsable();
    this.connection ??= this.begin();
    const connection = await this.connection.catch((error: unknown) => {
      this.connection = undefined;
      throw error;
    });
    const execute: Execute = (statement) => connection.query(statement, this.context.signal);
    return this.statements.run(async () => {
      assertUsable();
      if (!atomic) return work(execute);
      await this.vital(execute(sql`SAVEPOINT one_call`));
      try {
        return await work(execute);
      } catch (error) {
        await this.vital(execute(sql`ROLLBACK TO one_call`));
        throw error;
      } finally {
        if (!this.failure) await this.vital(execute(sql`RELEASE one_call`));
      }
    });
  }

  private async control(statements: string[]): Promise<void> {
    await this.exclusively(async (execute) => {
      for (const statement of statements) await this.vital(execute(raw(statement)));
    }, false).catch((error: unknown) => {
      throw explain(error);
    });
  }

  /** When a savepoint fails the transaction is gone, and with it the earlier writes, so nothing may commit. */
  private async vital(statement: Promise<unknown>): Promise<void> {
    try {
      await statement;
    } catch {
      this.context.signal.throwIfAborted();
      const message =
        "The database ended this script's transaction, so none of its writes there were kept. Run it again.";
      this.failure ??= new CallError("unavailable", message);
      throw this.failure;
    }
  }
}
