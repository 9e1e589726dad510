// The `client` of an action that has `transaction`. The application's own transactions become savepoints in the script's.

import type { PoolClient } from "pg";
import { Mutex } from "../../base/concurrency.js";
import type { Fields } from "../../base/json.js";
import { quote } from "../../base/suggest.js";
import type { Awaitable, CallContext } from "../../catalog/callable.js";
import type { OwnQuery, OwnResult, OwnSqlRunner, TransactionControl } from "../../catalog/own-sql.js";
import type { CallScope } from "../../catalog/participant.js";

/** What Kysely needs of a pool. */
interface SingleConnectionPool {
  connect(): Promise<PoolClient>;
  end(): Promise<void>;
}

/**
 * Runs SQL in the script's transaction: `client.query(text, values)` gives `{ rows, rowCount }`. On PostgreSQL, Drizzle
 * takes it as a client and Kysely as a pool. Of a `pg` client it has only `query`, `connect`, `release` and `end`.
 */
export type TransactionClient = SingleConnectionPool & PoolClient;

const NO_ROWS: OwnResult = { rows: [], rowCount: null };

function queryOf(given: unknown, values: unknown): OwnQuery {
  const config: Fields = typeof given === "string" ? { text: given } : { ...Object(given) };
  const list = values ?? config.values ?? [];
  if (typeof config.text !== "string" || !Array.isArray(list) || "submit" in Object(given))
    throw new TypeError("client.query takes a statement's text and a list of values, and returns a promise.");
  return {
    text: config.text,
    values: list,
    rowMode: config.rowMode === "array" ? "array" : undefined,
    types: config.types,
  };
}

/** One call's use of the script's transaction. */
export class ActionTransaction {
  /** The application's open transactions and savepoints, outermost first. A transaction has no name. */
  private readonly levels: { name?: string; scope: CallScope }[] = [];
  private readonly queue = new Mutex();
  private isOver = false;
  /** Fails the call even if the action catches it, since its later statements may reach the wrong transaction. */
  private overlap: Error | undefined;

  constructor(
    private readonly runner: OwnSqlRunner,
    private readonly outer: CallContext,
    private readonly isWrite: boolean,
  ) {}

  /** The context of the innermost level, in which the action's other calls must run too. */
  get context(): CallContext {
    const level = this.levels.at(-1);
    return level ? this.outer.inScope(level.scope) : this.outer;
  }

  /** Runs the action. Afterwards the client refuses every statement. */
  async during<T>(run: (client: TransactionClient) => Awaitable<T>): Promise<T> {
    if (this.isWrite) await this.runner.beginWriting(this.outer);
    let result: T;
    let isUnfinished: boolean;
    try {
      result = await run(new ScriptClient(this) as unknown as TransactionClient);
    } finally {
      this.isOver = true;
      isUnfinished = await this.queue.run(async () => {
        const hasBegun = this.levels.some(({ name }) => name === undefined);
        await this.endFrom(0, !hasBegun);
        return hasBegun;
      });
    }
    if (this.overlap) throw this.overlap;
    if (isUnfinished) throw new Error("The action began a transaction, and returned without a commit or a rollback.");
    return result;
  }

  async query(given: unknown, values: unknown): Promise<OwnResult | OwnResult[]> {
    if (this.isOver) throw new Error("This client belongs to a call of an action, and that call has ended.");
    const query = queryOf(given, values);
    return this.queue.run(async () => {
      const results: OwnResult[] = [];
      for (const statement of await this.runner.split(query))
        results.push("is" in statement ? await this.control(statement) : await this.execute(statement));
      return results.length > 1 ? results : (results[0] ?? NO_ROWS);
    });
  }

  private async execute(statement: OwnQuery): Promise<OwnResult> {
    const { outer, isWrite } = this;
    if (!isWrite) return this.runner.run(statement, outer, false);
    const scope = this.context.scope.child();
    // A failed statement has undone itself.
    return this.runner.run(statement, outer.inScope(scope), true).finally(() => scope.end(true));
  }

  private async control(statement: TransactionControl): Promise<OwnResult> {
    const name = "name" in statement ? statement.name : undefined;
    const open = () => this.levels.push({ name, scope: this.context.scope.child() });
    const index = this.levels.findLastIndex((level) => level.name === name);
    if (statement.is === "begin" && index >= 0) {
      this.overlap = new Error("The action began a transaction while another was open. Run them one after another.");
      throw this.overlap;
    }
    if (statement.is === "begin" || statement.is === "savepoint") open();
    else if (index < 0 && name !== undefined) throw new Error(`There is no savepoint ${quote(name)}.`);
    else if (index >= 0 && statement.is !== "ignore") {
      await this.endFrom(index, statement.is === "commit" || statement.is === "release");
      if (statement.is === "rollback to") open();
    }
    return { ...NO_ROWS, command: statement.is.toUpperCase() };
  }

  private async endFrom(index: number, keep: boolean): Promise<void> {
    for (const { scope } of this.levels.splice(index).reverse()) await scope.end(keep);
  }
}

/** A class, since Drizzle takes a plain object for its settings, and one whose name has `Pool` for a pool. */
class ScriptClient {
  readonly query: (text: unknown, values?: unknown) => Promise<unknown>;

  constructor(transaction: ActionTransaction) {
    this.query = (text, values) => transaction.query(text, values);
  }

  async connect(): Promise<this> {
    return this;
  }

  release(): void {}

  async end(): Promise<void> {}
}
