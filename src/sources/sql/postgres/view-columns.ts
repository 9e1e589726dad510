// Which columns of a view only pass a value on, and so cannot fail. The view's stored parse tree tells.

import { raw } from "../../../database/sql.js";

/** One item of a select list, at any depth of a view. Those of a union come after those of its branches. */
interface Output {
  number: number;
  name: string;
  isConstant: boolean;
  /** The relation and column that it shows unchanged, if it does. */
  from: string | null;
  column: number;
  isFromView: boolean;
}

export interface ViewTree {
  outputs: Output[] | null;
  /** It is a union, an intersection or a difference. */
  isCompound: boolean;
}

const OUTPUT = String.raw`(\\]\\}|:constvalue <>\\})? :resno (\\d+) :resname ((?:\\\\.|[^ \\\\])+) :ressortgroupref \\d+ :resorigtbl (\\d+) :resorigcol (-?\\d+)`;

/** The `ViewTree` of the relation `c`. */
export const VIEW_TREE = raw(String.raw`(SELECT json_build_object(
    'isCompound', reverse(split_part(reverse(ev_action::text), reverse(' :setOperations '), 1)) LIKE '{%',
    'outputs', (SELECT json_agg(json_build_object('number', m[2]::int, 'name', regexp_replace(m[3], E'\\\\(.)', E'\\1', 'g'),
        'isConstant', m[1] IS NOT NULL, 'from', o.oid, 'column', m[5]::int, 'isFromView', o.relkind = 'v') ORDER BY place)
      FROM regexp_matches(ev_action::text, E'${OUTPUT}', 'g') WITH ORDINALITY AS found(m, place) LEFT JOIN pg_class o ON o.oid = m[4]::oid))
  FROM pg_rewrite WHERE c.relkind = 'v' AND ev_class = c.oid AND ev_type = '1')`);

export interface ViewFacts {
  treeOf(view: string): ViewTree | null | undefined;
  nameOf(view: string, number: number): string | undefined;
}

/** Subqueries have outputs too, so all that could be this column must agree. In doubt the answer is no. */
export function isPassedOn(facts: ViewFacts, view: string, number: number, within: string[] = []): boolean {
  const tree = within.includes(view) ? undefined : facts.treeOf(view);
  const name = facts.nameOf(view, number);
  const placed = tree?.outputs?.filter((output) => output.number === number) ?? [];
  // A union's own output names no origin, and its branches may call the column anything.
  const candidates = tree?.isCompound ? placed.slice(0, -1) : placed.filter((output) => !name || output.name === name);
  const isPlain = ({ isConstant, from, column, isFromView }: Output) =>
    isConstant || (from !== null && (!isFromView || isPassedOn(facts, from, column, [...within, view])));
  return candidates.length > 0 && candidates.every(isPlain);
}
