// Finds the columns of a view that cannot raise an error, by reading the view's stored parse tree.

import type { Query } from "../../database/database.js";
import { sql } from "../../database/sql.js";
import { chunksOf } from "../../sql/item-values.js";
import { textArray } from "./values.js";

type Item = TreeNode | Item[] | string;

interface TreeNode {
  kind: string;
  fields: Map<string, Item>;
}

/** Parses the text of a `pg_node_tree`: `{KIND :field value …}`, with lists in parentheses. */
function parseTree(text: string): Item {
  const tokens = text.match(/[(){}]|(?:\\.|[^\s(){}\\])+/gs) ?? [];
  let next = 0;
  const isBefore = (end: string) => next < tokens.length && tokens[next] !== end;
  function read(): Item {
    const token = tokens[next++] ?? "";
    if (token === "(") {
      const items: Item[] = [];
      while (isBefore(")")) items.push(read());
      next++;
      return items;
    }
    if (token !== "{") return token;
    const node: TreeNode = { kind: tokens[next++] ?? "", fields: new Map() };
    while (isBefore("}")) {
      const name = read();
      // The bytes of a constant follow its length, and are skipped here.
      if (typeof name === "string" && name.startsWith(":")) node.fields.set(name.slice(1), read());
    }
    next++;
    return node;
  }
  return read();
}

const asNode = (item: Item | undefined) => (typeof item === "object" && !Array.isArray(item) ? item : undefined);
const childOf = (node: TreeNode | undefined, name: string) => asNode(node?.fields.get(name));
const textOf = (node: TreeNode | undefined, name: string) => String(node?.fields.get(name));

function listOf(node: TreeNode | undefined, name: string): (TreeNode | undefined)[] {
  const list = node?.fields.get(name);
  return Array.isArray(list) ? list.map(asNode) : [];
}

/** The nodes that cannot fail by themselves, with the fields that hold their operands. */
const OPERANDS: Record<string, string[]> = {
  CONST: [],
  CASETESTEXPR: [],
  SQLVALUEFUNCTION: [],
  // These are computed only on the view's own rows, and no planner moves a test of them further down.
  AGGREF: [],
  WINDOWFUNC: [],
  RELABELTYPE: ["arg"],
  COLLATEEXPR: ["arg"],
  NULLTEST: ["arg"],
  BOOLEANTEST: ["arg"],
  BOOLEXPR: ["args"],
  COALESCEEXPR: ["args"],
  CASEEXPR: ["arg", "args", "defresult"],
  CASEWHEN: ["expr", "result"],
  FUNCEXPR: ["args"],
  OPEXPR: ["args"],
};

const RANGE_KINDS = { relation: "0", subquery: "1", join: "2", cte: "6" };

/** The columns of other relations that a view's column reads, as `<oid> <number>`. Undefined if it could itself fail. */
export type ColumnInputs = string[] | undefined;

class TreeReader {
  constructor(private readonly safeFunctions: ReadonlySet<string>) {}

  /** `queries` are the query and those around it, innermost first. */
  output(queries: (TreeNode | undefined)[], number: number): ColumnInputs {
    const [query] = queries;
    if (!childOf(query, "setOperations"))
      return this.expression(childOf(listOf(query, "targetList")[number - 1], "expr"), queries);
    const branches = listOf(query, "rtable").flatMap((range) => childOf(range, "subquery") ?? []);
    return allInputs(branches.map((branch) => this.output([branch, ...queries], number)));
  }

  private expression(node: TreeNode | undefined, queries: (TreeNode | undefined)[]): ColumnInputs {
    if (node?.kind === "VAR") return this.column(node, queries.slice(Number(textOf(node, "varlevelsup"))));
    if (!node || !Object.hasOwn(OPERANDS, node.kind)) return undefined;
    const called = node.fields.get("funcid") ?? node.fields.get("opfuncid");
    if (called !== undefined && !this.safeFunctions.has(String(called))) return undefined;
    const operands = OPERANDS[node.kind]?.flatMap((name) => childOf(node, name) ?? listOf(node, name)) ?? [];
    return allInputs(operands.map((operand) => this.expression(operand, queries)));
  }

  private column(variable: TreeNode, queries: (TreeNode | undefined)[]): ColumnInputs {
    const range = listOf(queries[0], "rtable")[Number(textOf(variable, "varno")) - 1];
    const number = Number(textOf(variable, "varattno"));
    if (number < 1) return undefined;
    switch (textOf(range, "rtekind")) {
      case RANGE_KINDS.relation:
        return [`${textOf(range, "relid")} ${number}`];
      case RANGE_KINDS.subquery:
        return this.output([childOf(range, "subquery"), ...queries], number);
      case RANGE_KINDS.join:
        return this.expression(listOf(range, "joinaliasvars")[number - 1], queries);
      case RANGE_KINDS.cte: {
        if (textOf(range, "self_reference") === "true") return [];
        const owners = queries.slice(Number(textOf(range, "ctelevelsup")));
        const cte = listOf(owners[0], "cteList").find((each) => textOf(each, "ctename") === textOf(range, "ctename"));
        return this.output([childOf(cte, "ctequery"), ...owners], number);
      }
      default:
        // Since version 18 the grouping expressions are a range of their own.
        return this.expression(listOf(range, "groupexprs")[number - 1], queries);
    }
  }
}

const allInputs = (parts: ColumnInputs[]): ColumnInputs =>
  parts.includes(undefined) ? undefined : [...new Set(parts.flatMap((part) => part ?? []))];

/** Functions that PostgreSQL does not mark LEAKPROOF, but that give a result for every value. By their C names. */
const TOTAL_FUNCTIONS = `lower upper btrim1 ltrim1 rtrim1 textlen textcat int48 int4_numeric int8_numeric
  jsonb_object_field jsonb_object_field_text`.split(/\s+/);

const VIEWS_PER_QUERY = 25;
const MAX_TREE_BYTES = 1_000_000;

/** The inputs of each column of these views. A view whose tree is too large has none, so all its columns could fail. */
export async function readViewColumns(query: Query, views: string[]): Promise<Map<string, ColumnInputs[]>> {
  const columns = new Map<string, ColumnInputs[]>();
  if (views.length === 0) return columns;
  const safe = await query(sql`SELECT oid::text FROM pg_proc WHERE proleakproof
    OR (pronamespace = 'pg_catalog'::regnamespace AND prosrc = ANY(${textArray(TOTAL_FUNCTIONS)}::text[]))`);
  const reader = new TreeReader(new Set(safe.flat().map(String)));
  for (const chunk of chunksOf(views, VIEWS_PER_QUERY)) {
    const trees = await query(sql`SELECT ev_class::text, ev_action::text FROM pg_rewrite
      WHERE ev_type = '1' AND ev_class = ANY(${textArray(chunk)}::oid[]) AND octet_length(ev_action::text) < ${MAX_TREE_BYTES}`);
    for (const [view, text] of trees) {
      const root = asNode([parseTree(String(text))].flat()[0]);
      columns.set(
        String(view),
        listOf(root, "targetList").map((_, index) => reader.output([root], index + 1)),
      );
    }
  }
  return columns;
}
