// Keeps the encrypted tokens of callers' accounts.

import type { SecretStorage } from "../catalog/accounts.js";
import { sql } from "../database/sql.js";
import type { StoreClient } from "./client.js";

export class StoredSecrets implements SecretStorage {
  constructor(private readonly client: StoreClient) {}

  async read(key: string): Promise<string | undefined> {
    const [row] = await this.client.query(sql`SELECT content FROM tidelock_secrets WHERE name = ${key}`);
    return row && String(row[0]);
  }

  async replace(key: string, expected: string | undefined, text: string | undefined): Promise<boolean> {
    const unchanged = sql`WHERE name = ${key} AND content = ${expected}`;
    const statement =
      expected === undefined
        ? sql`INSERT INTO tidelock_secrets (name, content) VALUES (${key}, ${text}) ON CONFLICT DO NOTHING`
        : text === undefined
          ? sql`DELETE FROM tidelock_secrets ${unchanged}`
          : sql`UPDATE tidelock_secrets SET content = ${text} ${unchanged}`;
    return (await this.client.write(sql`${statement} RETURNING 1`)).length > 0;
  }
}
