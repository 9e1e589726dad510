import { abortable } from "../../base/concurrency.js";
import type { MemoryBudget } from "../../base/memory.js";
import type { Query, Row } from "../../database/database.js";
import type { Sql } from "../../database/sql.js";

/**
 * Lookups by key take microseconds. After this long the batch is abandoned, so that one slow lookup delays no others.
 */
const BATCH_TIMEOUT_MS = 200;
const MAX_BATCH_SIZE = 64;

interface Lookup {
  statement: Sql;
  /** Undefined makes the lookup run on its own. */
  settle(rows: Row[] | undefined): void;
}

/**
 * Sends the lookups of many scripts in one message, since a message to the process costs more than a lookup. With 32
 * callers who `get` by key, this gives 1.9 times the rate.
 */
export class LookupBatcher {
  private waiting: Lookup[] = [];
  private isFlushing = false;

  constructor(
    private readonly queryBatch: (statements: Sql[], signal: AbortSignal) => Promise<(Row[] | undefined)[]>,
    private readonly queryOne: Query,
  ) {}

  async query(statement: Sql, signal?: AbortSignal, budget?: MemoryBudget): Promise<Row[]> {
    const rows = new Promise<Row[] | undefined>((settle) => this.waiting.push({ statement, settle }));
    if (!this.isFlushing) void this.flush();
    return (await abortable(rows, signal)) ?? this.queryOne(statement, signal, budget);
  }

  private async flush(): Promise<void> {
    this.isFlushing = true;
    while (this.waiting.length) {
      const lookups = this.waiting.splice(0, MAX_BATCH_SIZE);
      const timeout = new AbortController();
      // The main thread may have been blocked while the reply arrived, so let the event loop deliver it before
      // aborting.
      let hasReplied = false;
      const timer = setTimeout(() => setImmediate(() => hasReplied || timeout.abort()), BATCH_TIMEOUT_MS);
      const answers = await this.queryBatch(
        lookups.map(({ statement }) => statement),
        timeout.signal,
      ).catch(() => []);
      hasReplied = true;
      clearTimeout(timer);
      for (const [index, { settle }] of lookups.entries()) settle(answers[index]);
    }
    this.isFlushing = false;
  }
}
