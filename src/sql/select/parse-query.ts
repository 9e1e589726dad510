// Converts the parser's SELECT nodes into our own syntax tree. Any other node is refused.

import type { SelectDialect } from "./dialect.js";
import { ExpressionReader, typeName } from "./parse-expression.js";
import { type ParserNode, parseText } from "./parser.js";
import { QueryError } from "./query-error.js";
import type { Alias, From, Grouping, Query, Select } from "./syntax.js";

const SHARED_CLAUSES = ["withClause", "sortClause", "limitCount", "limitOffset", "limitOption", "op"];
const SELECT_CLAUSES = [
  "distinctClause",
  "targetList",
  "fromClause",
  "whereClause",
  "groupClause",
  "havingClause",
  "windowClause",
];
const SETS = {
  GROUPING_SET_EMPTY: "",
  GROUPING_SET_ROLLUP: "ROLLUP",
  GROUPING_SET_CUBE: "CUBE",
  GROUPING_SET_SETS: "GROUPING SETS",
};

const expressions: ExpressionReader = new ExpressionReader(readStatement);

function aliasOf(node: ParserNode): Alias | undefined {
  if (!node.has("alias")) return undefined;
  const alias = node.part("alias").only("aliasname", "colnames");
  return { name: alias.text("aliasname"), columns: alias.names("colnames") };
}

function readFrom(node: ParserNode): From {
  const [at, alias] = [node.at, aliasOf(node)];
  switch (node.kind) {
    case "RangeVar": {
      node.only("catalogname", "schemaname", "relname", "inh", "relpersistence", "alias");
      if (!node.has("inh")) throw new QueryError("select does not take `only`.", at);
      return {
        is: "table",
        names: ["catalogname", "schemaname", "relname"].map((name) => node.text(name)).filter(Boolean),
        alias,
        at,
      };
    }
    case "RangeSubselect": {
      const query = readStatement(node.only("lateral", "subquery", "alias").child("subquery"));
      return { is: "derived", query, isLateral: node.has("lateral"), alias, at: query.at };
    }
    case "RangeFunction": {
      const [entry] = node.only("lateral", "ordinality", "functions", "alias", "coldeflist").list("functions");
      const definitions = node
        .list("coldeflist")
        .map((each) => each.expect("ColumnDef").only("colname", "typeName", "is_local"));
      const columns = definitions.map((each) => each.text("colname"));
      const call = expressions.call(entry?.list("items")[0] ?? node);
      return {
        is: "function",
        call,
        hasOrdinality: node.has("ordinality"),
        alias: columns.length ? { name: alias?.name ?? call.name, columns } : alias,
        columnTypes: definitions.map((each) => typeName(each.part("typeName"))),
        at: call.at,
      };
    }
    case "JoinExpr": {
      node.only("jointype", "larg", "rarg", "quals", "usingClause", "isNatural", "alias");
      const kind = node.choice("jointype", {
        JOIN_INNER: "INNER",
        JOIN_LEFT: "LEFT",
        JOIN_RIGHT: "RIGHT",
        JOIN_FULL: "FULL",
      });
      const [left, right] = [readFrom(node.child("larg")), readFrom(node.child("rarg"))];
      const using = node.has("isNatural") ? "natural" : node.names("usingClause");
      return {
        is: "join",
        kind,
        left,
        right,
        on: node.optional("quals", expressions.read),
        using,
        alias,
        at: right.at,
      };
    }
    default:
      throw node.unknown();
  }
}

function readGrouping(node: ParserNode): Grouping {
  const { at } = node;
  if (node.kind === "RowExpr")
    return { is: "sets", words: "", of: node.only("args", "row_format").list("args").map(readGrouping), at };
  if (node.kind !== "GroupingSet") return expressions.read(node);
  return {
    is: "sets",
    words: node.only("kind", "content").choice("kind", SETS),
    of: node.list("content").map(readGrouping),
    at,
  };
}

function readSelect(node: ParserNode): Select {
  node.only(...SHARED_CLAUSES, ...SELECT_CLAUSES);
  return {
    is: "select",
    distinct: node.has("distinctClause")
      ? node
          .list("distinctClause")
          .filter(({ kind }) => kind)
          .map(expressions.read)
      : undefined,
    outputs: node.list("targetList").map((target) => ({
      of: expressions.read(target.expect("ResTarget").only("name", "val").child("val")),
      name: target.text("name") || undefined,
    })),
    from: node.list("fromClause").map(readFrom),
    where: node.optional("whereClause", expressions.read),
    groups: node.list("groupClause").map(readGrouping),
    having: node.optional("havingClause", expressions.read),
    windows: new Map(node.list("windowClause").map((each) => [each.text("name"), expressions.window(each, "refname")])),
  };
}

function readBody(node: ParserNode): Query["body"] {
  if (node.has("valuesLists")) {
    const rows = node.only(...SHARED_CLAUSES, "valuesLists").list("valuesLists");
    return { is: "values", rows: rows.map((row) => row.list("items").map(expressions.read)) };
  }
  if (node.text("op") === "SETOP_NONE") return readSelect(node);
  node.only(...SHARED_CLAUSES, "all", "larg", "rarg");
  const word = node.choice("op", { SETOP_UNION: "UNION", SETOP_INTERSECT: "INTERSECT", SETOP_EXCEPT: "EXCEPT" });
  return {
    is: "compound",
    word,
    isAll: node.has("all"),
    left: readQuery(node.part("larg")),
    right: readQuery(node.part("rarg")),
  };
}

function startOf(body: Query["body"]): number | undefined {
  if (body.is === "compound") return body.left.at;
  return body.is === "select" ? body.outputs[0]?.of.at : body.rows[0]?.[0]?.at;
}

function readQuery(node: ParserNode): Query {
  const common = node.part("withClause").only("ctes", "recursive");
  const ctes = common.list("ctes").map((cte) => ({
    name: cte.only("ctename", "aliascolnames", "ctematerialized", "ctequery").text("ctename"),
    columns: cte.names("aliascolnames"),
    hint: cte.choice("ctematerialized", {
      CTEMaterializeDefault: "",
      CTEMaterializeAlways: "MATERIALIZED ",
      CTEMaterializeNever: "NOT MATERIALIZED ",
    }),
    query: readStatement(cte.child("ctequery")),
    at: cte.at,
  }));
  const body = readBody(node);
  return {
    ctes,
    isRecursive: common.has("recursive"),
    body,
    order: node.list("sortClause").map(expressions.order),
    limit: node.optional("limitCount", expressions.read),
    offset: node.optional("limitOffset", expressions.read),
    hasTies: node.text("limitOption") === "LIMIT_OPTION_WITH_TIES",
    at: startOf(body) ?? node.at,
  };
}

function readStatement(node: ParserNode): Query {
  if (node.kind === "SelectStmt") return readQuery(node);
  const advice =
    node.kind === "VariableShowStmt"
      ? "The source's page in get-docs lists its tables."
      : "To write, call a table's create, update or delete.";
  throw new QueryError(`select only reads: it takes one SELECT. ${advice}`, node.at);
}

export const parseQuery = async (text: string, dialect: SelectDialect): Promise<Query> =>
  readStatement(await parseText(text, dialect));
