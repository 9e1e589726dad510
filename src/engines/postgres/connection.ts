import { abortable, withTimeout } from "../../base/concurrency.js";
import { CallError, messageOf } from "../../base/errors.js";
import { MemoryBudget } from "../../base/memory.js";
import type { OwnQuery, OwnResult } from "../../catalog/own-sql.js";
import type { Query } from "../../database/database.js";
import {
  type Cursor,
  DatabaseError,
  DEFAULT_BUDGET_MB,
  DEFAULT_TIMEOUT_MS,
  noReply,
  ROLLBACK_TIMEOUT_MS,
  type Row,
} from "../../database/database.js";
import {
  isKeyLookup,
  isScriptQuery,
  join,
  ownStatementIn,
  Positioned,
  raw,
  ScriptQuery,
  type SessionSettings,
  type Sql,
  sql,
  UntypedParam,
  WithSettings,
} from "../../database/sql.js";
import { endsSession, toDatabaseError } from "./errors.js";

/** One connection, borrowed from a `pg` pool or from an application's Kysely. */
export interface PooledClient {
  /** Its session prints floats with too few digits, and may not be changed. So each statement needs a transaction. */
  readonly roundsFloats?: boolean;
  execute(text: string, params: unknown[], options: { mayPrepare: boolean; budget: MemoryBudget }): Promise<Row[]>;
  /** Runs exactly one statement of the application's. */
  executeOwn(query: OwnQuery, budget: MemoryBudget): Promise<OwnResult>;
  release(): void;
  /** Stops whatever the connection is doing on the server, and frees its slot in the pool. */
  discard(mayHoldLocks: boolean): void;
}

/** For the start of each transaction. With 0 or less, as some hosts set, floats are printed rounded. */
export const EXACT_FLOATS = "SET LOCAL extra_float_digits = 3";

const ignore = () => {};
const numbered = (position: number) => `$${position}`;

/** The part of a script's query that the server's error points at. */
function errorPosition(statement: Sql, error: unknown): number | undefined {
  const offset = Number((error as { position?: string }).position) - 1;
  let at: number | undefined;
  statement.compile(numbered, (fragment, start, end) => {
    if (fragment instanceof Positioned && start <= offset && offset < end) at ??= fragment.at;
  });
  return at;
}

/** A borrowed connection. Inside a transaction, it gives each statement the settings that the statement names. */
export class PostgresConnection {
  /** Why the connection was discarded. */
  private failure: DatabaseError | undefined;
  private isReleased = false;
  private cursors = 0;
  private isReadOnly = false;
  /** Every setting that the transaction has made, and those in force. Null after a savepoint has taken some back. */
  private readonly changedSettings = new Set<string>();
  private applied: SessionSettings | undefined | null;

  constructor(
    readonly client: PooledClient,
    private readonly mayHoldLocks = false,
  ) {}

  query: Query = async (statement, signal, budget) => {
    const sessionSettings = statement instanceof WithSettings ? statement.sessionSettings : undefined;
    if (sessionSettings !== this.applied) await this.applySettings(sessionSettings, signal);
    if (this.isReadOnly || !isScriptQuery(statement)) return this.send(statement, signal, budget);
    await this.send(sql`SAVEPOINT confined; SET LOCAL transaction_read_only = on; SET LOCAL jit = off`, signal);
    try {
      return await this.send(statement, signal, budget);
    } finally {
      if (!this.failure) await this.send(sql`ROLLBACK TO confined; RELEASE confined`, signal);
    }
  };

  async beginReading(signal?: AbortSignal): Promise<void> {
    this.isReadOnly = true;
    // The planner overrates the cost of guards, and would spend longer compiling a query than running it.
    await this.control(["BEGIN READ ONLY", EXACT_FLOATS, "SET LOCAL jit = off"], signal);
  }

  control = async (statements: string[], signal?: AbortSignal): Promise<void> => {
    if (this.changedSettings.size && statements.some((each) => each.startsWith("ROLLBACK"))) this.applied = null;
    await this.send(raw(statements.join("; ")), signal);
  };

