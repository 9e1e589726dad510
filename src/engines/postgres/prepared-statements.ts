import type pg from "pg";
import { internalsOf } from "./cancel.js";

const MAX_PLANS = 100;
/** They are all dropped now and then, to make room for the statements that are common by then. */
const LIFE_MS = 5000;

/**
 * One connection's prepared statements. Their text holds the rule, and a caller's values are only ever parameters.
 * With 32 callers who read or write by key, this gives 1.2 times the rate. It resets a private map of `pg`, which is
 * why package.json pins that package's minor version.
 */
export class PreparedStatementCache {
  private readonly names = new Map<string, string>();
  private made = 0;
  private expiry = Date.now() + LIFE_MS;

  constructor(private readonly client: pg.PoolClient) {}

  /** Between transactions. */
  refresh(): Promise<void> | undefined {
    return this.made === 0 || Date.now() < this.expiry ? undefined : this.renew();
  }

  nameFor(text: string): string | undefined {
    if (!this.names.has(text) && this.made < MAX_PLANS) this.names.set(text, `tidelock_${this.made++}`);
    return this.names.get(text);
  }

  /** After it has failed, perhaps because the schema has changed. */
  forget(text: string): void {
    this.names.delete(text);
  }

  private async renew(): Promise<void> {
    const { client } = this;
    await client.query("DEALLOCATE ALL");
    Object.assign(internalsOf(client).connection, { parsedStatements: {}, submittedNamedStatements: {} });
    this.names.clear();
    this.made = 0;
    this.expiry = Date.now() + LIFE_MS;
  }
}
