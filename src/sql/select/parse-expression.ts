// Converts the parser's expression nodes into our own syntax tree. Any other node is refused.

import type { ParserNode } from "./parser.js";
import { QueryError } from "./query-error.js";
import type { Call, Expression, FrameEdge, Query, SortTerm, TypeName, WindowSpec } from "./syntax.js";

const NUMBER = /^-?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,4})?$/i;
const TESTS = Object.fromEntries(
  ["NULL", "TRUE", "FALSE", "UNKNOWN"].flatMap((word) => [
    [`IS_${word}`, `IS ${word}`],
    [`IS_NOT_${word}`, `IS NOT ${word}`],
  ]),
);
const CLOCKS = Object.fromEntries(
  ["CURRENT_DATE", "CURRENT_TIME", "CURRENT_TIMESTAMP", "LOCALTIME", "LOCALTIMESTAMP"].map((word) => [
    `SVFOP_${word}`,
    word,
  ]),
);

/** The bits of the parser's `frameOptions`. */
const FRAME = {
  isGiven: 0x1,
  units: { RANGE: 0x2, ROWS: 0x4, GROUPS: 0x8 },
  starts: { "UNBOUNDED PRECEDING": 0x20, "CURRENT ROW": 0x200, PRECEDING: 0x800, FOLLOWING: 0x2000 },
  ends: { "UNBOUNDED FOLLOWING": 0x100, "CURRENT ROW": 0x400, PRECEDING: 0x1000, FOLLOWING: 0x4000 },
  exclusions: { " EXCLUDE CURRENT ROW": 0x8000, " EXCLUDE GROUP": 0x10000, " EXCLUDE TIES": 0x20000 },
};

/** The name of a function, operator, type or collation. It keeps its schema, unless that is `pg_catalog`. */
function qualifiedName(node: ParserNode, property: string): string {
  const names = node.names(property);
  return (names.length === 2 && names[0] === "pg_catalog" ? names.slice(1) : names).join(".");
}

function constant(node: ParserNode): Expression {
  const { at } = node.only("ival", "fval", "sval", "boolval", "isnull");
  if (node.has("sval")) return { is: "text", value: node.part("sval").text("sval"), at };
  if (node.has("ival")) return { is: "number", digits: String(node.part("ival").number("ival")), at };
  if (!node.has("fval"))
    return { is: "constant", value: node.has("isnull") ? null : node.part("boolval").has("boolval"), at };
  const digits = node.part("fval").text("fval").replaceAll("_", "");
  if (!NUMBER.test(digits)) throw new QueryError("Write this number in decimal digits.", at);
  return { is: "number", digits, at };
}

export function typeName(node: ParserNode): TypeName {
  node.only("names", "typmods", "typemod", "arrayBounds");
  const modifiers = node.list("typmods").map((each) => each.expect("A_Const").only("ival").part("ival").number("ival"));
  return { name: qualifiedName(node, "names"), modifiers, isArray: node.has("arrayBounds") };
}

/** Reads the parser's expressions into ours. */
export class ExpressionReader {
  constructor(private readonly query: (node: ParserNode) => Query) {}

