// Finds the columns of a view that only pass a stored value through, and so cannot fail. It reads the view's stored
// parse tree.

import { raw } from "../../database/sql.js";

/** One item of a select list, at any depth of a view. Those of a union come after those of its branches. */
interface Output {
  number: number;
  name: string;
  /** What it is, or null for a computed expression. */
  is: "constant" | "column" | null;
  /** The relation and column that it passes through unchanged, if any. */
  from: string | null;
  column: number;
  isFromView: boolean;
}

export interface ViewTree {
  outputs: Output[] | null;
  /** It is a union, an intersection or a difference. */
  isCompound: boolean;
  /** It has GROUP BY. Newer servers store the grouping expressions outside the select list. */
  isGrouped: boolean;
}

const OUTPUT = String.raw`(?:(\\]\\}|:constvalue <>\\})|(:varattnosyn -?\\d+ :location -?\\d+\\}))? :resno (\\d+) :resname ((?:\\\\.|[^ \\\\])+) :ressortgroupref \\d+ :resorigtbl (\\d+) :resorigcol (-?\\d+)`;

/** The `ViewTree` of the relation `c`. */
export const VIEW_TREE = raw(String.raw`(SELECT json_build_object(
    'isCompound', reverse(split_part(reverse(ev_action::text), reverse(' :setOperations '), 1)) LIKE '{%',
    'isGrouped', strpos(ev_action::text, ' :groupClause (') > 0,
    'outputs', (SELECT json_agg(json_build_object('number', m[3]::int, 'name', regexp_replace(m[4], E'\\\\(.)', E'\\1', 'g'),
        'is', CASE WHEN m[1] IS NOT NULL THEN 'constant' WHEN m[2] IS NOT NULL THEN 'column' END,
        'from', o.oid, 'column', m[6]::int, 'isFromView', o.relkind = 'v') ORDER BY place)
      FROM regexp_matches(ev_action::text, E'${OUTPUT}', 'g') WITH ORDINALITY AS found(m, place) LEFT JOIN pg_class o ON o.oid = m[5]::oid))
  FROM pg_rewrite WHERE c.relkind = 'v' AND ev_class = c.oid AND ev_type = '1')`);

export interface ViewFacts {
  treeOf(view: string): ViewTree | null | undefined;
  nameOf(view: string, number: number): string | undefined;
  readsOf(view: string): string[];
}

/** Whether the view, and every view that it reads, selects only columns and constants. */
function hasNoFormula(facts: ViewFacts, view: string, within: string[]): boolean {
  const isBare = (other: string) => !facts.treeOf(other) || hasNoFormula(facts, other, [...within, view]);
  const tree = facts.treeOf(view);
  return (
    !within.includes(view) &&
    !!tree?.outputs?.every(({ is }) => is) &&
    !tree.isGrouped &&
    facts.readsOf(view).every(isBare)
  );
}

/**
 * Whether a column passes a stored value through. Subqueries have outputs too, so every candidate must. If in doubt,
 * false.
 */
export function isPassedThrough(facts: ViewFacts, view: string, number: number, within: string[] = []): boolean {
  if (hasNoFormula(facts, view, within)) return true;
  const tree = within.includes(view) ? undefined : facts.treeOf(view);
  const name = facts.nameOf(view, number);
  const placed = tree?.outputs?.filter((output) => output.number === number) ?? [];
  // A renamed column keeps its old name in the tree. Subqueries use position 1, so at later positions the last one is
  // the view's.
  const named = placed.filter((output) => !name || output.name === name || (number > 1 && output === placed.at(-1)));
  // A union's own output has no origin, and its branches may give the column any name.
  const candidates = tree?.isCompound ? placed.slice(0, -1) : named;
  const isPlain = ({ is, from, column, isFromView }: Output) =>
    is === "constant" || (from !== null && (!isFromView || isPassedThrough(facts, from, column, [...within, view])));
  return candidates.length > 0 && candidates.every(isPlain);
}
