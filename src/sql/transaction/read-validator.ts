import { digestOf } from "../../base/json.js";
import type { OutdatedRead, ReadSet } from "../../catalog/effects.js";
import { type Cursor, DatabaseError, type Row } from "../../database/database.js";
import { labelsIn, type Sql } from "../../database/sql.js";
import type { TableRead } from "../rules/rule-view.js";

export interface RecordedRead {
  statement: Sql;
  origin: object | undefined;
  /** Of its rows, or of each page of a walk. Absent when it saw the script's own writes, and so cannot be repeated. */
  digests?: string[];
  pageSize?: number;
}

/** Somewhere to repeat reads. */
export interface ReadRunner {
  query(statement: Sql): Promise<Row[]>;
  open(statement: Sql): Promise<Cursor>;
}

export function readSetOf(databaseId: string, statement: Sql): ReadSet {
  const tables = [...labelsIn<TableRead>(statement)].map(({ resource }) => resource.table.sources);
  return tables.includes(undefined)
    ? { databaseId }
    : { databaseId, tables: new Set(tables.flatMap((each) => each ?? [])) };
}

async function stillHolds(
  { statement, digests, pageSize }: RecordedRead,
  repeater: ReadRunner,
  known: Map<string, string>,
) {
  if (!digests) return false;
  if (!pageSize) {
    const key = digestOf(statement.compile(() => "?"));
    if (!known.has(key)) known.set(key, digestOf(await repeater.query(statement)));
    return known.get(key) === digests[0];
  }
  const cursor = await repeater.open(statement);
  try {
    for (const digest of digests) if (digestOf(await cursor.fetch(pageSize)) !== digest) return false;
    return true;
  } finally {
    await cursor.close();
  }
}

/** What one attempt has read through one connection pool, kept to learn whether it still holds when writing begins. */
export class ReadValidator {
  readonly outdated: OutdatedRead[] = [];
  private current: RecordedRead[] = [];
  private readonly underWay = new Set<Promise<unknown>>();

  constructor(private readonly databaseId: string) {}

  add(reading: RecordedRead): void {
    this.current.push(reading);
  }

  during<T>(read: Promise<T>): Promise<T> {
    this.underWay.add(read);
    return read.finally(() => this.underWay.delete(read));
  }

  async settled(): Promise<void> {
    if (this.underWay.size) await Promise.allSettled(this.underWay);
  }

  async repeat(repeater: ReadRunner): Promise<void> {
    const known = new Map<string, string>();
    const gone = new Set<RecordedRead>();
    for (const reading of [...this.current]) {
      const holds = await stillHolds(reading, repeater, known).catch((error: unknown) => {
        // A query that now fails on the data is one whose answer has changed.
        if (error instanceof DatabaseError && error.kind === "bad_value") return false;
        throw error;
      });
      if (!holds) gone.add(reading);
    }
    this.current = this.current.filter((reading) => !gone.has(reading));
    for (const { statement, origin } of gone)
      this.outdated.push({ readSet: readSetOf(this.databaseId, statement), origin });
  }
}
