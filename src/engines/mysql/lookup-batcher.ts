import { abortable } from "../../base/concurrency.js";
import { parsedSize } from "../../base/memory.js";
import type { Query, Row } from "../../database/database.js";
import { KeyLookup, type Sql } from "../../database/sql.js";

const MAX_BATCH_SIZE = 16;

interface Lookup {
  statement: Sql;
  /** Undefined makes the lookup run on its own. */
  settle(rows: Row[] | undefined): void;
}

interface Batch {
  lookups: Lookup[];
  /** How many of its scripts have not been stopped. */
  waiting: number;
  controller?: AbortController;
}

/**
 * Sends the lookups of one turn of the event loop in one message, since a message costs more than a lookup. Each table has
 * its own batch, so that a lock on one delays no lookup on another.
 */
export class LookupBatcher {
  private readonly unsent = new Map<object, Batch>();

  /** `queryBatch` gives each statement's rows, or undefined if the statements must be sent one by one. */
  constructor(
    private readonly queryBatch: (statements: Sql[], signal: AbortSignal) => Promise<Row[][] | undefined>,
    private readonly queryOne: Query,
  ) {}

  query: Query = async (statement, signal, budget) => {
    const table = statement instanceof KeyLookup && statement.table;
    const rows = table && signal ? await this.join(this.batchFor(table), statement, signal) : undefined;
    if (!rows) return this.queryOne(statement, signal, budget);
    for (const row of rows)
      for (const value of row) if (value !== null) budget?.take(parsedSize(value as string | Uint8Array));
    return rows;
  };

  private join(batch: Batch, statement: Sql, signal: AbortSignal): Promise<Row[] | undefined> {
    batch.waiting++;
    const answering = new Promise<Row[] | undefined>((settle) => batch.lookups.push({ statement, settle }));
    return abortable(answering, signal).catch((error: unknown) => {
      if (--batch.waiting === 0) batch.controller?.abort(error);
      throw error;
    });
  }

  private batchFor(table: object): Batch {
    const open = this.unsent.get(table);
    if (open && open.lookups.length < MAX_BATCH_SIZE) return open;
    const batch: Batch = { lookups: [], waiting: 0 };
    this.unsent.set(table, batch);
    setImmediate(() => {
      this.unsent.delete(table);
      void this.send(batch);
    });
    return batch;
  }

  /** After a failure each lookup runs on its own, so that only the one that caused it gets the error. */
  private async send(batch: Batch): Promise<void> {
    let answers: Row[][] | undefined;
    if (batch.waiting > 1) {
      batch.controller = new AbortController();
      const statements = batch.lookups.map(({ statement }) => statement);
      answers = await this.queryBatch(statements, batch.controller.signal).catch(() => undefined);
    }
    for (const [index, { settle }] of batch.lookups.entries()) settle(answers?.[index]);
  }
}
