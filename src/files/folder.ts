// Keeps files on this machine's disk: `ID/NAME` is a file, and `ID.json` its record.

import { createReadStream } from "node:fs";
import { lstat, mkdir, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import type { Readable } from "node:stream";
import type { FileRecord } from "../store/files.js";

export const isFileId = (text: string): boolean => /^[0-9a-f]{48}$/.test(text);

/** A file with no record is still being written, or was left by a process that died. */
const UNFINISHED_MS = 86_400_000;

export class FileFolder {
  readonly path: string;

  constructor(private readonly configured: string | undefined) {
    this.path = resolve(configured ?? join(tmpdir(), `tidelock-files-${process.getuid?.() ?? "user"}`));
  }

  pathOf({ id, name }: Pick<FileRecord, "id" | "name">): string {
    return join(this.path, id, name);
  }

  async prepare(id: string): Promise<void> {
    await mkdir(this.path, { recursive: true, mode: 0o700 });
    await this.assertPrivate();
    await mkdir(join(this.path, id), { mode: 0o700 });
  }

  async add(record: FileRecord): Promise<void> {
    const draft = join(this.path, record.id, ".record");
    await writeFile(draft, JSON.stringify(record), { mode: 0o600 });
    await rename(draft, join(this.path, `${record.id}.json`));
  }

  async find(id: string): Promise<FileRecord | undefined> {
    try {
      await this.assertPrivate();
      return JSON.parse(await readFile(join(this.path, `${id}.json`), "utf8")) as FileRecord;
    } catch {
      return undefined;
    }
  }

  /** The records of the files whose ids start with `prefix`. */
  async list(prefix: string): Promise<FileRecord[]> {
    const records: FileRecord[] = [];
    for (const id of await this.ids()) {
      const record = id.startsWith(prefix) ? await this.find(id) : undefined;
      if (record) records.push(record);
    }
    return records;
  }

  open(record: FileRecord): Readable {
    return createReadStream(this.pathOf(record));
  }

  async remove(id: string): Promise<void> {
    await rm(join(this.path, id), { recursive: true, force: true });
    await rm(join(this.path, `${id}.json`), { force: true });
  }

  /** Touches nothing in the folder but Tidelock's own files. */
  async removeExpired(): Promise<void> {
    for (const id of await this.ids()) {
      const startedAt = () =>
        lstat(join(this.path, id)).then(
          ({ mtimeMs }) => mtimeMs,
          () => 0,
        );
      const expiresAt = (await this.find(id))?.expiresAt ?? (await startedAt()) + UNFINISHED_MS;
      if (expiresAt <= Date.now()) await this.remove(id);
    }
  }

  private async ids(): Promise<Set<string>> {
    const names = await this.assertPrivate()
      .then(() => readdir(this.path))
      .catch(() => []);
    return new Set(names.map((name) => name.replace(/\.json$/, "")).filter(isFileId));
  }

  /** Any user of the machine could have made the default folder first. */
  private async assertPrivate(): Promise<void> {
    if (this.configured !== undefined || !process.getuid) return;
    const found = await lstat(this.path);
    if (!found.isDirectory() || found.uid !== process.getuid() || found.mode & 0o077)
      throw new Error(`${this.path} is not private to this user. Remove it, or set files.dir.`);
  }
}
