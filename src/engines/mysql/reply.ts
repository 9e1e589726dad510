// The rows of one statement, read from the connection as they are asked for. The servers have no cursors.

import type { Connection, FieldPacket, ResultSetHeader } from "mysql2";
import { DatabaseError, type Row } from "../../database/database.js";
import { TRUNCATIONS, toDatabaseError } from "./errors.js";

/** Integer, decimal, float, date, instant, JSON, bytes, bits and text. */
export type TypeLetter = "i" | "d" | "f" | "D" | "I" | "j" | "b" | "B" | "t";

/** By the protocol's number for each type. */
const LETTERS = new Map(
  Object.entries({
    i: [1, 2, 3, 8, 9, 13],
    d: [0, 246],
    f: [4, 5],
    D: [10, 14],
    I: [7, 12],
    j: [245],
    B: [16],
    t: [6, 11],
  }).flatMap(([letter, numbers]) => numbers.map((number) => [number, letter as TypeLetter] as const)),
);
const BINARY_CHARSET = 63;

function letterOf({ columnType = 0, characterSet, extendedFormat }: FieldPacket): TypeLetter {
  if (extendedFormat === "json") return "j";
  return LETTERS.get(columnType) ?? (characterSet === BINARY_CHARSET ? "b" : "t");
}

export const lettersOf = (fields: FieldPacket[] = []): string => fields.map(letterOf).join("");

/** Turns the driver's buffers into text, except where a value is bytes or bits. */
export function decodeRow(row: Row, letters: string): Row {
  for (let at = 0; at < letters.length; at++)
    if (row[at] !== null && letters[at] !== "b" && letters[at] !== "B") row[at] = (row[at] as Buffer).toString();
  return row;
}

export interface ReplyOptions {
  wantsTypes?: boolean;
  /** Warnings about a value that is too large are ignored, since a hidden row may have caused them. */
  isScriptQuery?: boolean;
}

/** Values are text, or bytes. A statement that gives no rows answers with one: its row count and its first new key. */
export class Reply {
  /** Set once the connection is free again. */
  hasEnded = false;
  error: DatabaseError | undefined;
  private rows: Row[] = [];
  private letters = "";
  private wanted = 0;
  private isSkipping = false;
  private wake = () => {};

  /** `warningCount` tells how many warnings the last result had. */
  constructor(
    private readonly connection: Connection,
    text: string,
    private readonly options: ReplyOptions,
    warningCount: () => number,
  ) {
    connection
      .query({ sql: text, rowsAsArray: true, typeCast: false })
      .on("fields", (fields: FieldPacket[] | undefined) => {
        this.letters = lettersOf(fields);
      })
      .on("result", (result: Row | ResultSetHeader) => this.add(result))
      .on("error", (error) => this.end(error))
      .on("end", () => (this.letters && !this.hasEnded && warningCount() ? this.checkWarnings() : this.end()));
  }

  /** Gives fewer than `count` only at the end. */
  async take(count: number): Promise<Row[]> {
    await this.receive(count);
    if (!this.error || this.rows.length >= count) return this.rows.splice(0, count);
    // The connection keeps its last reply, and no budget counts these rows any longer.
    this.skip();
    throw this.error;
  }

  /** Waits until that many rows are in memory, or the statement has ended. */
  async receive(count = Infinity): Promise<void> {
    this.wanted = count;
    if (!this.hasEnded) this.connection.resume();
    while (!this.hasEnded && this.rows.length < count)
      await new Promise<void>((resolve) => {
        this.wake = resolve;
      });
  }

  /** Drops the remaining rows as they arrive. */
  skip(): void {
    [this.isSkipping, this.rows] = [true, []];
    if (!this.hasEnded) this.connection.resume();
  }

  end(error?: unknown): void {
    if (this.hasEnded) return;
    this.hasEnded = true;
    this.error = error === undefined ? undefined : toDatabaseError(error);
    this.wake();
  }

  private add(result: Row | ResultSetHeader): void {
    if (this.isSkipping) return;
    if (!Array.isArray(result)) {
      // The driver reads the key as a signed number.
      this.rows.push([String(result.affectedRows), String(BigInt.asUintN(64, BigInt(result.insertId)))]);
      return;
    }
    const { letters, rows } = this;
    decodeRow(result, letters);
    if (this.options.wantsTypes) result.push(letters);
    if (rows.push(result) === this.wanted) this.wake();
    else if (rows.length > this.wanted) this.connection.pause();
  }

  /** Only a warning's number is used, since its text may quote a hidden value. */
  private checkWarnings(): void {
    this.connection.query({ sql: "SHOW WARNINGS", rowsAsArray: true }, (error, warnings) => {
      const codes = error ? [] : (warnings as unknown as Row[]).map(([, code]) => String(code));
      const code = codes.find((each) => TRUNCATIONS.has(each) && !(each === "1301" && this.options.isScriptQuery));
      const reason = code && TRUNCATIONS.get(code);
      this.end(error ?? (reason ? new DatabaseError("resource_limit", reason, { code, reason }) : undefined));
    });
  }
}
