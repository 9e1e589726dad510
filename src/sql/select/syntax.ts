// The syntax tree of `select`. It is an allow-list: only what it can represent is ever sent to a database.

/** `at` is a byte offset in the query's text. */
type Located<T> = T & { at: number };

export interface TypeName {
  name: string;
  modifiers: number[];
  isArray: boolean;
  /** It is written in the database's own syntax for a cast, which PostgreSQL's `::` may not be. */
  isNative?: boolean;
}

export interface SortTerm {
  by: Expression;
  direction: "" | " ASC" | " DESC";
  nulls: "" | " NULLS FIRST" | " NULLS LAST";
}

export interface FrameEdge {
  words: string;
  offset?: Expression;
}

export type WindowSpec = Located<{
  /** The named window that it builds on. */
  base?: string;
  partition: Expression[];
  order: SortTerm[];
  frame?: { unit: string; start: FrameEdge; end: FrameEdge; exclusion: string };
}>;

export type Call = Located<{
  is: "call";
  name: string;
  args: Expression[];
  /** For each argument, its name if it is given by name. */
  argNames?: (string | undefined)[];
  isStar?: boolean;
  isDistinct?: boolean;
  order?: SortTerm[];
  isWithinGroup?: boolean;
  filter?: Expression;
  over?: WindowSpec;
}>;

export type Expression =
  | Call
  | Located<
      | { is: "text"; value: string }
      | { is: "number"; digits: string }
      | { is: "constant"; value: boolean | null }
      | { is: "param"; position: number }
      | { is: "column" | "star"; names: string[] }
      | { is: "operator"; sign: string; left?: Expression; right: Expression }
      | { is: "quantified"; sign: string; word: "ANY" | "ALL"; left: Expression; right: Expression }
      | { is: "in"; word: "IN" | "NOT IN"; left: Expression; list: Expression[] }
      | { is: "logic"; word: "AND" | "OR" | "NOT"; of: Expression[] }
      | {
          is: "between";
          word: "BETWEEN" | "NOT BETWEEN";
          of: [Expression, Expression, Expression];
          expanded: Expression;
        }
      | { is: "test"; words: string; of: Expression }
      | { is: "distinct"; words: string; left: Expression; right: Expression }
      | { is: "case"; subject?: Expression; branches: [Expression, Expression][]; otherwise?: Expression }
      | { is: "cast"; of: Expression; to: TypeName }
      | { is: "subquery"; gives: "value" | "exists" | "array"; query: Query }
      | { is: "in subquery"; sign: string; word: "ANY" | "ALL"; left: Expression; query: Query }
      | { is: "array" | "row"; of: Expression[] }
      | { is: "subscript"; of: Expression; steps: { from?: Expression; to?: Expression; isSlice: boolean }[] }
      | { is: "collate"; of: Expression; name: string }
      | { is: "clock"; word: string }
    >;

export type Grouping = Expression | Located<{ is: "sets"; words: string; of: Grouping[] }>;

export interface Alias {
  name: string;
  columns: string[];
}

export type Join = Located<{
  is: "join";
  kind: "INNER" | "LEFT" | "RIGHT" | "FULL";
  left: From;
  right: From;
  on?: Expression;
  using?: string[] | "natural";
  alias?: Alias;
}>;

export type From =
  | Join
  | Located<
      { alias?: Alias } & (
        | { is: "table"; names: string[] }
        | { is: "derived"; query: Query; isLateral: boolean }
        | { is: "function"; call: Call; hasOrdinality: boolean; columnTypes: TypeName[] }
      )
    >;

export interface Select {
  is: "select";
  /** Empty for a plain `distinct`. */
  distinct?: Expression[];
  outputs: { of: Expression; name?: string }[];
  from: From[];
  where?: Expression;
  groups: Grouping[];
  having?: Expression;
  windows: Map<string, WindowSpec>;
}

export interface Compound {
  is: "compound";
  word: "UNION" | "INTERSECT" | "EXCEPT";
  isAll: boolean;
  left: Query;
  right: Query;
}

export type Query = Located<{
  ctes: Located<Alias & { query: Query; hint: "" | "MATERIALIZED " | "NOT MATERIALIZED " }>[];
  isRecursive: boolean;
  body: Select | Compound | { is: "values"; rows: Expression[][] };
  order: SortTerm[];
  limit?: Expression;
  offset?: Expression;
  hasTies: boolean;
}>;
