import { digestOf } from "../../../base/json.js";
import type { OutdatedRead, Reach } from "../../../catalog/effects.js";
import { type Cursor, DatabaseError, type Row } from "../../../database/database.js";
import { labelsIn, type Sql } from "../../../database/sql.js";
import type { Mention } from "../rules/rule-lens.js";

export interface Reading {
  statement: Sql;
  origin: object | undefined;
  /** Of its rows, or of each page of a walk. Absent when it saw the script's own writes, and so cannot be repeated. */
  digests?: string[];
  pageSize?: number;
}

/** Somewhere to repeat reads. */
export interface Repeater {
  query(statement: Sql): Promise<Row[]>;
  open(statement: Sql): Promise<Cursor>;
}

export function reachOf(place: string, statement: Sql): Reach {
  const tables = [...labelsIn<Mention>(statement)].map(({ resource }) => resource.table.sources);
  return tables.includes(undefined) ? { place } : { place, tables: new Set(tables.flatMap((each) => each ?? [])) };
}

async function stillHolds({ statement, digests, pageSize }: Reading, repeater: Repeater, known: Map<string, string>) {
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
export class Readings {
  readonly outdated: OutdatedRead[] = [];
  private current: Reading[] = [];
  private readonly underWay = new Set<Promise<unknown>>();

  constructor(private readonly place: string) {}

  add(reading: Reading): void {
    this.current.push(reading);
  }

  during<T>(read: Promise<T>): Promise<T> {
    this.underWay.add(read);
    return read.finally(() => this.underWay.delete(read));
  }

  async settled(): Promise<void> {
    if (this.underWay.size) await Promise.allSettled(this.underWay);
  }

  async repeat(repeater: Repeater): Promise<void> {
    const known = new Map<string, string>();
    const gone = new Set<Reading>();
    for (const reading of [...this.current]) {
      const holds = await stillHolds(reading, repeater, known).catch((error: unknown) => {
        // A query that now fails on the data is one whose answer has changed.
        if (error instanceof DatabaseError && error.fault === "bad_value") return false;
        throw error;
      });
      if (!holds) gone.add(reading);
    }
    this.current = this.current.filter((reading) => !gone.has(reading));
    for (const { statement, origin } of gone) this.outdated.push({ reach: reachOf(this.place, statement), origin });
  }
}
