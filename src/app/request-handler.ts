// Serves the requests that a VM yields: calls, pages, files, modules and transactions.

import { CallError } from "../base/errors.js";
import type { VmRequest } from "../lua/protocol.js";
import { encode } from "../lua/wire.js";
import type { CallFrame, CallRequest } from "../run/call-frame.js";
import { passGate } from "../run/gate.js";
import { fetchPage } from "../run/walk-calls.js";
import type { AttemptFiles } from "./attempt-files.js";
import type { Handles } from "./handles.js";
import type { Modules } from "./modules.js";

const TRANSACTION_VERBS: unknown[] = ["begin", "commit", "rollback"];

/** Answers the requests of one VM. They come from a script, so nothing in them is trusted. */
export class RequestHandler {
  private frame: CallFrame;

  constructor(
    private readonly base: CallFrame,
    private readonly modules: Modules,
    private readonly handles: Handles,
    private readonly files: AttemptFiles,
  ) {
    this.frame = base;
  }

  /** The encoded replies, in the order of the requests. */
  async answer(requests: VmRequest[]): Promise<Uint8Array> {
    if (requests.length === 1 && requests[0]) return this.reply(requests[0], []);
    const siblings = requests.map(([, name, input]) => ({ path: String(name), input }));
    const { limits } = this.base.run.settings;
    const replies: Uint8Array[] = [];
    // A begin, commit or rollback is always the last request of its step, and must wait for the calls before it.
    const overlapping = TRANSACTION_VERBS.includes(requests.at(-1)?.[0]) ? requests.length - 1 : requests.length;
    let [next, bytes] = [0, 0];
    const work = async (end: number) => {
      while (next < end && !this.base.run.stopped) {
        const index = next++;
        const reply = await this.reply(requests[index] as VmRequest, siblings);
        replies[index] = reply;
        bytes += reply.length;
        if (bytes > limits.memoryMb * 2 ** 20) this.base.run.stop(outOfMemory(limits.memoryMb));
      }
    };
    await Promise.all(Array.from({ length: Math.min(limits.parallel, overlapping) }, () => work(overlapping)));
    await work(requests.length);
    if (this.base.run.stopped) throw this.base.run.stopped;
    // Copy it: a small Buffer is a view of a shared pool, and posting it would send the whole pool.
    return new Uint8Array(Buffer.concat(replies));
  }

  private async reply(request: VmRequest, siblings: CallRequest[]): Promise<Uint8Array> {
    const { run } = this.base;
    const { limits } = run.settings;
    try {
      return encode([await this.serve(request, siblings)], limits);
    } catch (thrown) {
      const error = run.publicError(thrown);
      const info = error.toJSON();
      const errors = info.errors ?? [{ code: info.code, message: info.message, fields: [] }];
      return encode([{ ...info, errors }, this.handles.errors.add(error)], {
        depth: 10_000,
        memoryMb: limits.memoryMb + 16,
      });
    }
  }

  private serve([verb, name, input, extra]: VmRequest, siblings: CallRequest[]): unknown {
    const path = String(name);
    const frame = siblings.length ? { ...this.frame, siblings } : this.frame;
    if (verb === "call") return passGate(frame, { path, input });
    if (verb === "raw") return passGate(frame, { path, input, raw: true });
    if (verb === "page") return this.page(path, input, extra);
    if (verb === "file") return this.files.fromValue(this.frame, name, input, extra);
    if (verb === "export") return this.files.fromWalk(this.frame, extra, path, input);
    if (verb === "require") return this.modules.find(path);
    const { scope } = this.frame;
    if (verb === "begin") this.frame = { ...this.base, scope: scope.child() };
    else if (scope !== this.base.scope && scope.parent) {
      this.frame = { ...this.base, scope: scope.parent };
      return scope.end(verb === "commit");
    }
    return undefined;
  }

  private async page(path: string, given: unknown, handle: unknown): Promise<unknown> {
    const { positions } = this.handles;
    const earlier = positions.get(handle);
    if (typeof handle === "number" && earlier?.path !== path)
      throw new CallError("invalid_input", "This walk was left too long ago to go on. Start it again with each().");
    const { input, position } = earlier ?? { input: given, position: undefined };
    const { items, next, close } = await fetchPage(this.frame, path, input, position);
    positions.take(handle);
    return { items, next: next === undefined ? undefined : positions.add({ path, input, position: next, close }) };
  }
}

export const outOfMemory = (memoryMb: number, line?: number): CallError =>
  new CallError(
    "memory_limit",
    `The script needs more than ${memoryMb} MB of memory. Hold fewer rows at once: use aggregates, \`fields\` or each().`,
    line ? { line } : {},
  );
