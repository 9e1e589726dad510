// Lends the connections of a `pg` pool. Each wait has a deadline, and each reply is counted as it arrives.

import { userInfo } from "node:os";
import pg from "pg";
import { abortable, settledWithin } from "../../base/concurrency.js";
import type { Fields } from "../../base/json.js";
import { type MemoryBudget, parsedSize } from "../../base/memory.js";
import type { OwnQuery, OwnResult } from "../../catalog/own-sql.js";
import { DatabaseError, type Row } from "../../database/database.js";
import { type Backend, cancelStatement, internalsOf, terminateBackend } from "./cancel.js";
import type { PooledClient } from "./connection.js";
import type { ClientPool } from "./driver.js";
import type { PgPool } from "./pg-pool.js";
import { PreparedStatementCache } from "./prepared-statements.js";
import type { PostgresUrl } from "./url.js";

const CONNECT_MS = 5000;
/** A pooler passes a cancel on only while the connection is open, so a discarded one keeps its slot this long. */
const CANCEL_WAIT_MS = 250;
const CLOSE_WAIT_MS = 300;
const ignore = () => {};

/** Every value arrives as text, whatever parsers the application has set on the driver. */
const AS_TEXT = { getTypeParser: () => (text: string) => text };

/** The session of the process `ownPid` is Tidelock's alone, so it is set to print exact floats. */
const identifyAs = (ownPid: number) => `SELECT pg_backend_pid(), extract(epoch FROM pg_postmaster_start_time())::text,
  extract(epoch FROM now()), current_setting('transaction_read_only'), pg_is_in_recovery(),
  CASE WHEN pg_backend_pid() = ${ownPid} THEN set_config('extra_float_digits', '3', false)
    ELSE current_setting('extra_float_digits') END`;

/** What is known of one connection, from its first use. */
interface ConnectionFacts {
  /** Absent behind a pooler, which may give each transaction another server process. */
  backend?: Backend;
  prepared?: PreparedStatementCache;
  roundsFloats?: boolean;
}

/** One borrowed connection. */
class Lease implements PooledClient {
  facts: ConnectionFacts = {};
  /** The first error outside a statement, such as the server's reason for ending the session. */
  private lostWith: unknown;
  private onData: ((chunk: Buffer) => void) | undefined;

  constructor(
    readonly client: pg.PoolClient,
    private readonly newClient: () => pg.Client,
  ) {
    client.on("error", this.onError);
    this.stream.prependListener("data", this.meter);
  }

  async execute(
    text: string,
    values: unknown[],
    { mayPrepare, budget }: { mayPrepare: boolean; budget?: MemoryBudget },
  ): Promise<Row[]> {
    const { prepared } = this.facts;
    const name = mayPrepare ? prepared?.nameFor(text) : undefined;
    try {
      return (await this.metered({ text, values, rowMode: "array", types: AS_TEXT, name }, budget)).rows ?? [];
    } catch (error) {
      prepared?.forget(text);
      throw error;
    }
  }

  async executeOwn(query: OwnQuery, budget: MemoryBudget): Promise<OwnResult> {
    // In the extended protocol the server itself refuses a second statement.
    const { rows, rowCount, command, fields } = await this.metered({ ...query, queryMode: "extended" }, budget);
    return { rows, rowCount, command, fields };
  }

  private metered(config: { text: string } & Fields, budget: MemoryBudget | undefined): Promise<pg.QueryResult<Row>> {
    if (this.lostWith) return Promise.reject(this.lostWith);
    return new Promise((resolve, reject) => {
      this.onData = (chunk) => {
        try {
          budget?.take(parsedSize(chunk));
        } catch (error) {
          // Nothing more may reach the driver's parser, which would buffer a row of any size.
          this.stream.removeAllListeners("data");
          reject(error);
        }
      };
      this.client.query(config).then(resolve, reject);
    });
  }

  release(): void {
    this.client.off("error", this.onError);
    this.stream.off("data", this.meter);
    this.client.release(!!this.lostWith);
  }

  discard(mayHoldLocks: boolean): void {
    const { backend } = this.facts;
    this.onData = undefined;
    this.stream.removeAllListeners("data");
    if (mayHoldLocks && backend) terminateBackend(this.newClient(), backend).catch(ignore);
    void settledWithin(CANCEL_WAIT_MS, cancelStatement(this.newClient(), internalsOf(this.client))).then(() => {
      this.client.release(true);
      this.stream.destroy();
    });
  }

