// Limits the size of an MCP server's replies while they arrive. The SDK would buffer and parse one of any size.
// A reply that is dropped or cut off is replaced by a JSON-RPC error, so that only its own call fails, and at once.

import { randomUUID } from "node:crypto";
import { Readable } from "node:stream";
import { CallError, LostReplyError } from "../../base/errors.js";
import { readCapped } from "../../base/fetch.js";
import { isRecord } from "../../base/json.js";
import { assertParsable } from "../../base/memory.js";

/** A list of tools may be larger than `limits.replyBytes`. */
const MIN_LIMIT_BYTES = 2 ** 24;
const ENVELOPE_BYTES = 2 ** 16;
const EDGE_BYTES = 200;
/** Tells our own errors from a server's. */
const MARKER = randomUUID();

type Fault = "too_large" | "broken";

export const transportLimitFor = (replyBytes: number): number => Math.max(MIN_LIMIT_BYTES, replyBytes + ENVELOPE_BYTES);

const errorMessage = (id: unknown, fault: Fault) => ({
  jsonrpc: "2.0",
  id,
  error: { code: -32000, message: `${MARKER} ${fault}` },
});

/** The error for a call whose reply was replaced here. Undefined for any other error. */
export function replacedReplyError(error: Error, call: string): CallError | undefined {
  if (!error.message.includes(MARKER)) return undefined;
  return error.message.endsWith("too_large")
    ? new LostReplyError(
        "too_large",
        `The reply of ${call} is larger than limits.replyBytes or the free memory. Ask for less at a time.`,
      )
    : new LostReplyError("unavailable", `The connection broke before ${call} had answered.`);
}

function isParsable(chunks: Uint8Array[]): boolean {
  try {
    assertParsable(Buffer.concat(chunks));
    return true;
  } catch (error) {
    if (error instanceof CallError) return false;
    throw error;
  }
}

/** Splits bytes into lines. A line that is too long is dropped as it arrives, except for its first and last bytes. */
class LineSplitter {
  private chunks: Uint8Array[] = [];
  private size = 0;
  private head = "";

  constructor(private readonly maxBytes: number) {}

  get isOverLimit(): boolean {
    return this.size > this.maxBytes;
  }

  *push(chunk: Uint8Array): Iterable<{ line: Buffer } | { head: string; tail: string }> {
    for (let start = 0; start < chunk.length; ) {
      const end = chunk.indexOf(0x0a, start) + 1 || chunk.length;
      if (this.head.length < EDGE_BYTES)
        this.head += Buffer.from(chunk.subarray(start, Math.min(end, start + EDGE_BYTES)));
      this.chunks.push(chunk.subarray(start, end));
      this.size += end - start;
      if (this.isOverLimit) this.chunks = [Buffer.concat(this.chunks.slice(-2)).subarray(-EDGE_BYTES)];
      start = end;
      if (chunk[end - 1] !== 0x0a) continue;
      const [line, isKept, { head }] = [Buffer.concat(this.chunks), !this.isOverLimit && isParsable(this.chunks), this];
      [this.chunks, this.size, this.head] = [[], 0, ""];
      yield isKept ? { line } : { head, tail: line.subarray(-EDGE_BYTES).toString() };
    }
  }
}

/** The error that replaces a dropped message. Serializers write its id either first or last. */
function replacementFor({ head, tail }: { head: string; tail: string }) {
  const id =
    /^[^{]*\{\s*(?:"jsonrpc":\s*"2\.0",\s*)?"id":\s*(\d+)/.exec(head) ??
    /"id":\s*(\d+)(?:,\s*"jsonrpc":\s*"2\.0")?\s*\}\s*$/.exec(tail);
  return id ? errorMessage(Number(id[1]), "too_large") : undefined;
}

/** Replaces the read buffer of the SDK's stdio transport, which closes the connection when a line is too long. */
export class LimitedReadBuffer {
  private readonly lines: LineSplitter;
  private messages: unknown[] = [];

  constructor(
    maxBytes: number,
    private readonly parse: (line: string) => unknown,
  ) {
    this.lines = new LineSplitter(maxBytes);
  }

  append(chunk: Uint8Array): void {
    for (const part of this.lines.push(chunk)) this.messages.push("line" in part ? part.line : replacementFor(part));
  }

  readMessage(): unknown {
    while (this.messages.length) {
      const next = this.messages.shift();
      try {
        if (next) return next instanceof Buffer ? this.parse(next.toString().trim()) : next;
      } catch (error) {
        // Servers print other things to stdout too.
        if (!(error instanceof SyntaxError)) throw error;
      }
    }
    return null;
  }

  clear(): void {
    this.messages = [];
  }
}

async function* limitedEvents(
  body: AsyncIterable<Uint8Array>,
  id: unknown,
  maxBytes: number,
): AsyncIterable<Uint8Array> {
  const lines = new LineSplitter(maxBytes);
  const asEvent = (message: unknown) => Buffer.from(`\ndata: ${JSON.stringify(message)}\n\n`);
  let [eventBytes, isResumable] = [0, false];
  try {
    for await (const chunk of body) {
      for (const part of lines.push(chunk)) {
        // One event may have many lines.
        eventBytes = !("line" in part) ? Infinity : part.line.length <= 2 ? 0 : eventBytes + part.line.length;
        if (eventBytes > maxBytes && id !== undefined) return yield asEvent(errorMessage(id, "too_large"));
        if (!("line" in part)) yield asEvent(replacementFor(part) ?? {});
        else if (eventBytes <= maxBytes) {
          isResumable ||= part.line.toString("latin1", 0, 3) === "id:";
          yield part.line;
        }
      }
      if (lines.isOverLimit && id !== undefined) return yield asEvent(errorMessage(id, "too_large"));
    }
  } catch (error) {
    if (isResumable || id === undefined) throw error;
  }
  // If the call has been answered, the SDK ignores this. If the stream has event ids, the SDK resumes it.
  if (!isResumable && id !== undefined) yield asEvent(errorMessage(id, "broken"));
}

/** Wraps the response to an HTTP request, whose body is `sent`. */
export async function limitResponse(response: Response, sent: unknown, maxBytes: number): Promise<Response> {
  const { body, status, headers } = response;
  if (!body) return response;
  const request: unknown = typeof sent === "string" && sent.startsWith("{") ? JSON.parse(sent) : undefined;
  const id = isRecord(request) && request.method ? request.id : undefined;
  const rebuilt = (content: BodyInit) =>
    Object.defineProperty(new Response(content, response), "url", { value: response.url });
  if (status === 200 && headers.get("content-type")?.includes("text/event-stream"))
    return rebuilt(Readable.toWeb(Readable.from(limitedEvents(body, id, maxBytes))) as ReadableStream);
  const bytes = await readCapped(response, maxBytes).catch((error: unknown) =>
    error instanceof CallError ? undefined : Promise.reject(error),
  );
  return bytes ? rebuilt(new Uint8Array(bytes)) : Response.json(errorMessage(id, "too_large"));
}
