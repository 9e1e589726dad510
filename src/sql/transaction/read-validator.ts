// Read validation: repeats an attempt's reads in its transaction's snapshot, to find those that are outdated.

import { digestOfData } from "../../base/digest.js";
import { MemoryBudget } from "../../base/memory.js";
import type { ReadOrigin, ReadSet, TrackedRead } from "../../catalog/effects.js";
import { type Cursor, DatabaseError, type Row } from "../../database/database.js";
import { labelsIn, ownStatementIn, readsAnyTable, type Sql, WithSettings } from "../../database/sql.js";
import type { TableRead } from "../rules/rule-view.js";

export interface RecordedRead {
  statement: Sql;
  origin: ReadOrigin;
  /** Of its rows, or of each page of a cursor. Absent if it saw the script's own writes, and so cannot be repeated. */
  digests?: string[];
  pageSize?: number;
}

/** Where reads are repeated. */
export interface ReadRunner {
  query(statement: Sql, budget: MemoryBudget): Promise<Row[]>;
  open(statement: Sql): Promise<Cursor>;
}

/** The reads that one attempt has made through one connection pool. */
export class ReadValidator {
  readonly outdated: TrackedRead[] = [];
  private current: RecordedRead[] = [];
  private readonly running = new Set<Promise<unknown>>();

  constructor(
    private readonly databaseId: string,
    private readonly memoryMb: number,
  ) {}

  /** The reads that are not known to be outdated. */
  get currentReads(): TrackedRead[] {
    return this.current.map((read) => this.describe(read));
  }

  add(read: RecordedRead): void {
    this.current.push(read);
  }

  track<T>(read: Promise<T>): Promise<T> {
    this.running.add(read);
    return read.finally(() => this.running.delete(read));
  }

  async settled(): Promise<void> {
    if (this.running.size) await Promise.allSettled(this.running);
  }

  async validate(runner: ReadRunner): Promise<void> {
    const known = new Map<string, string>();
    const changed = new Set<RecordedRead>();
    for (const read of [...this.current]) {
      const holds = await this.stillHolds(read, runner, known).catch((error: unknown) => {
        // A query that now fails on the data is one whose answer has changed.
        if (error instanceof DatabaseError && error.kind === "bad_value") return false;
        throw error;
      });
      if (!holds) changed.add(read);
    }
    this.current = this.current.filter((read) => !changed.has(read));
    for (const read of changed) this.outdated.push(this.describe(read));
  }

  private describe({ statement, origin }: RecordedRead): TrackedRead {
    const tables = [...labelsIn<TableRead>(statement)].map(({ resource }) => resource.table.sources);
    const readSet: ReadSet = { databaseId: this.databaseId };
    if (tables.length && !tables.includes(undefined) && !readsAnyTable(statement))
      readSet.tables = new Set(tables.flatMap((each) => each ?? []));
    return { readSet, origin };
  }

  private async stillHolds(
    { statement, digests, pageSize }: RecordedRead,
    runner: ReadRunner,
    known: Map<string, string>,
  ) {
    const digestOfRows = (fetch: (budget: MemoryBudget) => Promise<Row[]>) =>
      MemoryBudget.during(this.memoryMb, fetch).then(digestOfData);
    if (!digests) return false;
    if (!pageSize) {
      const settings = statement instanceof WithSettings ? [...statement.sessionSettings] : [];
      const key = digestOfData([statement.compile(() => "?"), settings, ownStatementIn(statement)?.query.values]);
      if (!known.has(key)) known.set(key, await digestOfRows((budget) => runner.query(statement, budget)));
      return known.get(key) === digests[0];
    }
    const cursor = await runner.open(statement);
    try {
      for (const digest of digests)
        if ((await digestOfRows((budget) => cursor.fetch(pageSize, budget))) !== digest) return false;
      return true;
    } finally {
      await cursor.close();
    }
  }
}
