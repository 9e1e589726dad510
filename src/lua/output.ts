const HEADER = 12;
const [USED, DROPPED, ROOM] = [0, 1, 2];

export interface Printed {
  lines: string[];
  /** Prints that were cut or left out for lack of room. */
  dropped: number;
}

/** The prints of one step, in shared memory, so that they survive when the worker is terminated. */
export class OutputBuffer {
  private readonly header: Int32Array;
  private readonly bytes: Buffer;

  constructor(readonly shared: SharedArrayBuffer) {
    this.header = new Int32Array(shared, 0, 3);
    this.bytes = Buffer.from(shared, HEADER);
  }

  static create(capacity: number): OutputBuffer {
    return new OutputBuffer(new SharedArrayBuffer(HEADER + capacity));
  }

  /** Empties the buffer for a step that may print `room` bytes. */
  open(room: number): void {
    this.header[USED] = 0;
    this.header[DROPPED] = 0;
    this.header[ROOM] = Math.min(room, this.bytes.length);
  }

  get isEmpty(): boolean {
    return this.header[USED] === 0 && this.header[DROPPED] === 0;
  }

  append(line: Uint8Array): void {
    const used = this.header[USED] ?? 0;
    const room = (this.header[ROOM] ?? 0) - used - 4;
    if (room < line.length) Atomics.add(this.header, DROPPED, 1);
    if (room <= 0) return;
    const kept = line.subarray(0, room);
    this.bytes.writeUInt32LE(kept.length, used);
    this.bytes.set(kept, used + 4);
    Atomics.store(this.header, USED, used + 4 + kept.length);
  }

  /** Moves the prints into `printed`, and returns their size in bytes. */
  drainInto(printed: Printed): number {
    const used = Atomics.load(this.header, USED);
    for (let at = 0; at < used; ) {
      const end = at + 4 + this.bytes.readUInt32LE(at);
      printed.lines.push(this.bytes.toString("utf8", at + 4, end));
      at = end;
    }
    printed.dropped += Atomics.load(this.header, DROPPED);
    return used;
  }
}
