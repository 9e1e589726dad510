// Respells the grammar that MySQL has inside calls, as arguments that `select-calls.ts` turns back.

import type { SqlFunction } from "../../sql/select/dialect.js";
import type { Token } from "../../sql/select/tokens.js";
import { UNITS } from "./select-calls.js";
import { asText, indexAtDepth, isText, textIn } from "./tokens.js";

/** PostgreSQL has grammar of its own for these, which reads MySQL's. Any other name is quoted, so that it is no keyword. */
const SAME_GRAMMAR = ["extract", "trim", "position", "substring", "coalesce", "nullif", "greatest", "least"];
const TYPE_SUFFIXES = ["int", "integer", "precision"];

/** Quotes a type's name, since PostgreSQL would take `char` for `char(1)`. */
function respellType(tokens: Token[], start: number): void {
  const [type, suffix] = [tokens[start], tokens[start + 1]];
  if (type?.key) type.name = type.key;
  if (suffix && TYPE_SUFFIXES.includes(suffix.key)) suffix.respelled = "";
}

function respellInterval(tokens: Token[], index: number): void {
  // In `interval day(d) day` and `interval t.day day`, the first is no unit.
  const isUnitAt = (at: number) => at > index + 1 && tokens[at - 1]?.key !== "." && tokens[at + 1]?.key !== "(";
  const ends = ({ key }: Token, at: number) =>
    [",", "from", "as", ";"].includes(key) || (UNITS.includes(key) && isUnitAt(at));
  const [word, unit] = [tokens[index], tokens[indexAtDepth(tokens, index + 1, ends)]];
  if (word && unit && UNITS.includes(unit.key)) [word.respelled, unit.respelled] = ['"interval"(', `, '${unit.key}')`];
}

/** The separator becomes the first argument. */
function respellGroupConcat(tokens: Token[], start: number): void {
  const at = indexAtDepth(tokens, start, ({ key }) => key === "separator");
  const [word, literal] = [tokens[at], tokens[at + 1]];
  const isGiven = word?.key === "separator" && literal && isText(literal);
  const first = tokens[tokens[start]?.key === "distinct" ? start + 1 : start];
  if (first) first.prefix = `${asText(isGiven ? textIn(literal.text) : ",")},`;
  if (isGiven) word.respelled = literal.respelled = "";
}

function respellConvert(tokens: Token[], index: number): void {
  const at = indexAtDepth(tokens, index + 2, ({ key }) => key === "," || key === "using");
  const [word, between, next] = [tokens[index], tokens[at], tokens[at + 1]];
  if (!word || !between || !next) return;
  if (between.key === "using") {
    // Without its key, it is not taken for the `using` of a join.
    Object.assign(between, { respelled: ",", key: "" });
    next.respelled = asText(next.key);
  }
  if (between.key !== ",") return;
  Object.assign(word, { name: undefined, respelled: "cast" });
  between.respelled = "as";
  respellType(tokens, at + 1);
}

export function respellCall(tokens: Token[], index: number, functions: ReadonlyMap<string, SqlFunction>): void {
  const [token, start] = [tokens[index] as Token, index + 2];
  const { key } = token;
  if (key === "interval") respellInterval(tokens, index);
  if (key === "interval" || tokens[index + 1]?.key !== "(") return;
  if (functions.has(key) && !SAME_GRAMMAR.includes(key)) token.name = key;
  const first = tokens[start];
  if (key === "cast") respellType(tokens, indexAtDepth(tokens, start, (each) => each.key === "as") + 1);
  else if (key === "convert") respellConvert(tokens, index);
  else if (key === "group_concat") respellGroupConcat(tokens, start);
  else if ((key === "timestampdiff" || key === "timestampadd") && first) first.respelled = asText(first.key);
  else if (key === "substr" || key === "mid") Object.assign(token, { name: undefined, respelled: "substring" });
}
