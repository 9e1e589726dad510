import { deserialize, serialize } from "node:v8";
import { Mutex } from "../../base/concurrency.js";
import { CallError, TransientError } from "../../base/errors.js";
import type { Cursor, Row } from "../../database/database.js";

/** If a script spends this long on one page, the rest is buffered so that the connection is free. */
const IDLE_MS = 1000;
const MIN_IN_ALL_MB = 512;
let bufferedInAll = 0;

/** The memory for one script's buffered rows. There is also a limit for all scripts together. */
export class BufferBudget {
  private bytes = 0;

  constructor(private readonly memoryMb: number) {}

  /** Returns an error if there is no room. */
  take(bytes: number): CallError | undefined {
    const maxMb = this.memoryMb * 2;
    if (this.bytes + bytes > maxMb * 2 ** 20) {
      const why = "each() keeps its remaining rows in memory once the script writes or waits";
      return new CallError(
        "too_large",
        `${why}, and they take over ${maxMb} MB. Name fewer \`fields\`, or add a filter.`,
      );
    }
    if (bufferedInAll + bytes > Math.max(MIN_IN_ALL_MB, maxMb * 2) * 2 ** 20)
      return new TransientError("busy", "Too many large walks are under way at once.");
    this.bytes += bytes;
    bufferedInAll += bytes;
    return undefined;
  }

  give(bytes = this.bytes): void {
    const freed = Math.min(bytes, this.bytes);
    this.bytes -= freed;
    bufferedInAll -= freed;
  }
}

/** One query's rows, in pages. They come from a cursor for as long as that may stay open, and then from memory. */
export class BufferedCursor {
  private readonly pages: Buffer[] = [];
  private readonly lock = new Mutex();
  private idle: NodeJS.Timeout | undefined;
  /** Raised only when the script gets as far as the rows that are missing. */
  private failure: unknown;

  constructor(
    private cursor: Cursor | undefined,
    readonly pageSize: number,
    private readonly budget: BufferBudget,
    private readonly onEnd: () => void,
  ) {}

  next(): Promise<Row[]> {
    return this.lock.run(async () => {
      clearTimeout(this.idle);
      const page = this.pages.shift();
      if (page) {
        this.budget.give(page.length);
        return deserialize(page) as Row[];
      }
      const rows = await this.fetch();
      if (!rows && this.failure) throw this.failure;
      if (this.cursor) this.idle = setTimeout(() => this.drain(), IDLE_MS);
      return rows ?? [];
    });
  }

  /** Reads the rest into memory. Never rejects. */
  drain(): Promise<void> {
    return this.lock.run(async () => {
      for (let rows = await this.fetch(); rows; rows = await this.fetch()) {
        const page = serialize(rows);
        const refusal = this.budget.take(page.length);
        if (refusal) await this.end(refusal);
        else this.pages.push(page);
      }
    });
  }

  /** Closes the cursor, if it is still open. Never rejects. */
  leave(): Promise<void> {
    return this.lock.run(async () => {
      if (this.cursor)
        await this.end(new CallError("invalid_input", "This walk has ended. Start it again with each()."));
    });
  }

  private async fetch(): Promise<Row[] | undefined> {
    try {
      const rows = await this.cursor?.fetch(this.pageSize);
      if (rows && rows.length < this.pageSize) await this.end();
      return rows;
    } catch (error) {
      await this.end(error);
      return undefined;
    }
  }

  private async end(failure?: unknown): Promise<void> {
    const { cursor } = this;
    clearTimeout(this.idle);
    this.failure = failure;
    this.cursor = undefined;
    await cursor?.close();
    this.onEnd();
  }
}