  get roundsFloats(): boolean {
    return !!this.facts.roundsFloats;
  }

  private get stream() {
    return internalsOf(this.client).connection.stream;
  }

  private readonly meter = (chunk: Buffer) => this.onData?.(chunk);

  private readonly onError = (error: unknown) => {
    this.lostWith ??= error;
  };
}

class PgClientPool implements ClientPool {
  private readonly known = new WeakMap<pg.PoolClient, ConnectionFacts>();

  constructor(
    private readonly pool: pg.Pool,
    private readonly newClient: () => pg.Client,
    readonly close: () => Promise<void>,
    /** Absent for the application's pool, whose sessions must stay as they are. */
    private readonly own?: Pick<PostgresUrl, "sessionTarget">,
  ) {}

  async lease(signal: AbortSignal): Promise<PooledClient> {
    const connecting = this.pool.connect();
    const client = await abortable(connecting, signal).catch((error: unknown) => {
      connecting.then((late) => late.release(), ignore);
      throw error;
    });
    const lease = new Lease(client, this.newClient);
    try {
      lease.facts = this.known.get(client) ?? (await abortable(this.identify(lease), signal));
      const refreshing = lease.facts.prepared?.refresh();
      if (refreshing) await abortable(refreshing, signal);
      return lease;
    } catch (error) {
      lease.discard(false);
      throw error;
    }
  }

  private async identify(lease: Lease): Promise<ConnectionFacts> {
    const { client } = lease;
    const { own } = this;
    const [row = []] = await lease.execute(identifyAs((own && Number(internalsOf(client).processID)) || 0), [], {
      mayPrepare: false,
    });
    const [pid = "", serverStart = "", seenAt = "", readOnly, inRecovery, floatDigits] = row.map(String);
    const traits = [readOnly === "on" ? "read-only" : "read-write", inRecovery === "t" ? "standby" : "primary"];
    if (own?.sessionTarget && !traits.includes(own.sessionTarget)) {
      const reason = `the server is a ${traits.join(" ")}, and the URL has target_session_attrs=${own.sessionTarget}`;
      throw new DatabaseError("unavailable", reason, { reason });
    }
    // A pooler gives its clients process ids of its own.
    const isDirect = Number(pid) === internalsOf(client).processID;
    const facts = {
      backend: isDirect ? { pid, serverStart, seenAt } : undefined,
      prepared: isDirect && own ? new PreparedStatementCache(client) : undefined,
      roundsFloats: Number(floatDigits) < 1,
    };
    this.known.set(client, facts);
    return facts;
  }
}

/** Undefined for a user id that has no name, as in many containers. */
function systemUser(): string | undefined {
  try {
    return userInfo().username;
  } catch {
    return undefined;
  }
}

/** A pool of Tidelock's own. */
export function poolFor({ url, sessionTarget, bindsChannel }: PostgresUrl, size: number): ClientPool {
  // As psql does, if the environment names no user.
  pg.defaults.user ??= systemUser();
  const settings = {
    connectionString: url,
    fallback_application_name: "tidelock",
    keepAlive: true,
    enableChannelBinding: bindsChannel,
  };
  const clients = new Set<pg.Client>();
  // The pool's own timeout would also cut short a wait for a busy pool, which the script's deadline governs.
  class Client extends pg.Client {
    constructor() {
      super({ ...settings, connectionTimeoutMillis: CONNECT_MS });
      clients.add(this);
      this.on("error", ignore);
      internalsOf(this).connection.on("end", () => clients.delete(this));
    }
  }
  const pool = new pg.Pool({ Client, max: size, allowExitOnIdle: true });
  pool.on("error", ignore);
  const close = async () => {
    await settledWithin(CLOSE_WAIT_MS, pool.end());
    // A connection whose peer is silent never finishes closing, and would keep the process alive.
    setTimeout(() => {
      for (const client of clients) internalsOf(client).connection.stream.destroy();
    }, CLOSE_WAIT_MS).unref();
  };
  return new PgClientPool(pool, () => new Client(), close, { sessionTarget });
}

/** The application's pool, which stays the application's to close. A cancel needs a connection beside its own. */
export function borrowedPool(given: PgPool): ClientPool {
  const pool = given as pg.Pool & { Client: typeof pg.Client };
  const newClient = () => new pool.Client(pool.options).on("error", ignore);
  return new PgClientPool(pool, newClient, async () => {});
}
