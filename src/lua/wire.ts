// Encodes host values in the binary format that is sent to a Lua worker.

import { columnsOfList } from "../base/columns.js";
import { CallError } from "../base/errors.js";
import { type Fields, fitsInt64 } from "../base/json.js";
import { originalLiterals } from "../base/stored-json.js";
import { formatInstant } from "../base/time.js";

/** Each value is a tag followed by its payload. A record's key is written once, and then referred to by number. */
export const Tag = {
  null: 0,
  false: 1,
  true: 2,
  int32: 3,
  int64: 4,
  float: 5,
  text: 6,
  list: 7,
  record: 8,
  noted: 9,
  rows: 10,
} as const;
export const NEW_KEY = 0xffff_ffff;

const SHORT_TEXT = 40;
const POOLED_BYTES = 1 << 16;

/** Encodes host values. `push.ts` reads the result straight into a VM. */
class Writer {
  private buffer: Buffer;
  private view: DataView;
  private at = 0;
  private readonly keys = new Map<string, number>();

  constructor(
    space: { buffer: Buffer; view: DataView },
    private readonly depth: number,
    private readonly maxBytes: number,
  ) {
    this.buffer = space.buffer;
    this.view = space.view;
  }

  finish(): Uint8Array<ArrayBuffer> {
    return new Uint8Array(this.buffer.subarray(0, this.at));
  }

  private reserve(bytes: number): void {
    if (this.at + bytes <= this.buffer.length) return;
    if (this.at + bytes > this.maxBytes) {
      throw new CallError("too_large", "The value is larger than a script's memory. Ask for fewer rows or fields.");
    }
    const larger = Buffer.allocUnsafeSlow(Math.max(Math.min(this.buffer.length * 4, this.maxBytes), this.at + bytes));
    this.buffer.copy(larger, 0, 0, this.at);
    this.buffer = larger;
    this.view = new DataView(larger.buffer);
  }

  private uint32(value: number): void {
    this.view.setUint32(this.at, value, true);
    this.at += 4;
  }

  private text(text: string): void {
    const { length } = text;
    if (length <= SHORT_TEXT) {
      this.reserve(4 + length);
      const { buffer } = this;
      const start = this.at + 4;
      let index = 0;
      for (let code = 0; index < length; index++) {
        code = text.charCodeAt(index);
        if (code > 0x7f) break;
        buffer[start + index] = code;
      }
      if (index === length) {
        this.uint32(length);
        this.at += length;
        return;
      }
    }
    const size = Buffer.byteLength(text);
    this.reserve(4 + size);
    this.uint32(size);
    this.at += this.buffer.write(text, this.at);
  }

  private tag(tag: number): void {
    this.reserve(9);
    this.buffer[this.at++] = tag;
  }

  write(value: unknown, level: number): void {
    if (typeof value === "string") {
      this.tag(Tag.text);
      this.text(value);
    } else if (typeof value === "number") this.number(value);
    else if (typeof value === "boolean") this.tag(value ? Tag.true : Tag.false);
    else if (typeof value === "bigint") this.bigint(value);
    else if (typeof value === "object" && value !== null) this.object(value, level);
    else this.tag(Tag.null);
  }

  private number(value: number): void {
    if ((value | 0) === value) {
      this.tag(Tag.int32);
      this.uint32(value >>> 0);
    } else if (Number.isSafeInteger(value)) this.bigint(BigInt(value));
    else {
      this.tag(Tag.float);
      this.view.setFloat64(this.at, value, true);
      this.at += 8;
    }
  }

  private bigint(value: bigint): void {
    if (fitsInt64(value)) {
      this.tag(Tag.int64);
      this.view.setBigInt64(this.at, value, true);
      this.at += 8;
    } else this.write(String(value), 0);
  }

  private object(value: object, level: number): void {
    if (level >= this.depth) {
      throw new CallError("too_large", `The value holds itself, or is nested more than ${this.depth} levels deep.`);
    }
    const note = originalLiterals.get(value);
    if (note) {
      this.tag(Tag.noted);
      this.text(note);
    }
    if (Array.isArray(value)) {
      const columns = columnsOfList.get(value);
      if (columns) {
        this.tag(Tag.rows);
        this.text(JSON.stringify(columns));
      }
      this.tag(Tag.list);
      this.uint32(value.length);
      for (let index = 0; index < value.length; index++) this.write(value[index], level + 1);
    } else if (Object.getPrototypeOf(value) === Object.prototype) this.record(value as Fields, level);
    else if (value instanceof Uint8Array) {
      this.tag(Tag.text);
      this.uint32(value.length);
      this.reserve(value.length);
      this.buffer.set(value, this.at);
      this.at += value.length;
    } else if (value instanceof Date) {
      this.write(Number.isNaN(value.getTime()) ? null : formatInstant({ ms: value.getTime() }), level);
    } else if (value instanceof Map) this.record(Object.fromEntries(value), level);
    else if (value instanceof Set) this.object([...value], level);
    else if ("toJSON" in value && typeof value.toJSON === "function") this.write(value.toJSON(), level + 1);
    else this.record(value as Fields, level);
  }

  private record(record: Fields, level: number): void {
    this.tag(Tag.record);
    const countAt = this.at;
    this.at += 4;
    let count = 0;
    for (const key of Object.keys(record)) {
      const value = record[key];
      if (value === null || value === undefined || typeof value === "function") continue;
      const known = this.keys.get(key);
      this.reserve(4);
      this.uint32(known ?? NEW_KEY);
      if (known === undefined) {
        this.keys.set(key, this.keys.size);
        this.text(key);
      }
      this.write(value, level + 1);
      count++;
    }
    this.view.setUint32(countAt, count, true);
  }
}

function newSpace() {
  const buffer = Buffer.allocUnsafeSlow(POOLED_BYTES);
  return { buffer, view: new DataView(buffer.buffer) };
}

let spare: ReturnType<typeof newSpace> | undefined;

export function encode(value: unknown, limits: { depth: number; memoryMb: number }): Uint8Array<ArrayBuffer> {
  // Take the shared buffer while it is in use, since a getter or `toJSON` could call this again.
  const space = spare ?? newSpace();
  spare = undefined;
  try {
    // Start at level -1, since every value is wrapped in one list.
    const writer = new Writer(space, limits.depth, limits.memoryMb * 2 ** 20);
    writer.write(value, -1);
    return writer.finish();
  } finally {
    spare = space;
  }
}
