import type { Cursor } from "../../database/database.js";
import { BufferBudget, BufferedCursor } from "./buffered-cursor.js";

/** The cursors that one script has open on one connection pool. */
export class OpenCursors {
  private readonly all = new Set<BufferedCursor>();
  private readonly budget: BufferBudget;

  constructor(memoryMb: number) {
    this.budget = new BufferBudget(memoryMb);
  }

  get isEmpty(): boolean {
    return this.all.size === 0;
  }

  add(cursor: Cursor, pageSize: number): BufferedCursor {
    const buffered: BufferedCursor = new BufferedCursor(cursor, pageSize, this.budget, () => this.all.delete(buffered));
    this.all.add(buffered);
    return buffered;
  }

  /** Reads the rest of each cursor into memory, and closes it. */
  async bufferAll(): Promise<void> {
    for (const cursor of this.all) await cursor.drain();
  }

  async leaveAll(): Promise<void> {
    for (const cursor of this.all) await cursor.leave();
    this.budget.give();
  }
}
