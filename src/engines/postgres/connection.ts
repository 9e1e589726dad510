import { abortable } from "../../base/concurrency.js";
import { messageOf } from "../../base/errors.js";
import { type Cursor, DatabaseError, type DatabaseErrorKind, type Row } from "../../database/database.js";
import {
  isKeyLookup,
  join,
  Positioned,
  raw,
  ScriptQuery,
  type SessionSettings,
  type Sql,
  scriptQueryIn,
  sql,
  UntypedParam,
  WithSettings,
} from "../../database/sql.js";

/** One connection, borrowed from `pg` or from an application's Kysely. */
export interface PooledClient {
  execute(text: string, params: unknown[], isKeyLookup: boolean): Promise<Row[]>;
  /** Stops the running statement, from another connection. */
  cancel(): Promise<void>;
  release(broken: boolean): void;
}

const ERROR_KINDS: [RegExp, DatabaseErrorKind][] = [
  [/^(23505|23P01)/, "unique"],
  [/^23502/, "not_null"],
  [/^(23503|23001)/, "foreign_key"],
  [/^P0/, "raised"],
  [/^(23|44)/, "check"],
  [/^(22|21000|2F|38|39)/, "bad_value"],
  [/^54/, "too_complex"],
  [/^40001/, "overtaken"],
  [/^(40|55P03)/, "locked"],
  [/^(42501|25006)/, "denied"],
  [/^(55000|0A000|42P17|42P22|HV)/, "unsupported"],
  [/^(42703|42P01|42883|42804|42846|42704|428C9|42809|3F000)/, "stale"],
  [/^(08|53|57|28|3D)/, "unavailable"],
];

export function toDatabaseError(error: unknown): DatabaseError {
  const { code = "", severity, constraint, column, routine, where } = error as Record<string, string | undefined>;
  const listed = ERROR_KINDS.find(([pattern]) => pattern.test(code))?.[1];
  const kindOf = (): DatabaseErrorKind => {
    // Only the server's own errors have a severity. The rest come from the socket.
    if (!severity) return "unavailable";
    if (routine === "exec_stmt_raise")
      return listed && ["unique", "overtaken", "locked", "denied"].includes(listed) ? listed : "raised";
    // Some types call text that they cannot read a syntax error, or an internal one.
    const isInValue =
      /^(42|XX000)/.test(code) && code !== "42501" && /\$\d+/.test(where ?? "") && !where?.includes("\n");
    return isInValue ? "bad_value" : (listed ?? "other");
  };
  return new DatabaseError(kindOf(), messageOf(error) || code, { constraint, column, code });
}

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
  private broken = false;
  private cancelling: Promise<unknown> | undefined;
  private cursors = 0;
  private isReadOnly = false;
  /** Every setting that the transaction has made, and those in force. Null after a savepoint has taken some back. */
  private readonly changedSettings = new Set<string>();
  private applied: SessionSettings | undefined | null;

  constructor(private readonly lease: PooledClient) {}

  query = async (statement: Sql, signal?: AbortSignal): Promise<Row[]> => {
    const sessionSettings = statement instanceof WithSettings ? statement.sessionSettings : undefined;
    if (sessionSettings !== this.applied) await this.applySettings(sessionSettings, signal);
    if (this.isReadOnly || !scriptQueryIn(statement)) return this.send(statement, signal);
    await this.send(sql`SAVEPOINT confined; SET LOCAL transaction_read_only = on`, signal);
    try {
      return await this.send(statement, signal);
    } finally {
      if (!this.broken) await this.send(sql`ROLLBACK TO confined; RELEASE confined`);
    }
  };

  async beginReading(signal?: AbortSignal): Promise<void> {
    this.isReadOnly = true;
    await this.control(["BEGIN READ ONLY"], signal);
  }

  control = async (statements: string[], signal?: AbortSignal): Promise<void> => {
    if (this.changedSettings.size && statements.some((each) => each.startsWith("ROLLBACK"))) this.applied = null;
    await this.send(raw(statements.join("; ")), signal);
  };

  open = async (statement: Sql, signal?: AbortSignal): Promise<Cursor> => {
    const name = raw(`walk_${++this.cursors}`);
    // A cursor's rows are worked out as they are fetched.
    const run = (part: Sql) =>
      this.query(statement instanceof WithSettings ? new WithSettings(part, statement.sessionSettings) : part, signal);
    await run(sql`DECLARE ${name} NO SCROLL CURSOR FOR ${statement}`);
    const scriptQuery = scriptQueryIn(statement);
    return {
      fetch(count) {
        const fetch = sql`FETCH ${raw(String(count))} FROM ${name}`;
        return run(scriptQuery ? new ScriptQuery(fetch, scriptQuery.maxBytes) : fetch);
      },
      close: () => this.send(sql`CLOSE ${name}`).then(ignore, ignore),
    };
  };

  /** Ends the transaction and gives the connection up. */
  async end(commit: boolean): Promise<void> {
    try {
      await this.send(commit ? sql`COMMIT` : sql`ROLLBACK`);
    } catch (error) {
      if (commit) throw error;
    } finally {
      this.release();
    }
  }

  /** Not before a cancel has landed, or it could hit the connection's next user. */
  release(): void {
    if (this.cancelling) void this.cancelling.then(() => this.lease.release(true));
    else this.lease.release(this.broken);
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

  private async send(statement: Sql, signal?: AbortSignal): Promise<Row[]> {
    signal?.throwIfAborted();
    if (this.broken) throw new DatabaseError("unavailable", "the connection was lost");
    // A plan may have one caller's settings folded into it, and keeps the types that its parameters first had.
    let mayPrepare = isKeyLookup(statement) && !this.applied;
    const { text, params } = statement.compile(numbered, (fragment) => {
      mayPrepare &&= !(fragment instanceof UntypedParam);
    });
    const running = this.lease.execute(text, params, mayPrepare);
    try {
      return await abortable(running, signal);
    } catch (thrown) {
      if (signal?.aborted) {
        this.broken = true;
        this.cancelling = this.lease.cancel().catch(ignore);
        throw signal.reason;
      }
      const error = toDatabaseError(thrown);
      error.details.at = errorPosition(statement, thrown);
      this.broken ||= error.kind === "unavailable";
      throw error;
    }
  }
}