  read = (node: ParserNode): Expression => {
    const { at } = node;
    const all = (name: string) => node.list(name).map(this.read);
    const arg = () => this.read(node.child("arg"));
    switch (node.kind) {
      case "A_Const":
        return constant(node);
      case "ParamRef":
        return { is: "param", position: node.only("number").number("number"), at };
      case "ColumnRef": {
        const parts = node.only("fields").list("fields");
        const names = parts.filter(({ kind }) => kind !== "A_Star").map((each) => each.expect("String").text("sval"));
        return { is: names.length < parts.length ? "star" : "column", names, at };
      }
      case "A_Expr":
        return this.operation(node.only("kind", "name", "lexpr", "rexpr"));
      case "BoolExpr": {
        const word = node.only("boolop", "args").choice("boolop", { AND_EXPR: "AND", OR_EXPR: "OR", NOT_EXPR: "NOT" });
        return { is: "logic", word, of: all("args"), at };
      }
      case "NullTest":
        return { is: "test", words: node.only("arg", "nulltesttype").choice("nulltesttype", TESTS), of: arg(), at };
      case "BooleanTest":
        return { is: "test", words: node.only("arg", "booltesttype").choice("booltesttype", TESTS), of: arg(), at };
      case "CaseExpr": {
        node.only("arg", "args", "defresult");
        const branches = node.list("args").map((each): [Expression, Expression] => {
          each.expect("CaseWhen").only("expr", "result");
          return [this.read(each.child("expr")), this.read(each.child("result"))];
        });
        return {
          is: "case",
          subject: node.optional("arg", this.read),
          branches,
          otherwise: node.optional("defresult", this.read),
          at,
        };
      }
      case "TypeCast": {
        const type = node.only("arg", "typeName").part("typeName");
        return { is: "cast", of: arg(), to: { ...typeName(type), isNative: node.meaning === "cast" }, at: type.at };
      }
      case "FuncCall":
        return this.call(node);
      case "CoalesceExpr":
        node.only("args");
        return { is: "call", name: "coalesce", args: all("args"), at };
      case "GroupingFunc":
        node.only("args");
        return { is: "call", name: "grouping", args: all("args"), at };
      case "MinMaxExpr":
        return {
          is: "call",
          name: node.only("op", "args").choice("op", { IS_GREATEST: "greatest", IS_LEAST: "least" }),
          args: all("args"),
          at,
        };
      case "JsonArrayConstructor": {
        // The parser takes SQLite's function of this name for the standard's syntax.
        const items = node.only("exprs", "absent_on_null").list("exprs");
        return {
          is: "call",
          name: "json_array",
          args: items.map((each) => this.read(each.only("raw_expr", "format").child("raw_expr"))),
          at,
        };
      }
      case "JsonParseExpr":
        return {
          is: "call",
          name: "json",
          args: [this.read(node.only("expr").part("expr").only("raw_expr", "format").child("raw_expr"))],
          at,
        };
      case "SubLink":
        return this.subquery(node.only("subLinkType", "testexpr", "operName", "subselect"));
      case "A_ArrayExpr":
        node.only("elements");
        return { is: "array", of: all("elements"), at };
      case "RowExpr":
        node.only("args", "row_format");
        return { is: "row", of: all("args"), at };
      case "A_Indirection":
        return {
          is: "subscript",
          of: arg(),
          steps: node.only("arg", "indirection").list("indirection").map(this.step),
          at,
        };
      case "CollateClause":
        return { is: "collate", of: arg(), name: qualifiedName(node.only("arg", "collname"), "collname"), at };
      case "SQLValueFunction":
        return { is: "clock", word: node.only("op", "typmod").choice("op", CLOCKS), at };
      default:
        throw node.unknown();
    }
  };

  order = (node: ParserNode): SortTerm => ({
    by: this.read(node.expect("SortBy").only("node", "sortby_dir", "sortby_nulls").child("node")),
    direction: node.choice("sortby_dir", { SORTBY_DEFAULT: "", SORTBY_ASC: " ASC", SORTBY_DESC: " DESC" }),
    nulls: node.choice("sortby_nulls", {
      SORTBY_NULLS_DEFAULT: "",
      SORTBY_NULLS_FIRST: " NULLS FIRST",
      SORTBY_NULLS_LAST: " NULLS LAST",
    }),
  });

  /** `base` is the property that names the window which this one builds on. */
  window(node: ParserNode, base: "name" | "refname"): WindowSpec {
    node.only("name", "refname", "partitionClause", "orderClause", "frameOptions", "startOffset", "endOffset");
    const options = node.number("frameOptions");
    const chosen = (bits: Record<string, number>) => Object.entries(bits).find(([, bit]) => options & bit)?.[0] ?? "";
    const edge = (bits: Record<string, number>, offset: string): FrameEdge => ({
      words: chosen(bits),
      offset: node.optional(offset, this.read),
    });
    return {
      base: node.text(base) || undefined,
      partition: node.list("partitionClause").map(this.read),
      order: node.list("orderClause").map(this.order),
      frame:
        options & FRAME.isGiven
          ? {
              unit: chosen(FRAME.units),
              start: edge(FRAME.starts, "startOffset"),
              end: edge(FRAME.ends, "endOffset"),
              exclusion: chosen(FRAME.exclusions),
            }
          : undefined,
      at: node.at,
    };
  }

