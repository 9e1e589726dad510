// Respells SQLite's own syntax for PostgreSQL's parser.

import { QueryError } from "../../sql/select/query-error.js";
import type { Token } from "../../sql/select/tokens.js";
import {
  isBareAlias,
  nameOfWord,
  precedesOperand,
  respellClauses,
  tokenize,
  UNRESERVED,
} from "../../sql/select/tokens.js";

/** Comments, texts and quoted names, which are captured; then words, numbers and signs. */
const TOKEN =
  /(--[^\n]*|\/\*[\s\S]*?(?:\*\/|$)|[eE]'(?:[^'\\]|\\.|'')*'|[xX]?'(?:[^']|'')*'|\$(\w*)\$[\s\S]*?\$\2\$|"(?:[^"]|"")*"|`(?:[^`]|``)*`|\[[^\]]*\])|[\w$\u{80}-\u{10ffff}]+|->>?|\|\||[=!<>]=|<[<>]|>>|::|\S/gu;

const PLAIN_NAMES = new Set([...UNRESERVED, "binary"]);

/** PostgreSQL reads these as a type or as grammar, where SQLite has a function. */
const FUNCTIONS = ["char", "time", "like", "json_object", "json_array", "json"];
const AFTER_IS = ["null", "true", "false", "unknown", "distinct"];

function nameIn(token: Token): string | undefined {
  const { text, key } = token;
  const [quote = ""] = text;
  if (quote === "[") return text.slice(1, -1);
  if (!key && (quote === "`" || quote === '"')) return text.slice(1, -1).replaceAll(quote + quote, quote);
  return nameOfWord(token, PLAIN_NAMES);
}

/** Respells an operator as one that PostgreSQL ranks as SQLite does. */
function respellOperator(token: Token, before: (Token | undefined)[], after: (Token | undefined)[]): void {
  const { key } = token;
  const [previous, earlier] = before;
  const isNegated = previous?.key === "not";
  const left = isNegated ? earlier : previous;
  const isInfix = !!left && !precedesOperand(left.key) && ![".", "as", "from", "join"].includes(left.key);
  const hasOperand = !!after[0] && (!after[0].key || /^[($]/.test(after[0].key) || key === "glob");
  if (key === "==") token.respelled = "=";
  else if (["||", "->", "->>"].includes(key)) Object.assign(token, { respelled: "^", meaning: key });
  else if ((key === "glob" || key === "match") && isInfix && hasOperand) {
    token.respelled = "ilike";
    if (previous && isNegated) previous.meaning = `not ${key}`;
    else token.meaning = key;
  } else if (key === "is") {
    const not = after[0]?.key === "not" ? after[0] : undefined;
    if (AFTER_IS.includes(after[not ? 1 : 0]?.key ?? "")) return;
    if (not) not.respelled = "distinct from";
    else token.respelled = "is not distinct from";
  } else if (
    FUNCTIONS.includes(key) &&
    after[0]?.key === "(" &&
    (key === "like" ? !isInfix : !["as", "::"].includes(previous?.key ?? ""))
  )
    token.name = key;
}

/** How tightly each kind of comparison binds, in PostgreSQL's grammar and in SQLite's. */
const RANKS = new Map(
  (
    [
      ["is", 1, 1],
      ["= == != <>", 2, 1],
      ["< <= > >=", 2, 2],
      ["in like glob between", 3, 1],
    ] as const
  ).flatMap(([keys, parsed, own]) => keys.split(" ").map((key) => [key, { parsed, own }] as const)),
);
const ENDS_COMPARISON = new Set(
  ", and or when then else end select from where on join by having as limit union intersect except".split(" "),
);

/** After `is null` these continue its right side in SQLite, and start a new operation in PostgreSQL. */
const TIGHTER_THAN_IS = "< <= > >= + - * / % & | << >> || -> ->>".split(" ");

/** Refuses a chain such as `a = b in (1)`, which the two grammars group differently. */
function assertGroupedAlike(tokens: Token[], text: string): void {
  /** `open` is the comparison whose right side is being read, and `betweens` still lack their `and`. */
  let level: { open?: string; betweens: number } = { betweens: 0 };
  const outer: (typeof level)[] = [];
  for (const [index, { key, index: at, name }] of tokens.entries()) {
    const [previous = "", next = ""] = [tokens[index - 1]?.key, tokens[index + 1]?.key];
    if (previous === "." || name !== undefined || (next === "(" && key === "glob" && precedesOperand(previous)))
      continue;
    const [first, second] = [RANKS.get(level.open ?? ""), RANKS.get(key)];
    const endsIs = level.open === "is" && AFTER_IS.slice(0, 4).includes(key);
    const differs = first && second && second.parsed > first.parsed !== second.own > first.own;
    if (differs || (endsIs && TIGHTER_THAN_IS.includes(next)))
      throw new QueryError("Put parentheses around one of these two operations.", Buffer.byteLength(text.slice(0, at)));
    if (key === "between") level.betweens++;
    if (key === "(" || key === "case") {
      outer.push(level);
      level = { betweens: 0 };
    } else if (key === ")" || key === "end") level = outer.pop() ?? level;
    else if (key === "and" && level.betweens > 0) level.betweens--;
    else if (key === "in" || endsIs || (ENDS_COMPARISON.has(key) && previous !== "distinct")) level.open = undefined;
    else if (second) level.open = key;
  }
}

const isComment = (token: Token) => !token.key && /^(--|\/\*)/.test(token.text);

export const sqliteTokens = (text: string): Token[] => tokenize(text, TOKEN).filter((token) => !isComment(token));

export function respellSqlite(text: string): Token[] {
  const all = tokenize(text, TOKEN);
  // PostgreSQL's comments nest, and SQLite's do not.
  for (const comment of all.filter(isComment)) comment.respelled = "";
  const tokens = all.filter((token) => !isComment(token));
  for (const [index, token] of tokens.entries()) {
    const previous = tokens[index - 1];
    // These two are PostgreSQL's arrays, which get a refusal of their own.
    if (token.text.startsWith("[") && (previous?.key === "array" || token.text === "[]")) continue;
    token.name = isBareAlias(previous, token, tokens[index + 1]) ? token.key : nameIn(token);
    if (token.key === "cast") token.meaning = "cast";
    else if (/^x'/i.test(token.text)) token.respelled = `unhex(${token.text.slice(1)})`;
    else if (token.text.startsWith("'") && !token.key && previous?.key === "as")
      token.name = token.text.slice(1, -1).replaceAll("''", "'");
    else if (previous?.key !== ".")
      respellOperator(token, [previous, tokens[index - 2]], [tokens[index + 1], tokens[index + 2]]);
  }
  assertGroupedAlike(tokens, text);
  respellClauses(tokens, true);
  return all;
}
