// Tells transaction control from other statements by their first words, for engines whose drivers run one at a time.

import type { OwnQuery, TransactionControl } from "../catalog/own-sql.js";
import type { Token } from "./select/tokens.js";

/** `$1` and its like become `?`, with the values in their order. */
function withPositionalValues(query: OwnQuery, tokens: Token[]): OwnQuery {
  const numbered = tokens.filter(({ key }) => /^\$\d+$/.test(key));
  if (numbered.length === 0) return query;
  const values = numbered.map(({ key }) => query.values[Number(key.slice(1)) - 1]);
  const ends = numbered.map(({ index, text }) => index + text.length);
  const parts = [0, ...ends].map((start, index) => query.text.slice(start, numbered[index]?.index));
  return { ...query, text: parts.join("?"), values };
}

function controlOf(tokens: Token[]): TransactionControl | undefined {
  const words = tokens.map(({ key }) => key);
  const name = (tokens.at(-1)?.text ?? "").replace(/^["'`[]|["'`\]]$/g, "").toLowerCase();
  const [first, second] = words;
  if (first === "begin" || (first === "start" && second === "transaction")) return { is: "begin" };
  if (first === "commit" || first === "end") return { is: "commit" };
  if (first === "rollback") return words.includes("to") ? { is: "rollback to", name } : { is: "rollback" };
  if (first === "savepoint" || first === "release") return { is: first, name };
  return first === "set" && second === "transaction" ? { is: "ignore" } : undefined;
}

/** `allowed` are the first words of the statements that cannot end a transaction. Any other statement is refused. */
export function classifyStatement(
  query: OwnQuery,
  all: Token[],
  allowed: readonly string[],
): OwnQuery | TransactionControl {
  const tokens = all.slice(0, all.findLastIndex(({ key }) => key !== ";") + 1);
  const control = controlOf(tokens);
  if (control && !tokens.some(({ key }) => key === ";")) return control;
  if (allowed.includes(tokens[0]?.key ?? "")) return withPositionalValues(query, tokens);
  throw new Error(
    `client.query takes one statement, which controls a transaction or starts with: ${allowed.join(", ")}.`,
  );
}