  call(node: ParserNode): Call {
    node.expect("FuncCall");
    node.only(
      "funcname",
      "args",
      "agg_star",
      "agg_distinct",
      "agg_order",
      "agg_within_group",
      "agg_filter",
      "over",
      "funcformat",
    );
    const args = node.list("args");
    const isNamed = (arg: ParserNode) => arg.kind === "NamedArgExpr";
    const over = node.has("over") ? node.part("over") : undefined;
    return {
      is: "call",
      name: qualifiedName(node, "funcname").toLowerCase(),
      args: args.map((arg) => this.read(isNamed(arg) ? arg.only("arg", "name", "argnumber").child("arg") : arg)),
      argNames: args.map((arg) => (isNamed(arg) ? arg.text("name") : undefined)),
      isStar: node.has("agg_star"),
      isDistinct: node.has("agg_distinct"),
      order: node.list("agg_order").map(this.order),
      isWithinGroup: node.has("agg_within_group"),
      filter: node.optional("agg_filter", this.read),
      over: over && this.window(over, over.has("name") ? "name" : "refname"),
      at: node.at,
    };
  }

  private step = (node: ParserNode) => {
    if (node.kind !== "A_Indices") throw new QueryError("select does not take a field of a composite value.", node.at);
    node.only("is_slice", "lidx", "uidx");
    return {
      from: node.optional("lidx", this.read),
      to: node.optional("uidx", this.read),
      isSlice: node.has("is_slice"),
    };
  };

  private operation(node: ParserNode): Expression {
    const { at } = node;
    const [kind, sign] = [node.text("kind").replace("AEXPR_", ""), node.meaning ?? qualifiedName(node, "name")];
    const left = node.optional("lexpr", this.read);
    const right = () => this.read(node.child("rexpr"));
    const list = () => node.child("rexpr").expect("List").only("items").list("items").map(this.read);
    if (!left || ["OP", "LIKE", "ILIKE", "SIMILAR"].includes(kind))
      return { is: "operator", sign, left, right: right(), at };
    switch (kind) {
      case "OP_ANY":
      case "OP_ALL":
        return { is: "quantified", sign, word: kind === "OP_ANY" ? "ANY" : "ALL", left, right: right(), at };
      case "IN":
        return { is: "in", word: sign === "=" ? "IN" : "NOT IN", left, list: list(), at };
      case "NULLIF":
        return { is: "call", name: "nullif", args: [left, right()], at };
      case "DISTINCT":
      case "NOT_DISTINCT":
        return {
          is: "distinct",
          words: kind === "DISTINCT" ? "IS DISTINCT FROM" : "IS NOT DISTINCT FROM",
          left,
          right: right(),
          at,
        };
    }
    if (!kind.includes("BETWEEN")) throw node.unknown(kind);
    const within = (ends: Expression[]): Expression => ({
      is: "logic",
      word: "AND",
      of: ends.map((end, index) => ({ is: "operator", sign: index ? "<=" : ">=", left, right: end, at })),
      at,
    });
    const ends = list();
    const test: Expression = kind.endsWith("SYM")
      ? { is: "logic", word: "OR", of: [within(ends), within(ends.toReversed())], at }
      : within(ends);
    const isNegated = kind.startsWith("NOT");
    const expanded: Expression = isNegated ? { is: "logic", word: "NOT", of: [test], at } : test;
    const [low, high] = ends;
    if (kind.endsWith("SYM") || !low || !high) return expanded;
    return { is: "between", word: isNegated ? "NOT BETWEEN" : "BETWEEN", of: [left, low, high], expanded, at };
  }

  private subquery(node: ParserNode): Expression {
    const { at } = node;
    const query = this.query(node.child("subselect"));
    const kind = node.choice("subLinkType", {
      EXPR_SUBLINK: "value",
      EXISTS_SUBLINK: "exists",
      ARRAY_SUBLINK: "array",
      ANY_SUBLINK: "ANY",
      ALL_SUBLINK: "ALL",
    });
    if (kind !== "ANY" && kind !== "ALL") return { is: "subquery", gives: kind, query, at };
    const sign = node.has("operName") ? qualifiedName(node, "operName") : "=";
    return { is: "in subquery", sign, word: kind, left: this.read(node.child("testexpr")), query, at };
  }
}
