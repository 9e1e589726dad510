// The files that scripts hand to their callers: who may read each, how much room a caller has, and when they expire.

import { createHash, randomBytes } from "node:crypto";
import { createReadStream } from "node:fs";
import { open } from "node:fs/promises";
import type { Readable } from "node:stream";
import { CallError, messageOf } from "../base/errors.js";
import type { Logger } from "../base/logger.js";
import { memo } from "../base/memo.js";
import { CHUNK_BYTES, type FileRecord, type StoredFiles } from "../store/files.js";
import type { Content } from "./contents.js";
import { FileFolder, isFileId } from "./folder.js";
import { encodedName, idInUri, mediaTypeOf, uriOf } from "./names.js";

/** A file in an answer. */
export interface FileInfo {
  name: string;
  /** Its media type. */
  type: string;
  bytes: number;
  /** Set if it was written from rows. */
  rows?: number;
  /** Only its caller can read this, as an MCP resource or with `app.files.read`. */
  uri: string;
  /** On HTTP: where anyone who has it can download the file, until it expires. */
  url?: string;
  /** On stdio and the command line. */
  path?: string;
}

/** How a caller reaches files: by their path, or by a URL under this one. */
export type FileAccess = "path" | { baseUrl: string };

export interface OpenFile extends Pick<FileRecord, "name" | "type" | "bytes"> {
  open(): Readable;
}

interface Usage {
  bytes: number;
  files: number;
}

const MAX_FILES_PER_CALLER = 1000;
const MAX_TIMER_MS = 2 ** 31 - 1;

const sha256 = (text: string) => createHash("sha256").update(text).digest("hex");

export class FileService {
  private readonly folder: FileFolder;
  /** Other apps share the default folder, and their callers' files must not count against this one's. */
  private readonly salt: string;
  /** The usage of each caller who is writing a file. */
  private readonly writing = new Map<string, { usage: Promise<Usage>; writers: number }>();
  private readonly secrets = new WeakMap<FileInfo, { id: string; key: string }>();
  private readonly timers = new Map<string, NodeJS.Timeout>();

  constructor(
    private readonly settings: { dir?: string; minutes: number },
    private readonly maxBytes: number,
    private readonly shared: StoredFiles | undefined,
    private readonly logger: Logger,
  ) {
    this.folder = new FileFolder(settings.dir);
    this.salt = settings.dir === undefined ? randomBytes(8).toString("hex") : "";
  }

  /** If it fails or `signal` aborts, nothing is left. */
  async create(owner: string, name: string, content: Content, signal: AbortSignal): Promise<FileInfo> {
    const [id, key] = [this.prefixOf(owner) + randomBytes(16).toString("hex"), randomBytes(24).toString("base64url")];
    const entry = memo(this.writing, owner, () => ({ usage: this.usageOf(owner), writers: 0 }));
    entry.writers++;
    try {
      const { bytes, rows } = await this.write(id, name, content, await entry.usage, signal);
      const lifeMs = this.settings.minutes * 60_000;
      const type = mediaTypeOf(name);
      const record = {
        id,
        owner,
        keyHash: sha256(key),
        name,
        type,
        bytes,
        rows,
        expiresAt: Math.ceil(Date.now() + lifeMs),
      };
      await this.folder.add(record);
      await this.shared?.add(
        record,
        createReadStream(this.folder.pathOf(record), { highWaterMark: CHUNK_BYTES, signal }),
      );
      signal.throwIfAborted();
      this.timers.set(id, setTimeout(() => this.remove(id), Math.min(lifeMs, MAX_TIMER_MS)).unref());
      const info = { name, type, bytes, ...(rows !== undefined && { rows }), uri: uriOf(id, name) };
      this.secrets.set(info, { id, key });
      return info;
    } catch (error) {
      await this.remove(id);
      throw signal.aborted ? signal.reason : this.explained(error);
    } finally {
      if (--entry.writers === 0) this.writing.delete(owner);
    }
  }

  /** Never rejects. */
  async discard({ uri }: FileInfo): Promise<void> {
    await this.remove(idInUri(uri));
  }