  open = async (statement: Sql, signal?: AbortSignal): Promise<Cursor> => {
    const name = raw(`walk_${++this.cursors}`);
    // A cursor's rows are computed as they are fetched, so each fetch needs the statement's settings.
    const run = (part: Sql, budget?: MemoryBudget) =>
      this.query(
        statement instanceof WithSettings ? new WithSettings(part, statement.sessionSettings) : part,
        signal,
        budget,
      );
    await run(sql`DECLARE ${name} NO SCROLL CURSOR FOR ${statement}`);
    return {
      fetch(count, budget) {
        const fetch = sql`FETCH ${raw(String(count))} FROM ${name}`;
        return run(isScriptQuery(statement) ? new ScriptQuery(fetch) : fetch, budget);
      },
      close: () => this.cleanUp(sql`CLOSE ${name}`),
    };
  };

  async commit(signal?: AbortSignal): Promise<void> {
    const wasUsable = !this.failure && !signal?.aborted;
    try {
      await this.send(sql`COMMIT`, signal);
    } catch (error) {
      // A rollback is certain only if the connection survived the error.
      if (wasUsable && this.failure) throw new DatabaseError("commit_unknown", messageOf(error), this.failure.details);
      if (!wasUsable) await this.rollback();
      throw error;
    } finally {
      this.release();
    }
  }

  async rollback(): Promise<void> {
    await this.cleanUp(sql`ROLLBACK`);
    this.release();
  }

  release(): void {
    if (!this.failure && !this.isReleased) this.client.release();
    this.isReleased = true;
  }

  private cleanUp(statement: Sql): Promise<void> {
    return this.send(statement, undefined, undefined, ROLLBACK_TIMEOUT_MS).then(ignore, ignore);
  }

  /** The settings last only as long as the transaction, so none is left for the connection's next user. */
  private async applySettings(
    sessionSettings: SessionSettings | undefined,
    signal: AbortSignal | undefined,
  ): Promise<void> {
    const resets = [...this.changedSettings]
      .sort((a, b) => Number(b === "role") - Number(a === "role"))
      .map((name) => [name, null]);
    const settings = [...resets, ...(sessionSettings ?? [])].map(
      ([name, value], index) => sql`set_config(${name}, ${value}, true) AS ${raw(`c${index}`)}`,
    );
    for (const name of sessionSettings?.keys() ?? []) this.changedSettings.add(name);
    this.applied = null;
    if (settings.length) await this.send(sql`SELECT ${join(settings)}`, signal);
    this.applied = sessionSettings;
  }

  private async send(
    statement: Sql,
    signal?: AbortSignal,
    budget?: MemoryBudget,
    timeoutMs = DEFAULT_TIMEOUT_MS,
  ): Promise<Row[]> {
    if (!budget) return MemoryBudget.during(DEFAULT_BUDGET_MB, (own) => this.send(statement, signal, own, timeoutMs));
    signal?.throwIfAborted();
    if (this.failure || this.isReleased)
      throw this.failure ?? new DatabaseError("unavailable", "the connection was released");
    // A plan may have one caller's settings folded into it, and keeps the types that its parameters first had.
    let mayPrepare = isKeyLookup(statement) && !this.applied;
    const { text, params } = statement.compile(numbered, (fragment) => {
      mayPrepare &&= !(fragment instanceof UntypedParam);
    });
    const own = ownStatementIn(statement);
    const running = own
      ? this.client.executeOwn(own.query, budget).then((result) => [[result]])
      : this.client.execute(text, params, { mayPrepare, budget });
    try {
      return await (signal ? abortable(running, signal) : withTimeout(timeoutMs, running, () => noReply(timeoutMs)));
    } catch (thrown) {
      const isOwn = thrown instanceof CallError || (signal?.aborted && thrown === signal.reason);
      const error = isOwn
        ? new DatabaseError("unavailable", "the connection was closed to stop a statement")
        : toDatabaseError(thrown);
      if (isOwn || endsSession(thrown)) {
        this.failure = error;
        this.client.discard(this.mayHoldLocks);
      }
      error.details.at = errorPosition(statement, thrown);
      throw isOwn ? thrown : error;
    }
  }
}
