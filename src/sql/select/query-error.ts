import { CallError } from "../../base/errors.js";

const SHOWN_CHARACTERS = 40;

/** An error in a query. `at` is a byte offset in its text, if known. */
export class QueryError extends Error {
  constructor(
    message: string,
    readonly at = -1,
  ) {
    super(message);
  }

  /** The message, followed by the position in the text. */
  within(text: string): string {
    if (this.at < 0) return this.message;
    const before = Buffer.from(text).subarray(0, this.at).toString();
    const lines = before.split("\n");
    const place = `position ${[...before].length + 1} (line ${lines.length}, column ${[...(lines.at(-1) ?? "")].length + 1})`;
    const rest = [...text.slice(before.length, before.length + 200).replace(/\s+/g, " ")];
    const near = rest.length ? `near: ${rest.slice(0, SHOWN_CHARACTERS).join("").trim()}` : "at the end of the query";
    return `${this.message} At ${place}, ${near}`;
  }

  asError(text: string): CallError {
    return new CallError("invalid_query", this.within(text));
  }
}

export const tooComplex = (at?: number): QueryError =>
  new QueryError("The query is too large or too deeply nested. Split it, or pass long lists in `params`.", at);
