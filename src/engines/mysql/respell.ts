// Respells MySQL's own syntax for PostgreSQL's parser, and refuses what that would misread.

import type { SqlFunction } from "../../sql/select/dialect.js";
import { QueryError } from "../../sql/select/query-error.js";
import {
  isBareAlias,
  nameOfWord,
  precedesOperand,
  respellClauses,
  type Token,
  UNRESERVED,
} from "../../sql/select/tokens.js";
import { respellCall } from "./respell-calls.js";
import { unsupported } from "./select-types.js";
import { allTokens, asText, indexAtDepth, isComment, isText, textIn, unquoted } from "./tokens.js";

const PLAIN_NAMES = new Set([
  ...UNRESERVED.filter((word) => word !== "current_user"),
  ..."deferrable initially notnull isnull overlaps returning".split(" "),
]);
/** Each is respelled as an operator that PostgreSQL ranks as MySQL does. The arrows also get parentheses. */
const INFIX: Record<string, string> = {
  "<=>": "=",
  div: "/",
  mod: "%",
  "->": "^",
  "->>": "^",
  regexp: "ilike",
  rlike: "ilike",
};
const MORE_BEFORE_OPERAND = "<=> && ! ~ & | ^ << >> div mod like regexp rlike interval binary separator from".split(
  " ",
);
const COMPARING = /^([<>=!]+|like|regexp|rlike|is|in|not|between)$/;

