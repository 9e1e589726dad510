import { abortable, withTimeoutSignal } from "../../base/concurrency.js";
import { parsedSize } from "../../base/memory.js";
import { noReply, type Query, type Row } from "../../database/database.js";
import { KeyLookup, type Sql } from "../../database/sql.js";

const MAX_BATCH_SIZE = 16;
/** After this long a batch is abandoned, so that a lookup that waits for a lock delays the others no further. */
const BATCH_TIMEOUT_MS = 200;
/** A batch also gets time for these, since it may need a new connection, with TLS and its session's settings. */
const ROUND_TRIPS = 16;
/** A batch that gives no answers is wasted work and may cost its connection, so none follows for this long. */
const PAUSE_MS = 5000;

interface Lookup {
  statement: Sql;
  /** Undefined makes the lookup run on its own. */
  settle(rows: Row[] | undefined): void;
}

/**
 * Sends the lookups of one turn of the event loop in one message, since a message costs more than a lookup. A batch
 * does not wait for the one before it, as SQLite's do, because the server may be far away.
 */
export class LookupBatcher {
  private readonly unsent: Lookup[] = [];
  private pausedUntil = 0;

  /** `queryBatch` gives each statement's rows, or undefined if the statements must be sent one by one. */
  constructor(
    private readonly queryBatch: (statements: Sql[], signal: AbortSignal) => Promise<Row[][] | undefined>,
    private readonly queryOne: Query,
    private readonly roundTripMs: number,
  ) {}

  query: Query = async (statement, signal, budget) => {
    const isBatched = statement instanceof KeyLookup && performance.now() >= this.pausedUntil;
    const rows = isBatched ? await abortable(this.enqueue(statement), signal) : undefined;
    if (!rows) return this.queryOne(statement, signal, budget);
    for (const row of rows)
      for (const value of row) if (value !== null) budget?.take(parsedSize(value as string | Uint8Array));
    return rows;
  };

  private enqueue(statement: Sql): Promise<Row[] | undefined> {
    if (this.unsent.length === 0) setImmediate(this.flush);
    return new Promise((settle) => this.unsent.push({ statement, settle }));
  }

  private readonly flush = () => {
    while (this.unsent.length) void this.send(this.unsent.splice(0, MAX_BATCH_SIZE));
  };

  /** After a failure each lookup runs on its own, so that only the one that caused it gets the error. */
  private async send(lookups: Lookup[]): Promise<void> {
    if (lookups.length === 1) return lookups[0]?.settle(undefined);
    const statements = lookups.map(({ statement }) => statement);
    const timeoutMs = Math.ceil(BATCH_TIMEOUT_MS + ROUND_TRIPS * this.roundTripMs);
    const answers = await withTimeoutSignal(
      timeoutMs,
      () => noReply(timeoutMs),
      (signal) => this.queryBatch(statements, signal),
    ).catch(() => undefined);
    if (!answers) this.pausedUntil = performance.now() + PAUSE_MS;
    for (const [index, { settle }] of lookups.entries()) settle(answers?.[index]);
  }
}
