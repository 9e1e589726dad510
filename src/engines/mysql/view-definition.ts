// Finds what a view reads, and which of its columns it only passes on, from the text that the server prints for it.

import type { Token } from "../../sql/select/tokens.js";
import { definitionTokens, isQuotedName, listAt, unquoted } from "./tokens.js";

/** Functions of one value that cannot fail. */
const LEAKPROOF = ["lower", "upper", "lcase", "ucase"];
const AFTER_SELECT_LIST = ["from", "union", "except", "intersect"];

export interface ViewDefinition {
  /** The schema and name of each table and view that it reads. Absent if it calls a stored function. */
  reads?: [schema: string, name: string][];
  /** The items of all its select lists. `passesOn` are the columns that one is, and is absent for a formula. */
  outputs: { name: string; position: number; isNested: boolean; passesOn?: string[] }[];
}

/** The names in `a`.`b`.`c` from `start` on. */
function pathAt(tokens: Token[], start: number): string[] {
  const token = tokens[start];
  if (!token || !isQuotedName(token)) return [];
  return [unquoted(token.text), ...(tokens[start + 1]?.key === "." ? pathAt(tokens, start + 2) : [])];
}

function passedOnBy(tokens: Token[]): string[] | undefined {
  const [first, second] = tokens;
  if (tokens.length === 1 && !isQuotedName(first)) return /^['\d]|^null$/i.test(first?.text ?? "") ? [] : undefined;
  if (LEAKPROOF.includes(first?.key ?? "") && second?.key === "(" && tokens.at(-1)?.key === ")")
    return passedOnBy(tokens.slice(2, -1));
  const path = pathAt(tokens, 0);
  return path.length * 2 - 1 === tokens.length ? path.slice(-1) : undefined;
}

export function readViewDefinition(text: string): ViewDefinition {
  const tokens = definitionTokens(text);
  const definition: Required<ViewDefinition> = { reads: [], outputs: [] };
  let [callsStoredFunction, depth] = [false, 0];
  for (const [index, token] of tokens.entries()) {
    depth += token.key === "(" ? 1 : token.key === ")" ? -1 : 0;
    // A CTE with a list of names looks like a call too, so nothing is known of such a view.
    callsStoredFunction ||= isQuotedName(token) && tokens[index + 1]?.key === "(";
    if (["from", "join", "straight_join"].includes(token.key)) {
      const [schema, name] = pathAt(
        tokens,
        tokens.findIndex(({ key }, at) => at > index && key !== "("),
      );
      if (schema !== undefined && name !== undefined) definition.reads.push([schema, name]);
    }
    if (token.key !== "select") continue;
    const start = tokens[index + 1]?.key === "distinct" ? index + 2 : index + 1;
    for (const [position, item] of listAt(tokens, start, AFTER_SELECT_LIST).entries()) {
      const [name] = item.at(-2)?.key === "as" ? pathAt(item, item.length - 1) : [];
      definition.outputs.push({
        name: name ?? "",
        position,
        isNested: depth > 0,
        passesOn: passedOnBy(name === undefined ? item : item.slice(0, -2)),
      });
    }
  }
  return callsStoredFunction ? { outputs: [] } : definition;
}

/**
 * Whether the column at a position could fail, given which columns of what the view reads could. Columns are matched by
 * name and position across all select lists, so it may take a harmless one for a formula, and never the reverse.
 */
export function columnMayFail(
  { outputs }: ViewDefinition,
  position: number,
  mayFail: (name: string) => boolean,
): boolean {
  const positions = new Set([position]);
  for (const each of positions) {
    const found = outputs.filter((output) => output.position === each);
    if (found.length === 0 || found.some(({ passesOn }) => !passesOn || passesOn.some(mayFail))) return true;
    const names = found.flatMap(({ passesOn = [] }) => passesOn.map((name) => name.toLowerCase()));
    for (const output of outputs)
      if (output.isNested && names.includes(output.name.toLowerCase())) positions.add(output.position);
  }
  return false;
}
