import { messageOf } from "../base/errors.js";
import { once } from "../base/memo.js";
import { abortable, Semaphore } from "../base/waiting.js";
import type { Cursor, LoneCursor } from "./database.js";
import {
  type BeginOptions,
  type Connection,
  type Database,
  DatabaseError,
  type Fault,
  patiently,
  type Row,
} from "./database.js";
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
  [/^40001/, "overtaken"],
  [/^(40|55P03)/, "locked"],
  [/^(42501|25006|55000)/, "denied"],
  [/^(08|53|57|28|3D)/, "unavailable"],
];

function sorted(error: unknown): DatabaseError {
  const { code, severity, constraint, column } = error as Record<string, string | undefined>;
  // Only the server's own errors have a severity. The rest come from the socket.
  const fault = severity ? (FAULTS.find(([sign]) => sign.test(code ?? ""))?.[1] ?? "other") : "unavailable";
  return new DatabaseError(fault, messageOf(error) || String(code), { constraint, column });
}

const ignore = () => {};

/** Replicas and copies of a cluster share its system identifier, but not the moment at which it was started. */
const IDENTITY = sql`SELECT concat(extract(epoch FROM pg_postmaster_start_time()), '/', current_database()) AS identity`;

class Link {
  private broken = false;
  private cancelling: Promise<unknown> | undefined;
  private cursors = 0;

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
        this.cancelling = this.lease.cancel().catch(ignore);
        throw signal.reason;
      }
      const error = sorted(thrown);
      this.broken ||= error.fault === "unavailable";
      throw error;
    }
  };

  control = async (statements: string[], signal?: AbortSignal): Promise<void> => {
    await this.query(raw(statements.join("; ")), signal);
  };

  open = async (statement: Sql, signal?: AbortSignal): Promise<Cursor> => {
    const name = raw(`walk_${++this.cursors}`);
    await this.query(sql`DECLARE ${name} NO SCROLL CURSOR FOR ${statement}`, signal);
    return {
      fetch: (count) => this.query(sql`FETCH ${raw(String(count))} FROM ${name}`, signal),
      close: () => this.query(sql`CLOSE ${name}`).then(ignore, ignore),
    };
  };

  /** Ends the transaction and gives the connection up. */
  async end(commit: boolean): Promise<void> {
    try {
      await this.query(commit ? sql`COMMIT` : sql`ROLLBACK`);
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
}

export class PostgresDatabase implements Database {
  readonly dialect = "postgres";

  identity = "";
  readonly readsBesideWriters: boolean;
  /** The connections that may be held while a script runs Lua or waits. The rest are kept for single statements. */
  private readonly held: Semaphore;

  constructor(
    private readonly source: LeaseSource,
    private readonly poolSize: number,
  ) {
    this.readsBesideWriters = poolSize > 1;
    this.held = new Semaphore(Math.max(1, poolSize - Math.ceil(poolSize / 5)));
  }

  async connect(): Promise<void> {
    this.identity = String((await this.query(IDENTITY))[0]?.[0]);
  }

  query = async (statement: Sql, signal?: AbortSignal): Promise<Row[]> => {
    const link = await this.link(signal);
    try {
      return await link.query(statement, signal);
    } finally {
      link.release();
    }
  };

  async browse(statement: Sql, signal?: AbortSignal): Promise<LoneCursor> {
    const link = await this.link(signal);
    const vacate = this.held.tryAcquire(Math.ceil(this.poolSize / 2));
    const close = once(() => link.end(false).finally(vacate));
    try {
      await link.control(["BEGIN READ ONLY"], signal);
      return { fetch: (await link.open(statement, signal)).fetch, close, mayStayOpen: !!vacate };
    } catch (error) {
      await close();
      throw error;
    }
  }

  async begin(options: BeginOptions = {}): Promise<Connection> {
    const { signal, patienceMs, snapshot, shareSnapshot, opening = [] } = options;
    const vacate = await this.held.acquire(patiently(options));
    const link = await this.link(signal).catch((error: unknown) => {
      vacate();
      throw error;
    });
    const { query, control, open } = link;
    const end = (commit: boolean) => link.end(commit).finally(vacate);
    const start = [`BEGIN ISOLATION LEVEL ${snapshot ? "REPEATABLE READ" : "READ COMMITTED"}`];
    // A snapshot is taken by the first query, and not by `BEGIN`.
    if (snapshot) start.push(snapshot === true ? "SELECT" : `SET TRANSACTION SNAPSHOT '${snapshot}'`);
    if (patienceMs) start.push(`SET LOCAL lock_timeout = ${Math.round(patienceMs)}`);
    try {
      await control(shareSnapshot ? start : [...start, ...opening], signal);
      if (!shareSnapshot) return { query, control, open, end };
      const [[shared] = []] = await query(sql`SELECT pg_export_snapshot()`, signal);
      await control(opening, signal);
      return { query, control, open, end, snapshot: String(shared) };
    } catch (error) {
      await end(false);
      throw error;
    }
  }

  close(): Promise<void> {
    return this.source.close();
  }

  private async link(signal?: AbortSignal): Promise<Link> {
    const leasing = this.source.lease();
    try {
      return new Link(await abortable(leasing, signal));
    } catch (error) {
      leasing.then((lease) => lease.release(false)).catch(ignore);
      throw signal?.aborted ? signal.reason : sorted(error);
    }
  }
}
