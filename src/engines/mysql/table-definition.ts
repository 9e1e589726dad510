// Reads what SHOW CREATE TABLE prints. Under grants on single tables, MariaDB's catalog leaves out the actions of foreign
// keys and the checks that mark JSON.

import type { KeyAction } from "../../sql/schema/tables.js";
import type { Token } from "../../sql/select/tokens.js";
import { definitionTokens, indexAtDepth, isQuotedName, listAt, unquoted } from "./tokens.js";

export interface PrintedForeignKey {
  name: string;
  columns: string[];
  /** Absent if it is that of the table itself. */
  schema?: string;
  table: string;
  references: string[];
  onDelete: KeyAction;
  onUpdate: KeyAction;
}

export interface TableDefinition {
  foreignKeys: PrintedForeignKey[];
  /** The columns that each check names, by the name under which a violation reports it. */
  checks: Map<string, string[]>;
  /** The text columns that a check confines to JSON, which is what MariaDB's type of that name is. */
  jsonColumns: Set<string>;
  /** Each column's default as SQL. */
  defaults: Map<string, string>;
}

const namesIn = (tokens: Token[]) => tokens.filter(isQuotedName).map(({ text }) => unquoted(text));
const indexOf = (tokens: Token[], word: string, start = 0) => indexAtDepth(tokens, start, ({ key }) => key === word);
const insideAt = (tokens: Token[], open: number) => tokens.slice(open + 1, indexAtDepth(tokens, open + 1));

function foreignKeyOf(tokens: Token[]): PrintedForeignKey {
  const references = indexOf(tokens, "references");
  const open = indexOf(tokens, "(", references);
  const target = namesIn(tokens.slice(references, open));
  const words = tokens.map(({ key }) => key).join(" ");
  const actionOn = (event: string) =>
    words.includes(`on ${event} cascade`) ? "cascade" : words.includes(`on ${event} set null`) ? "clear" : "refuse";
  return {
    name: namesIn(tokens)[0] ?? "",
    columns: namesIn(insideAt(tokens, indexOf(tokens, "("))),
    schema: target.at(-2),
    table: target.at(-1) ?? "",
    references: namesIn(insideAt(tokens, open)),
    onDelete: actionOn("delete"),
    onUpdate: actionOn("update"),
  };
}

/** A default is a literal with any sign or prefix, a call, or an expression in parentheses. */
function defaultOf(tokens: Token[], text: string): string | undefined {
  const start = indexOf(tokens, "default") + 1;
  const endOf = (token: Token | undefined) => (token ? token.index + token.text.length : 0);
  let end = start;
  do end = tokens[end]?.key === "(" ? indexAtDepth(tokens, end + 1) + 1 : end + 1;
  while (tokens[end] && tokens[end]?.index === endOf(tokens[end - 1]));
  const first = tokens[start];
  return !first || first.key === "null" ? undefined : text.slice(first.index, endOf(tokens[end - 1]));
}

export function readTableDefinition(text: string): TableDefinition {
  const all = definitionTokens(text);
  const definition: TableDefinition = {
    foreignKeys: [],
    checks: new Map(),
    jsonColumns: new Set(),
    defaults: new Map(),
  };
  const [table] = namesIn(all);
  for (const tokens of listAt(all, indexOf(all, "(") + 1)) {
    const [name = ""] = namesIn(tokens);
    const isColumn = isQuotedName(tokens[0]);
    if (!isColumn && tokens[indexOf(tokens, "foreign")]) definition.foreignKeys.push(foreignKeyOf(tokens));
    const check = insideAt(tokens, indexOf(tokens, "check") + 1);
    if (check.length) definition.checks.set(isColumn ? `${table}.${name}` : name, namesIn(check));
    if (check.length === 4 && check[0]?.key === "json_valid") definition.jsonColumns.add(namesIn(check)[0] ?? "");
    const fallback = isColumn && defaultOf(tokens, text);
    if (fallback) definition.defaults.set(name, fallback);
  }
  return definition;
}
