// Splits MySQL's SQL into tokens: a script's query, an action's statement, or a definition that the server prints.

import { type Token, tokenize } from "../../sql/select/tokens.js";

/**
 * Comments, texts and quoted names, which are captured; then numbers, words and signs. A comment that starts with `/*!`
 * is code to the server, so it is no comment here.
 */
const TOKEN =
  /((?:#|--(?=\s|$))[^\n]*|\/\*(?!M?!)[\s\S]*?(?:\*\/|$)|(?:[xXbBnN](?='))?'(?:[^'\\]|\\[\s\S]|'')*'|"(?:[^"\\]|\\[\s\S]|"")*"|`(?:[^`]|``)*`)|(?:\d+\.?\d*|(?<![\w`$\u{80}-\u{10ffff}])\.\d+)(?:[eE][+-]?\d+)?(?![\w$\u{80}-\u{10ffff}])|[\w$\u{80}-\u{10ffff}]+|\/\*M?!|<=>|->>?|\|\||&&|[!<>:]=|<[<>]|>>|::|\S/gu;

/** In a printed definition, double quotes hold a name, in which a backslash is no escape. */
const DEFINITION_TOKEN = /('(?:[^'\\]|\\[\s\S]|'')*'|"(?:[^"]|"")*"|`(?:[^`]|``)*`)|[\w$.]+|\S/gu;

const ESCAPES: Record<string, string> = {
  0: "\0",
  b: "\b",
  n: "\n",
  r: "\r",
  t: "\t",
  Z: "\x1a",
  "%": "\\%",
  _: "\\_",
};

export const isComment = ({ key, text }: Token): boolean => !key && /^(#|--|\/\*)/.test(text);

export const allTokens = (text: string): Token[] => tokenize(text, TOKEN);
export const definitionTokens = (text: string): Token[] => tokenize(text, DEFINITION_TOKEN).slice(0, -1);

/** The name between a token's quotes. */
export const unquoted = (text: string): string =>
  text.slice(1, -1).replaceAll(text.charAt(0).repeat(2), text.charAt(0));

export const isQuotedName = (token: Token | undefined): boolean => !!token && /^["`]./s.test(token.text);

/** The text that a literal in single or double quotes stands for. */
export const textIn = (literal: string): string =>
  literal
    .slice(1, -1)
    .replace(literal.startsWith("'") ? /\\(.)|''/gs : /\\(.)|""/gs, (pair, escaped?: string) =>
      escaped === undefined ? pair.charAt(0) : (ESCAPES[escaped] ?? escaped),
    );

/** The index of the first token from `start` on that passes the test outside any parentheses, or of the `)` that ends them. */
export function indexAtDepth(
  tokens: Token[],
  start: number,
  test: (token: Token, index: number) => boolean = () => false,
): number {
  let depth = 0;
  for (let index = start; index < tokens.length; index++) {
    const token = tokens[index] as Token;
    if (depth === 0 && (token.key === ")" || test(token, index))) return index;
    depth += token.key === "(" ? 1 : token.key === ")" ? -1 : 0;
  }
  return tokens.length;
}

/** The items between commas from `start` on, up to a closing parenthesis or one of the words in `ends`. */
export function listAt(tokens: Token[], start: number, ends: string[] = []): Token[][] {
  const items: Token[][] = [];
  for (let from = start; from === start || tokens[from - 1]?.key === ","; ) {
    const end = indexAtDepth(tokens, from, ({ key }) => key === "," || ends.includes(key));
    items.push(tokens.slice(from, end));
    from = end + 1;
  }
  return items;
}

export const isText = (token: Token | undefined): boolean => !!token && !token.key && /^[nN]?['"]/.test(token.text);

/** A text as PostgreSQL's parser reads it. */
export const asText = (text: string): string => `'${text.replaceAll("'", "''")}'`;