  /** Adds the `url` or `path` to the files of an answer. */
  located<Answer extends { files?: FileInfo[] }>(answer: Answer, access: FileAccess | undefined): Answer {
    if (!answer.files || !access) return answer;
    const files = answer.files.map((file) => {
      const { id = "", key } = this.secrets.get(file) ?? {};
      return access === "path"
        ? { ...file, path: this.folder.pathOf({ id, name: file.name }) }
        : { ...file, url: `${access.baseUrl}/${id}.${key}/${encodedName(file.name)}` };
    });
    return { ...answer, files };
  }

  /** Another caller's file is as unknown as one that never was. */
  byUri(uri: string, owner: string): Promise<OpenFile> {
    return this.find(idInUri(uri), (record) => record.owner === owner);
  }

  /** `token` is the part of a `url` before the name. */
  byToken(token: string): Promise<OpenFile> {
    const [id = "", key = ""] = token.split(/\.(.*)/s);
    return this.find(id, (record) => record.keyHash === sha256(key));
  }

  async removeExpired(): Promise<void> {
    await this.folder.removeExpired();
    await this.shared?.removeExpired();
  }

  /** Files outlast the process, and a later one removes them. */
  close(): void {
    for (const timer of this.timers.values()) clearTimeout(timer);
  }

  private async find(id: string, isAllowed: (record: FileRecord) => boolean): Promise<OpenFile> {
    for (const place of isFileId(id) ? [this.folder, this.shared] : []) {
      const record = await place?.find(id);
      if (place && record && record.expiresAt > Date.now() && isAllowed(record))
        return { name: record.name, type: record.type, bytes: record.bytes, open: () => place.open(record) };
    }
    throw new CallError("not_found", "There is no such file. It may have expired: run the script again.");
  }

  private async write(id: string, name: string, content: Content, usage: Usage, signal: AbortSignal) {
    if (usage.files >= MAX_FILES_PER_CALLER) throw this.full(`number ${MAX_FILES_PER_CALLER}`);
    const assertRoom = (more: number) => {
      signal.throwIfAborted();
      if (usage.bytes + more > this.maxBytes) throw this.full(`take over ${this.maxBytes} bytes (limits.fileBytes)`);
    };
    await this.folder.prepare(id);
    const handle = await open(this.folder.pathOf({ id, name }), "wx", 0o600);
    let bytes = 0;
    const write = async (data: string | Uint8Array) => {
      const chunk = typeof data === "string" ? Buffer.from(data) : data;
      assertRoom(chunk.length);
      usage.bytes += chunk.length;
      bytes += chunk.length;
      await handle.writeFile(chunk);
    };
    try {
      const rows = await content({ write, assertRoom, scratchPath: this.folder.pathOf({ id, name: ".pages" }) });
      usage.files++;
      return { bytes, rows };
    } catch (error) {
      usage.bytes -= bytes;
      throw error;
    } finally {
      await handle.close();
    }
  }

  private full(what: string): CallError {
    const { minutes } = this.settings;
    return new CallError(
      "too_large",
      `Your files would ${what}. Write less, or wait: each is kept for ${minutes} minutes.`,
    );
  }

  private explained(error: unknown): unknown {
    if (!(error instanceof Error && "syscall" in error)) return error;
    this.logger.error({ error: error.message }, "a file cannot be written to files.dir");
    return new CallError("unavailable", "The server cannot write to its folder for files. Its log has the details.");
  }

  private prefixOf(owner: string): string {
    return sha256(this.salt + owner).slice(0, 16);
  }

  private async usageOf(owner: string): Promise<Usage> {
    const all = await (this.shared?.list(owner) ?? this.folder.list(this.prefixOf(owner)));
    const live = all.filter(({ expiresAt }) => expiresAt > Date.now());
    return { bytes: live.reduce((sum, { bytes }) => sum + bytes, 0), files: live.length };
  }

  private async remove(id: string): Promise<void> {
    clearTimeout(this.timers.get(id));
    this.timers.delete(id);
    await Promise.all([this.folder.remove(id), this.shared?.remove(id)]).catch((error: unknown) =>
      this.logger.warn({ error: messageOf(error) }, "a file cannot be removed"),
    );
  }
}