const MISSING: [words: RegExp, what: string, instead: string][] = [
  [/^nulls (first|last) /, "The database lacks `nulls first` and `nulls last`", "order by x is null, x"],
  [/^filter \( where/, "The database lacks `filter`", "sum(case when … then x end), or count(case when … then 1 end)"],
  [/^full (outer )?join /, "The database lacks full joins", "a left join, `union`, and a right join"],
  [/^is (not distinct|distinct from)/, "The database lacks `is distinct from`", "a <=> b, or not (a <=> b)"],
  [/^xor /, "select does not take `xor`", "(a) <> (b)"],
  [/^against \(/, "select does not take `match … against`, whose ranks depend on rows that you may not read", "`like`"],
  [/^json_table \(/, "select does not take `json_table`", "json_extract, or give the list in `tables`"],
  [/^sounds like /, "select does not take `sounds like`", "soundex(a) = soundex(b)"],
  [/^member of /, "select does not take `member of`", "json_contains(j, …)"],
  [/^(\/\*m?!|@|:=|\?) /, "select takes no variable, no `?` and no comment that is code", "$1 for a parameter"],
];

const expectsOperand = (token: Token | undefined) =>
  !token || precedesOperand(token.key) || MORE_BEFORE_OPERAND.includes(token.key);

/** The words after which a text is a value, although no operand of any other kind could follow them all. */
const BEFORE_TEXT = /^(date|time|timestamp|escape|both|leading|trailing|in|for|all|collate|using|ilike|_\w+)$/;

function endsValue(token: Token | undefined, earlier: Token | undefined): boolean {
  if (token?.key === ")" || token?.name !== undefined || [".", "->", "->>"].includes(earlier?.key ?? "")) return true;
  return (
    /^[\w$\u{80}-\u{10ffff}]/u.test(token?.key ?? "") && !expectsOperand(token) && !BEFORE_TEXT.test(token?.key ?? "")
  );
}

/** Respells a text, a quoted name, or digits in another base, which become a sign with a `meaning` before a text. */
function respellLiteral(token: Token, previous: Token | undefined, earlier: Token | undefined): void {
  const { text, key } = token;
  const [, base, digits] = /^(?:0|(?=.'))([xb])'?(\w*)'?$/i.exec(text) ?? [];
  if (text.startsWith("`") && !key) token.name = unquoted(text);
  else if (isText(token)) {
    const value = textIn(text.replace(/^n/i, ""));
    if (value.includes("\0")) throw new QueryError("Text in a query cannot hold a NUL character.");
    // A text straight after a value is its alias.
    const isAlias = previous?.key === "as" || endsValue(previous, earlier);
    if (isAlias) token.name = value;
    else token.respelled = asText(value);
    if (previous?.key.match(/^_utf8(mb[34])?$/)) previous.respelled = "";
  } else if (base && digits !== undefined) {
    Object.assign(token, { respelled: `+ '${digits}'`, meaning: `${key ? "0" : ""}${base.toLowerCase()}` });
  } else if (!/^(\$\d+|\d+\.?\d*(e[+-]?\d+)?)$/.test(key) && /^[\d$]/.test(key)) token.name = key;
  else if (key === "only" && !/^rows?$/.test(previous?.key ?? "")) token.name = key;
  else token.name = nameOfWord(token, PLAIN_NAMES);
}

/** `column -> 'path'` is one operand to MySQL, also after a sign and before `collate`. */
function encloseJsonPath(tokens: Token[], arrow: number): void {
  let start = arrow - 1;
  while (tokens[start - 1]?.key === ".") start -= 2;
  const [column, path] = [tokens[start], tokens[arrow + 1]];
  if (!column || column.key === ")" || isText(column) || !path || !isText(path)) return;
  column.prefix = `${column.prefix ?? ""}(`;
  path.respelled = `${asText(textIn(path.text))})`;
}

function respellOperator(tokens: Token[], index: number): void {
  const [token, previous, earlier] = [tokens[index] as Token, tokens[index - 1], tokens[index - 2]];
  const { key } = token;
  const isNegated = previous?.key === "not" && INFIX[key] === "ilike";
  const isPrefix = expectsOperand(isNegated ? earlier : previous);
  if (Object.hasOwn(INFIX, key) && !isPrefix) {
    token.respelled = INFIX[key];
    if (key.startsWith("->")) encloseJsonPath(tokens, index);
    const meaning = { rlike: "regexp", mod: "%" }[key] ?? key;
    if (previous && isNegated) previous.meaning = `not ${meaning}`;
    else token.meaning = meaning;
  } else if (["!", "~", "binary"].includes(key) && isPrefix) Object.assign(token, { respelled: "+", meaning: key });
  else if (key === "||" || key === "&&") token.respelled = key === "||" ? "or" : "and";
  // Spaces keep PostgreSQL from reading `5--1` as a comment, or two signs as one.
  else if (/^[-+*/%<>=!&|^~]+$/.test(key)) token.respelled = key;
}

/** Drops or moves the words of a clause that PostgreSQL spells otherwise. */
function respellKeyword(tokens: Token[], index: number): void {
  const [token, previous, next] = [tokens[index] as Token, tokens[index - 1], tokens[index + 1]];
  const drop = (end: number) => {
    for (const each of tokens.slice(index, end + 1)) Object.assign(each, { respelled: "", name: undefined, key: "" });
  };
  if (token.key === "from" && next?.key === "dual") drop(index + 1);
  else if (/^(use|force|ignore)$/.test(token.key) && /^(index|key)$/.test(next?.key ?? ""))
    drop(indexAtDepth(tokens, indexAtDepth(tokens, index, ({ key }) => key === "(") + 1));
  else if (/^(straight_join|sql_(no_cache|(small|big|buffer)_result))$/.test(token.key)) {
    if (["select", "distinct"].includes(previous?.key ?? "") || token.key !== "straight_join") drop(index);
    else Object.assign(token, { respelled: "join", key: "join" });
  } else if (token.key === "group" && next?.key === "by") {
    const end = indexAtDepth(tokens, index, ({ key }) => ["with", "select", ";"].includes(key));
    const [word, rollup] = [tokens[end], tokens[end + 1]];
    if (word?.key === "with" && rollup?.key === "rollup")
      [next.respelled, word.respelled, rollup.respelled] = ["by rollup (", ")", ""];
  }
}

function refuseMisread(tokens: Token[], text: string): void {
  /** The operator on bits in the operand that is being read, at each depth of parentheses. */
  const open: (string | undefined)[] = [undefined];
  for (const [index, token] of tokens.entries()) {
    const { key } = token;
    const at = () => Buffer.byteLength(text.slice(0, token.index));
    const words = tokens.slice(index, index + 3).map((each) => each.key);
    const [, what, instead] =
      (tokens[index - 1]?.key !== "." && MISSING.find(([pattern]) => pattern.test(words.join(" ")))) || [];
    if (what && instead) throw unsupported(what, instead, at());
    const isLoneText = (step: number) =>
      isText(tokens[index + step]) && !COMPARING.test(tokens[index + 2 * step]?.key ?? "");
    if (key === "||" && (isLoneText(1) || isLoneText(-1)))
      throw unsupported("`||` means `or` here", "concat(a, b) to join texts", at());
    if (key === "(") open.push(undefined);
    else if (key === ")") open.pop();
    else if (["&", "|", "<<", ">>"].includes(key)) {
      // PostgreSQL ranks these alike, and MySQL does not.
      if ((open.pop() ?? key) !== key)
        throw new QueryError("Put parentheses around one of these two operations.", at());
      open.push(key);
    } else if (/^(,|and|or|when|then|else|from|where|[<>=!]+)$/.test(key)) open.splice(-1, 1, undefined);
  }
}

export function respellMysql(text: string, functions: ReadonlyMap<string, SqlFunction>): Token[] {
  const all = allTokens(text);
  for (const comment of all.filter(isComment)) comment.respelled = "";
  const tokens = all.filter((token) => !isComment(token));
  refuseMisread(tokens, text);
  for (const [index, token] of tokens.entries()) {
    const [previous, next] = [tokens[index - 1], tokens[index + 1]];
    // An earlier token's grammar has already claimed it.
    if (token.respelled !== undefined || token.name !== undefined) continue;
    respellLiteral(token, previous, tokens[index - 2]);
    if (isBareAlias(previous, token, next)) token.name = token.key;
    if (previous?.key === ".") continue;
    respellOperator(tokens, index);
    respellKeyword(tokens, index);
    if (token.respelled === undefined) respellCall(tokens, index, functions);
  }
  respellClauses(tokens, false);
  return all;
}
