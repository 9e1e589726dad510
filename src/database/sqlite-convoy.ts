import { abortable } from "../base/waiting.js";
import type { Row } from "./database.js";
import type { Sql } from "./sql.js";

/**
 * Lookups by key take microseconds. After this long the batch is abandoned, so that one slow lookup delays no others.
 */
const PATIENCE_MS = 200;
const MOST_AT_ONCE = 64;

interface Lookup {
  statement: Sql;
  /** Undefined makes the lookup run on its own. */
  settle(rows: Row[] | undefined): void;
}

/** Sends the lookups of many scripts in one message, since a message to the process costs more than a lookup. */
export class Convoy {
  private waiting: Lookup[] = [];
  private isUnderWay = false;

  constructor(
    private readonly together: (statements: Sql[], signal: AbortSignal) => Promise<(Row[] | undefined)[]>,
    private readonly alone: (statement: Sql, signal?: AbortSignal) => Promise<Row[]>,
  ) {}

  async query(statement: Sql, signal?: AbortSignal): Promise<Row[]> {
    const rows = new Promise<Row[] | undefined>((settle) => this.waiting.push({ statement, settle }));
    if (!this.isUnderWay) void this.travel();
    return (await abortable(rows, signal)) ?? this.alone(statement, signal);
  }

  private async travel(): Promise<void> {
    this.isUnderWay = true;
    while (this.waiting.length) {
      const lookups = this.waiting.splice(0, MOST_AT_ONCE);
      const late = new AbortController();
      // The main thread may have been blocked while the reply arrived, so let the event loop deliver it before
      // aborting.
      let isBack = false;
      const timer = setTimeout(() => setImmediate(() => isBack || late.abort()), PATIENCE_MS);
      const answers = await this.together(
        lookups.map(({ statement }) => statement),
        late.signal,
      ).catch(() => []);
      isBack = true;
      clearTimeout(timer);
      for (const [index, { settle }] of lookups.entries()) settle(answers[index]);
    }
    this.isUnderWay = false;
  }
}
