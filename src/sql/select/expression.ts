import { allOf, anyOf, EMPTY, join, raw, sql } from "../../database/sql.js";
import { compileCall, unqualified } from "./calls.js";
import { compileOperand, membership, operation } from "./conditions.js";
import type { SelectDialect } from "./dialect.js";
import { addFullTextSearch } from "./full-text.js";
import { constantValue, numberValue, paramValue, textValue } from "./literals.js";
import { QueryError } from "./query-error.js";
import type { RowSource } from "./row-sources.js";
import type { Scope } from "./scope.js";
import { inSubquery, subquery } from "./subqueries.js";
import type { Expression } from "./syntax.js";
import { arrayOf, BOOLEAN, commonType, type Operation, type Value } from "./value.js";

function choice({ subject, branches, otherwise, at }: Expression & { is: "case" }, scope: Scope): Value {
  const { statement } = scope;
  const { dialect } = statement;
  const value = subject && compile(subject, scope);
  const whens = branches.map(([when]) => compile(when, scope));
  // A subject that could differ between two evaluations is printed once, in the database's own syntax.
  const compared = value && (value.isVolatile || value.hasSubquery) ? [value, ...whens] : undefined;
  const tests = value && !compared ? whens.map((when) => operation(statement, "=", value, when, at)) : whens;
  const [head, ...forms] = compared ? dialect.compared(compared, at) : [EMPTY, ...tests.map((test) => test.sql)];
  const results = [...branches.map(([, then]) => then), ...(otherwise ? [otherwise] : [])].map((each) =>
    compile(each, scope),
  );
  const parts = results.map((result, index) =>
    forms[index] ? sql`WHEN ${forms[index]} THEN ${result.sql}` : sql`ELSE ${result.sql}`,
  );
  const step = {
    sql: sql`CASE ${head} ${join(parts, " ")} END`,
    type: (dialect.commonType ?? commonType)(results),
    isLeakproof: dialect.compareWithoutError(results) && (!compared || dialect.compareWithoutError(compared)),
  };
  return statement.value(step, [...(compared ?? tests), ...results], at);
}

const conjunctExpressions = (condition: Expression): Expression[] =>
  condition.is === "logic" && condition.word === "AND" ? condition.of.flatMap(conjunctExpressions) : [condition];

/** The conjuncts of a WHERE or an ON. `filtered` are the sources whose rows it removes. */
export const compileConjuncts = (condition: Expression, scope: Scope, filtered: RowSource[]): Value[] =>
  conjunctExpressions(condition).flatMap((each) =>
    addFullTextSearch(each, scope, filtered, compile) ? [] : compile(each, scope, true),
  );

/** Whether a part of the syntax tree calls a function such as `random`. */
function callsVolatile(node: unknown, dialect: SelectDialect): boolean {
  if (typeof node !== "object" || node === null) return false;
  const isCall = "is" in node && node.is === "call" && "name" in node;
  if (isCall && dialect.functions.get(String(node.name))?.isVolatile) return true;
  return Object.entries(node).some(([key, child]) => key !== "expanded" && callsVolatile(child, dialect));
}

function subscript({ of, steps, at }: Expression & { is: "subscript" }, scope: Scope): Value {
  scope.statement.dialect.require("array", at);
  const subject = compile(of, scope);
  const inputs = [subject];
  const index = (each: Expression | undefined) =>
    each ? (inputs[inputs.push(compile(each, scope)) - 1]?.sql ?? EMPTY) : EMPTY;
  const parts = steps.map(({ from, to, isSlice }) =>
    isSlice ? sql`[${index(from)}:${index(to)}]` : sql`[${index(to)}]`,
  );
  const type = subject.type?.element && !steps.some(({ isSlice }) => isSlice) ? subject.type.element : subject.type;
  const isKnown = subject.type?.type === "array" || subject.type?.type === "json";
  return scope.statement.value(
    { sql: sql`(${subject.sql})${join(parts, "")}`, type: isKnown ? type : undefined },
    inputs,
    at,
  );
}

