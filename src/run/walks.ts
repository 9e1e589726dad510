// Fetches the pages of an attempt's walks. Before a write that could shift a list's pages, the rest of it is buffered.

import { estimateBytes } from "../base/json.js";
import { memo } from "../base/memo.js";
import { quote } from "../base/suggest.js";
import type { Page } from "../catalog/callable.js";

interface Walk {
  path: string;
  fetch(position: unknown): Promise<Page>;
  buffering?: Promise<void>;
}

/** By the position that asks for it. A kept VM may go on with its walk in a later run. */
const buffered = new WeakMap<object, Promise<Page>>();
/** The positions at which buffering had to stop. */
const unbuffered = new WeakSet<object>();

export class Walks {
  /** Those whose pages can shift, by their next position. */
  private readonly open = new Map<object, Walk>();
  private bytes = 0;

  constructor(private readonly warn: (sentence: string) => void) {}

  get isEmpty(): boolean {
    return this.open.size === 0;
  }

  async page(path: string, at: unknown, fetch: Walk["fetch"]): Promise<Page> {
    const position = typeof at === "object" && at ? at : undefined;
    const walk = (position && this.open.get(position)) ?? { path, fetch };
    const fetching =
      position && (this.open.has(position) ? memo(buffered, position, () => fetch(at)) : buffered.get(position));
    const page = await (fetching ?? fetch(at)).finally(() => position && buffered.delete(position));
    if (position && unbuffered.has(position))
      this.warn(
        `${quote(path)} was too long to fetch before the script wrote, so items may have been skipped or repeated. Collect them first.`,
      );
    if (page.warning) this.warn(page.warning);
    if (position) this.open.delete(position);
    const next = page.canShift && page.next;
    if (!next) return page;
    this.open.set(next, walk);
    return { ...page, close: () => void this.open.delete(next) };
  }

  /** `hasRoom` is asked before each page, with the bytes that are buffered so far. Never rejects. */
  async buffer(isAffected: (path: string) => Promise<boolean>, hasRoom: (bytes: number) => boolean): Promise<void> {
    for (const [position, walk] of [...this.open]) {
      if (!(await isAffected(walk.path))) continue;
      walk.buffering ??= this.bufferFrom(position, walk, hasRoom);
      await walk.buffering;
    }
  }

  private async bufferFrom(start: object, walk: Walk, hasRoom: (bytes: number) => boolean): Promise<void> {
    for (let position: unknown = start; position; ) {
      const at = position;
      // An error stays in the buffer, for when the script gets that far.
      const page = hasRoom(this.bytes)
        ? await memo(buffered, at, () => walk.fetch(at)).catch(() => undefined)
        : undefined;
      if (!page) return void unbuffered.add(at);
      this.bytes += estimateBytes(page.items, Infinity);
      position = page.next;
    }
  }
}
