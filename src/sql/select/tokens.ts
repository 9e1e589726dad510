// One parser reads the SQL of every engine: PostgreSQL's. An engine with another syntax respells the tokens that differ,
// and this file keeps track of where each stood, so that errors point into the script's own text.

import { quoteName } from "../../database/sql.js";
import { MAX_NAME_BYTES } from "./names.js";

export interface Token {
  readonly text: string;
  /** Its index in the query's text. */
  readonly index: number;
  /** In lower case, for a bare word or a sign. Empty for a text, a quoted name or a comment. */
  readonly key: string;
  /** What the parser gets in its place. */
  respelled?: string;
  /** What the parser gets before it. */
  prefix?: string;
  /** The name that it is, which the parser then neither folds nor cuts. */
  name?: string;
  /** What it means, where it is respelled as another operator that has the right precedence. */
  meaning?: string;
}

/**
 * `pattern` matches each token, and captures those that have no key in its first group. The last token is empty, so
 * that text can be added at the end.
 */
export function tokenize(text: string, pattern: RegExp): Token[] {
  const tokens = [...text.matchAll(pattern)].map(({ 0: whole, 1: quoted, index }) => ({
    text: whole,
    index,
    key: quoted === undefined ? whole.toLowerCase() : "",
  }));
  return [...tokens, { text: "", index: text.length, key: ";" }];
}

/** A query as the parser gets it. Offsets are in bytes. */
export class RespelledText {
  readonly text: string;
  private readonly starts: { respelled: number; original: number }[] = [];
  private readonly meanings = new Map<number, string>();
  private readonly longNames = new Map<string, string>();

  constructor(original: string, tokens: Token[] = []) {
    const parts: string[] = [];
    let [copied, originalBytes, bytes] = [0, 0, 0];
    const add = (from: string, to: string) => {
      this.starts.push({ respelled: bytes, original: originalBytes });
      parts.push(to);
      originalBytes += Buffer.byteLength(from);
      bytes += Buffer.byteLength(to);
    };
    for (const token of tokens) {
      const respelled = token.name === undefined ? token.respelled : this.quoted(token.name);
      if (respelled === undefined && !token.prefix && !token.meaning) continue;
      const unchanged = original.slice(copied, token.index);
      add(unchanged, unchanged);
      add("", ` ${token.prefix ?? ""} `);
      if (token.meaning) this.meanings.set(bytes, token.meaning);
      add(token.text, `${respelled ?? token.text} `);
      copied = token.index + token.text.length;
    }
    add("", original.slice(copied));
    this.text = parts.join("");
  }

  originalOffset(offset: number): number {
    const index = this.starts.findLastIndex(({ respelled }) => respelled <= offset);
    const [{ respelled = 0, original = 0 } = {}, next] = [this.starts[index], this.starts[index + 1]];
    return Math.min(original + offset - respelled, next?.original ?? Number.POSITIVE_INFINITY);
  }

  meaningAt(offset: number): string | undefined {
    return this.meanings.get(offset);
  }

  originalName(name: string): string {
    return this.longNames.get(name) ?? name;
  }

  private quoted(name: string): string {
    if (Buffer.byteLength(name) <= MAX_NAME_BYTES) return quoteName(name);
    const placeholder = `\u0001long name ${this.longNames.size}`;
    this.longNames.set(placeholder, name);
    return quoteName(placeholder);
  }
}

const JOIN_WORDS = ["natural", "left", "right", "full", "outer", "inner", "cross"];
const AFTER_FROM = [
  "where",
  "group",
  "having",
  "window",
  "order",
  "limit",
  "offset",
  "fetch",
  "union",
  "intersect",
  "except",
  ")",
  ";",
];

/** What is open at one depth of parentheses. */
interface Depth {
  clause?: "select" | "from" | "limit";
  limit?: Token;
  /** The last join has no ON or USING yet. */
  lacksCondition?: boolean;
  /** The tokens before which an ON was added. */
  completed: Token[];
}

/**
 * Respells what SQLite and MySQL share: a join with no `on`, `cross join … on`, and `limit offset, count`. With
 * `commaIsJoin`, a comma in FROM binds as tightly as a join does.
 */
export function respellClauses(tokens: Token[], commaIsJoin: boolean): void {
  const depths: Depth[] = [];
  let depth: Depth = { completed: [] };
  const endJoin = (before: Token) => {
    if (depth.lacksCondition) depth.completed.push(Object.assign(before, { prefix: "on true" }));
    depth.lacksCondition = false;
  };
  for (const [index, token] of tokens.entries()) {
    const [previous, { key }] = [tokens[index - 1]?.key, token];
    if (previous === "." || token.name !== undefined) continue;
    if (key === "(") {
      depths.push(depth);
      depth = { completed: [] };
    } else if (key === "select") depth = { clause: "select", completed: [] };
    else if (key === "from" && depth.clause === "select" && previous !== "distinct") depth.clause = "from";
    else if (key === "join") {
      let start = index;
      while (JOIN_WORDS.includes(tokens[start - 1]?.key ?? "")) start--;
      const words = tokens.slice(start, index);
      endJoin(words[0] ?? token);
      for (const word of words) if (word.key === "cross") word.respelled = "";
      depth.lacksCondition = !words.some((word) => word.key === "natural");
    } else if (key === "on" || key === "using") {
      // In `a join b join c on x on y`, the second ON is the first join's own.
      if (!depth.lacksCondition) delete depth.completed.pop()?.prefix;
      depth.lacksCondition = false;
    } else if (key === "," && depth.clause === "from") {
      endJoin(token);
      if (commaIsJoin) token.respelled = "join";
      depth.lacksCondition = commaIsJoin;
    } else if (key === "," && depth.limit) {
      [depth.limit.respelled, token.respelled] = ["offset", "limit"];
      depth.limit = undefined;
    } else if (AFTER_FROM.includes(key)) {
      endJoin(token);
      depth = key === ")" ? (depths.pop() ?? depth) : { completed: [], limit: key === "limit" ? token : undefined };
    }
  }
}

/** PostgreSQL reserves these words. In SQLite and MySQL they are ordinary names. */
export const UNRESERVED =
  `user analyse analyze column do grant placing variadic authorization concurrently freeze verbose
  tablesample collation session_user system_user current_user current_role current_schema current_catalog`.split(/\s+/);

/** The name that a bare word is, if PostgreSQL would cut it off or take it for one of these keywords. */
export function nameOfWord({ text, key }: Token, unreserved: ReadonlySet<string>): string | undefined {
  const isLong = /^[^\d$]/.test(key) && Buffer.byteLength(key) > MAX_NAME_BYTES;
  return isLong || unreserved.has(key) ? text.replace(/[A-Z]/g, (letter) => letter.toLowerCase()) : undefined;
}

/** PostgreSQL takes these as a column's alias only after `as`. */
export const isBareAlias = (previous: Token | undefined, { key }: Token, next: Token | undefined): boolean =>
  ["year", "month", "day", "hour", "minute", "second"].includes(key) &&
  [",", "from", ";", ")"].includes(next?.key ?? "") &&
  previous?.key !== "(" &&
  !previous?.text.startsWith("'");

const BEFORE_OPERAND = new Set(
  "( , select where and or not on when then else case by having distinct between is = == != <> < <= > >= + - * / % || ->".split(
    " ",
  ),
);

/** Whether an operand comes after this token, and not an infix operator. */
export const precedesOperand = (key: string): boolean => BEFORE_OPERAND.has(key);
