import { messageOf } from "../base/errors.js";
import { abortable } from "../base/waiting.js";
import { type BeginOptions, type Connection, type Database, DatabaseError, type Fault, type Row } from "./database.js";
import { raw, type Sql, sql } from "./sql.js";

/** One connection, borrowed from `pg` or from an application's Kysely. */
export interface Lease {
  execute(text: string, params: unknown[]): Promise<Row[]>;
  /** Stops the running statement, from another connection. */
  cancel(): Promise<void>;
  release(broken: boolean): void;
}

export interface LeaseSource {
  lease(): Promise<Lease>;
  close(): Promise<void>;
}

const FAULTS: [RegExp, Fault][] = [
  [/^(23505|23P01)/, "unique"],
  [/^23502/, "not_null"],
  [/^(23503|23001)/, "foreign_key"],
  [/^(23|P0001|44)/, "check"],
  [/^22/, "bad_value"],
  [/^54/, "too_complex"],
  [/^(40|55P03)/, "contention"],
  [/^(42501|25006|55000)/, "denied"],
  [/^(08|53|57|28|3D)/, "unavailable"],
];

function sorted(error: unknown): DatabaseError {
  const { code, severity, constraint, column } = error as Record<string, string | undefined>;
  // Only the server's own errors have a severity. The rest come from the socket.
  const fault = severity ? (FAULTS.find(([sign]) => sign.test(code ?? ""))?.[1] ?? "other") : "unavailable";
  return new DatabaseError(fault, messageOf(error) || String(code), { constraint, column });
}

class Link {
  private broken = false;
  private cancelling: Promise<unknown> | undefined;

  constructor(private readonly lease: Lease) {}

  query = async (statement: Sql, signal?: AbortSignal): Promise<Row[]> => {
    signal?.throwIfAborted();
    if (this.broken) throw new DatabaseError("unavailable", "the connection was lost");
    const { text, params } = statement.compile((position) => `$${position}`);
    const running = this.lease.execute(text, params);
    try {
      return await abortable(running, signal);
    } catch (thrown) {
      if (signal?.aborted) {
        this.broken = true;
        this.cancelling = this.lease.cancel().catch(() => {});
        throw signal.reason;
      }
      const error = sorted(thrown);
      this.broken ||= error.fault === "unavailable";
      throw error;
    }
  };

  /** Not before a cancel has landed, or it could hit the connection's next user. */
  release(): void {
    if (this.cancelling) void this.cancelling.then(() => this.lease.release(true));
    else this.lease.release(this.broken);
  }
}

export class PostgresDatabase implements Database {
  readonly dialect = "postgres";

  constructor(private readonly source: LeaseSource) {}

  query = async (statement: Sql, signal?: AbortSignal): Promise<Row[]> => {
    const link = await this.link(signal);
    try {
      return await link.query(statement, signal);
    } finally {
      link.release();
    }
  };

  async begin({ signal, patienceMs, snapshot }: BeginOptions = {}): Promise<Connection> {
    const link = await this.link(signal);
    const end = async (commit: boolean) => {
      try {
        await link.query(commit ? sql`COMMIT` : sql`ROLLBACK`);
      } catch (error) {
        if (commit) throw error;
      } finally {
        link.release();
      }
    };
    try {
      await link.query(sql`BEGIN ISOLATION LEVEL ${raw(snapshot ? "REPEATABLE READ" : "READ COMMITTED")}`, signal);
      if (patienceMs) await link.query(sql`SELECT set_config('lock_timeout', ${String(patienceMs)}, true)`, signal);
    } catch (error) {
      await end(false);
      throw error;
    }
    return { query: link.query, end };
  }

  close(): Promise<void> {
    return this.source.close();
  }

  private async link(signal?: AbortSignal): Promise<Link> {
    const leasing = this.source.lease();
    try {
      return new Link(await abortable(leasing, signal));
    } catch (error) {
      leasing.then((lease) => lease.release(false)).catch(() => {});
      throw signal?.aborted ? signal.reason : sorted(error);
    }
  }
}
