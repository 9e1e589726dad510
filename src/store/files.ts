// Keeps files in a store that replicas share, so that any of them can serve one.

import { Readable } from "node:stream";
import { TransientError } from "../base/errors.js";
import { sql } from "../database/sql.js";
import { MAINTENANCE_TIMEOUT_MS, type StoreClient } from "./client.js";

/** It is stored as JSON, so its keys are part of the store's format. */
export interface FileRecord {
  id: string;
  owner: string;
  /** The SHA-256 of the secret in its URL. */
  keyHash: string;
  name: string;
  type: string;
  bytes: number;
  rows?: number;
  expiresAt: number;
}

export const CHUNK_BYTES = 2 ** 19;

const recordOf = ([text]: unknown[]) => JSON.parse(String(text)) as FileRecord;

export class StoredFiles {
  constructor(private readonly client: StoreClient) {}

  async add(record: FileRecord, chunks: AsyncIterable<Buffer>): Promise<void> {
    const { id, owner, expiresAt } = record;
    await this.client.write(
      sql`INSERT INTO tidelock_files (id, owner, expires_at, detail) VALUES (${id}, ${owner}, ${expiresAt}, ${JSON.stringify(record)})`,
    );
    let start = 0;
    for await (const chunk of chunks) {
      await this.client.write(
        sql`INSERT INTO tidelock_file_chunks (file_id, start, base64) VALUES (${id}, ${start}, ${chunk.toString("base64")})`,
      );
      start += chunk.length;
    }
  }

  async find(id: string): Promise<FileRecord | undefined> {
    return (await this.client.query(sql`SELECT detail FROM tidelock_files WHERE id = ${id}`)).map(recordOf)[0];
  }

  async list(owner: string): Promise<FileRecord[]> {
    const statement = sql`SELECT detail FROM tidelock_files WHERE owner = ${owner} AND expires_at > ${Date.now()}`;
    return (await this.client.query(statement)).map(recordOf);
  }

  open(record: FileRecord): Readable {
    return Readable.from(this.chunksOf(record), { objectMode: false });
  }

  async remove(id: string): Promise<void> {
    await this.client.write(sql`DELETE FROM tidelock_files WHERE id = ${id}`);
  }

  async removeExpired(): Promise<void> {
    await this.client.write(sql`DELETE FROM tidelock_files WHERE expires_at <= ${Date.now()}`, MAINTENANCE_TIMEOUT_MS);
  }

  private async *chunksOf({ id, bytes }: FileRecord): AsyncIterable<Buffer> {
    for (let start = 0; start < bytes; ) {
      const [row] = await this.client.query(
        sql`SELECT base64 FROM tidelock_file_chunks WHERE file_id = ${id} AND start = ${start}`,
      );
      if (!row) throw new TransientError("unavailable", "The file expired while it was being read.");
      const chunk = Buffer.from(String(row[0]), "base64");
      start += chunk.length;
      yield chunk;
    }
  }
}