/** `isCondition` says that the expression is a WHERE or an ON, or a part of one under `and`, `or` and `not`. */
export function compile(expression: Expression, scope: Scope, isCondition = false): Value {
  const { statement } = scope;
  const { dialect } = statement;
  const { at } = expression;
  const each = (expressions: Expression[]) => expressions.map((one) => compile(one, scope));
  const step = (made: Operation, ...inputs: Value[]) => statement.value(made, inputs, at);
  const operand = (one: Expression) => (isCondition ? compileOperand(one, scope, compile) : compile(one, scope));
  statement.count(at);

  switch (expression.is) {
    case "text":
      return textValue(expression.value, at);
    case "number":
      return numberValue(expression.digits);
    case "constant":
      return constantValue(expression.value);
    case "param":
      return paramValue(statement, expression.position, at);
    case "column":
      return scope.column(expression.names, at);
    case "star":
      throw new QueryError("`*` stands only in the select list and in count(*). Name a column.", at);
    case "call":
      return compileCall(expression, scope, compile);
    case "operator":
    case "quantified": {
      const left = expression.left && operand(expression.left);
      const right =
        expression.left?.is === "row" && expression.right.is === "subquery"
          ? {
              ...subquery(expression.right, scope, expression.left.of.length),
              type: undefined,
              parts: [],
              isConstant: false,
            }
          : operand(expression.right);
      return operation(
        statement,
        expression.sign,
        left,
        // In its own parentheses, a subquery that gives one array would be taken for the list itself.
        expression.is === "quantified" && right.hasSubquery ? { ...right, sql: sql`coalesce(${right.sql})` } : right,
        at,
        expression.is === "quantified" ? expression.word : undefined,
      );
    }
    case "in":
      return membership(expression, scope, operand);
    case "between": {
      if (!callsVolatile(expression.of[0], dialect)) return compile(expression.expanded, scope, isCondition);
      const values = each(expression.of);
      const [value, low, high] = dialect.compared(values, at);
      const test = sql`(${value} ${raw(expression.word)} ${low} AND ${high})`;
      return step({ sql: test, type: BOOLEAN, isLeakproof: dialect.compareWithoutError(values) }, ...values);
    }
    case "logic": {
      const parts = expression.of.map((part) => compile(part, scope, isCondition));
      const tests = parts.map((part) => part.sql);
      const printed = { AND: allOf, OR: anyOf, NOT: () => sql`(NOT ${tests[0]})` }[expression.word](tests);
      return {
        ...step({ sql: printed, type: BOOLEAN, isLeakproof: true }, ...parts),
        parts: expression.word === "AND" ? parts : undefined,
      };
    }
    case "test": {
      const subject = compile(expression.of, scope);
      return step(
        {
          sql: sql`(${dialect.typed(subject)} ${raw(expression.words.replace("UNKNOWN", "NULL"))})`,
          type: BOOLEAN,
          isLeakproof: true,
        },
        subject,
      );
    }
    case "distinct": {
      const sides = each([expression.left, expression.right]);
      const test = sql`(${join(dialect.compared(sides, at), ` ${expression.words} `)})`;
      return step({ sql: test, type: BOOLEAN, isLeakproof: dialect.compareWithoutError(sides) }, ...sides);
    }
    case "case":
      return choice(expression, scope);
    case "cast": {
      const subject = compile(expression.of, scope);
      return step(dialect.cast(subject, expression.to, statement.context(at)), subject);
    }
    case "subquery":
      return subquery(expression, scope);
    case "in subquery":
      return inSubquery(expression, compile(expression.left, scope), scope, isCondition);
    case "array": {
      dialect.require("array", at);
      const items = each(expression.of);
      return step(
        { sql: sql`ARRAY[${join(items.map((item) => item.sql))}]`, type: arrayOf(commonType(items)) },
        ...items,
      );
    }
    case "row": {
      const parts = each(expression.of);
      if (parts.length < 2) throw new QueryError("A row has at least two values.", at);
      // Sorting a row fails only once it meets a member that has no order.
      return { ...step({ sql: sql`(${join(parts.map((part) => part.sql))})` }, ...parts), parts };
    }
    case "subscript":
      return subscript(expression, scope);
    case "collate": {
      const subject = compile(expression.of, scope);
      const collated = sql`(${dialect.typed(subject)} COLLATE ${dialect.collation(expression.name, at)})`;
      return { ...step({ sql: collated, type: subject.type }, subject), hasDerivedCollation: true };
    }
    case "clock":
      return step(dialect.clock(expression.word, at));
  }
}

/** The name that PostgreSQL gives an output column which has no alias. */
export function defaultName(expression: Expression): string | undefined {
  switch (expression.is) {
    case "column":
      return expression.names.at(-1);
    case "call":
      return unqualified(expression.name);
    case "cast":
      return defaultName(expression.of) ?? expression.to.name;
    case "collate":
    case "subscript":
      return defaultName(expression.of);
    case "clock":
      return expression.word.toLowerCase();
    case "subquery": {
      const { gives, query } = expression;
      const [first] = query.body.is === "select" ? query.body.outputs : [];
      return gives === "value" ? first && (first.name ?? defaultName(first.of)) : gives;
    }
    default:
      return ["case", "array", "row"].find((name) => name === expression.is);
  }
}
