// Serves `file` for one attempt of a script, and discards its files unless the attempt completes.

import { parseColumns } from "../base/columns.js";
import { CallError } from "../base/errors.js";
import type { Page } from "../catalog/callable.js";
import { ownerOf } from "../catalog/caller.js";
import { type Content, rowsContent, valueContent } from "../files/contents.js";
import { fileNameOf } from "../files/names.js";
import type { FileInfo, FileService } from "../files/service.js";
import type { CallFrame } from "../run/call-frame.js";
import { fetchPage } from "../run/walk-calls.js";

const MAX_FILES = 50;

async function* pagesOf(frame: CallFrame, path: string, input: unknown): AsyncIterable<unknown[]> {
  let page: Page | undefined;
  try {
    do {
      page = await fetchPage({ ...frame, isExport: true }, path, input, page?.next);
      yield page.items;
    } while (page.next !== undefined);
  } finally {
    if (page?.next !== undefined) page.close?.();
  }
}

export class AttemptFiles {
  private readonly creations: Promise<FileInfo | undefined>[] = [];

  constructor(private readonly service: FileService) {}

  /** `note` is the JSON of the rows' `Columns`. */
  fromValue(frame: CallFrame, name: unknown, value: unknown, note: unknown) {
    return this.create(frame, name, (checked) => valueContent(checked, value, parseColumns(note)));
  }

  fromWalk(frame: CallFrame, name: unknown, path: string, input: unknown) {
    return this.create(frame, name, (checked) => rowsContent(checked, pagesOf(frame, path, input)));
  }

  get isEmpty(): boolean {
    return this.creations.length === 0;
  }

  async list(): Promise<FileInfo[]> {
    return (await Promise.all(this.creations)).filter((file) => file !== undefined);
  }

  /** Never rejects. */
  async discard(): Promise<void> {
    await Promise.all((await this.list()).map((file) => this.service.discard(file)));
  }

  /** The script learns nothing by which the file could be read, so it cannot pass one on before it has succeeded. */
  private async create({ run }: CallFrame, given: unknown, contentFor: (name: string) => Content) {
    const { caller, limits } = run.settings;
    if (limits.fileBytes === 0)
      throw new CallError("forbidden", "This server hands over no files (limits.fileBytes is 0).");
    if (this.creations.length >= MAX_FILES)
      throw new CallError("too_large", `A script makes at most ${MAX_FILES} files.`);
    const name = fileNameOf(given);
    const creating = this.service.create(ownerOf(caller), name, contentFor(name), run.signal);
    this.creations.push(creating.catch(() => undefined));
    const { type, bytes, rows } = await creating;
    return { name, type, bytes, rows };
  }
}
