// Runs PostgreSQL's parser on a query's text, and gives checked access to its tree.

import { messageOf } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import { truncate } from "../../base/suggest.js";
import type { SelectDialect } from "./dialect.js";
import { QueryError, tooComplex } from "./query-error.js";
import { RespelledText } from "./tokens.js";

const MAX_TEXT_LENGTH = 50_000;
const MAX_DEPTH = 250;
/** Properties that only give positions in the text. */
const IGNORED = ["location", "rexpr_list_start", "rexpr_list_end", "list_start", "list_end", "name_location"];

/** Readable names for the parser's nodes that are refused most often. */
const KNOWN_AS: Record<string, string> = {
  intoClause: "`into`, which writes",
  lockingClause: "`for update` or `for share`, which lock",
  RangeTableSample: "`tablesample`",
  search_clause: "`search`",
  cycle_clause: "`cycle`",

  func_variadic: "`variadic`",
  useOp: "`order by … using`",
  bsval: "a bit string",
};

/**
 * A node of the parser's tree. `only` lists the properties that the caller handles, and refuses the query if there is
 * another.
 */
export class ParserNode {
  readonly at: number;

  /** What the node's operator or keyword means in the engine's own syntax, if it was respelled. */
  readonly meaning: string | undefined;

  constructor(
    readonly kind: string,
    private readonly fields: Fields,
    private readonly source: RespelledText,
    private readonly depth = 0,
    outerAt = 0,
  ) {
    const { location } = fields;
    const isLocated = typeof location === "number" && location >= 0;
    this.at = isLocated ? source.originalOffset(location) : outerAt;
    this.meaning = isLocated ? source.meaningAt(location) : undefined;
    if (depth > MAX_DEPTH) throw tooComplex(this.at);
  }

  unknown(name = this.kind): QueryError {
    return new QueryError(`select does not take ${KNOWN_AS[name] ?? `this construct (${name})`}.`, this.at);
  }

  only(...known: string[]): this {
    for (const name in this.fields) if (!known.includes(name) && !IGNORED.includes(name)) throw this.unknown(name);
    return this;
  }

  expect(kind: string): this {
    if (this.kind !== kind) throw this.unknown();
    return this;
  }

  has(name: string): boolean {
    return this.fields[name] !== undefined && this.fields[name] !== false;
  }

  text(name: string): string {
    return this.source.originalName(String(this.fields[name] ?? ""));
  }

  number(name: string): number {
    return Number(this.fields[name] ?? 0);
  }

  /** Maps one of the parser's enum values to ours. */
  choice<const T>(name: string, words: Record<string, T>): T {
    const word = words[this.text(name)];
    if (word === undefined) throw this.unknown(this.text(name));
    return word;
  }

  /** A property of a fixed node type, which the parser does not wrap in the type's name. */
  part(name: string): ParserNode {
    const fields = this.fields[name];
    return new ParserNode(name, isRecord(fields) ? fields : {}, this.source, this.depth + 1, this.at);
  }

  child(name: string): ParserNode {
    return this.unwrap(this.fields[name]);
  }

  optional<T>(name: string, read: (node: ParserNode) => T): T | undefined {
    return this.has(name) ? read(this.child(name)) : undefined;
  }

  list(name: string): ParserNode[] {
    const items = this.fields[name];
    return Array.isArray(items) ? items.map((item) => this.unwrap(item)) : [];
  }

  names(name: string): string[] {
    return this.list(name).map((each) => each.expect("String").only("sval").text("sval"));
  }

  private unwrap(wrapped: unknown): ParserNode {
    const [kind = "", fields] = Object.entries(isRecord(wrapped) ? wrapped : {})[0] ?? [];
    return new ParserNode(kind, isRecord(fields) ? fields : {}, this.source, this.depth + 1, this.at);
  }
}

function syntaxFault(error: unknown, source: RespelledText, { nameQuote }: SelectDialect): QueryError {
  const details = isRecord(error) || error instanceof Error ? Reflect.get(error, "sqlDetails") : undefined;
  if (!isRecord(details) || /exhausted|stack depth/.test(messageOf(error))) return tooComplex();
  const at = source.originalOffset(
    Buffer.byteLength([...source.text].slice(0, Number(details.cursorPosition)).join("")),
  );
  const quotes = `${nameQuote}${nameQuote === '"' ? "double quotes" : "backticks"}${nameQuote}`;
  const advice = `Text goes in 'single quotes', a reserved name in ${quotes}, a parameter is $1.`;
  return new QueryError(`The query has a fault: ${truncate(messageOf(error), 200)}. ${advice}`, at);
}

/** The one SELECT in a text, as PostgreSQL's own parser reads it. */
export async function parseText(text: string, dialect: SelectDialect): Promise<ParserNode> {
  if (text.length > MAX_TEXT_LENGTH)
    throw new QueryError(
      `The query is too large: it has at most ${MAX_TEXT_LENGTH} characters. Pass long lists in \`params\`.`,
    );
  // The parser would stop at a NUL.
  if (text.includes("\0")) throw new QueryError("A query cannot hold a NUL character.");
  const { parse } = await import("libpg-query");
  const source = new RespelledText(text, dialect.respell?.(text));
  const tree: Fields = text.trim()
    ? { ...(await parse(source.text).catch((error: unknown) => Promise.reject(syntaxFault(error, source, dialect)))) }
    : {};
  const statements = Array.isArray(tree.stmts) ? tree.stmts.filter(isRecord) : [];
  const [first] = statements;
  if (!first || statements.length > 1)
    throw new QueryError(`select takes one query, and this text has ${statements.length}.`);
  return new ParserNode("", first, source).child("stmt");
}
