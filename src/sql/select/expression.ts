import { allOf, anyOf, EMPTY, join, raw, sql } from "../../database/sql.js";
import { type Compile, compileCall } from "./calls.js";
import { membership, operation } from "./conditions.js";
import { constantValue, givenValue, numberValue, paramAt, textValue } from "./literals.js";
import { QueryError } from "./query-error.js";
import type { Scope } from "./scope.js";
import type { Expression, Query } from "./syntax.js";
import type { Compiled } from "./value.js";
import { BOOLEAN, commonType, type KnownType, type Operation, type Value } from "./value.js";

const listOf = (element: KnownType | undefined): KnownType | undefined =>
  element?.type === "array" ? element : element && { type: "array", element };

/** A subquery's column, seen from outside it. */
export const outputOf = (alias: string, index: number, { type }: Value): Value => ({
  sql: raw(`${alias}.c${index}`),
  type,
  mayFail: false,
  failsEarly: false,
});

function subqueryOf(query: Query, scope: Scope, width: number | undefined, at: number): Compiled {
  if (!scope.statement.environment.access) throw new QueryError("It reads one record, so it takes no subquery.", at);
  const compiled = scope.compileQuery(query, scope);
  if (width === undefined || compiled.outputs.length === width) return compiled;
  throw new QueryError(
    `This subquery must give ${width} column${width > 1 ? "s" : ""}, and gives ${compiled.outputs.length}.`,
    at,
  );
}

function subquery({ gives, query, at }: Expression & { is: "subquery" }, scope: Scope, width = 1): Operation {
  const { sql: rows, outputs } = subqueryOf(query, scope, gives === "exists" ? undefined : width, at);
  const type = outputs[0]?.value.type;
  if (gives === "exists") return { sql: sql`EXISTS (${rows})`, type: BOOLEAN, isLeakproof: true };
  if (gives === "value") return { sql: sql`(${rows})`, type };
  scope.statement.dialect.require("array", at);
  return { sql: sql`ARRAY(${rows})`, type: listOf(type) };
}

function inSubquery(
  { sign, word, query, at }: Expression & { is: "in subquery" },
  subject: Value,
  scope: Scope,
): Operation {
  const { statement } = scope;
  const { dialect } = statement;
  const members = subject.parts && subject.type !== BOOLEAN ? subject.parts : [subject];
  const { sql: rows, outputs } = subqueryOf(query, scope, members.length, at);
  const isIn = word === "ANY" ? sign === "=" : sign === "<>";
  if (!isIn) {
    const right = { sql: rows, mayFail: true, failsEarly: true };
    return { ...dialect.operate(sign, subject, right, statement.context(at), word), isLeakproof: false };
  }
  const alias = statement.newName();
  const pairs = outputs.map(({ value }, index) => [members[index] ?? subject, outputOf(alias, index, value)]);
  const forms = pairs.map((pair) => dialect.compared(pair, at));
  const isPlain = forms.every(([, form], index) => form === pairs[index]?.[1]?.sql);
  const list = isPlain ? rows : sql`SELECT ${join(forms.map(([, form]) => form))} FROM (${rows}) AS ${raw(alias)}`;
  return {
    sql: sql`((${join(forms.map(([form]) => form))}) ${raw(word === "ANY" ? "IN" : "NOT IN")} (${list}))`,
    type: BOOLEAN,
    isLeakproof: pairs.every(dialect.compareWithoutError),
  };
}

function choice({ subject, branches, otherwise, at }: Expression & { is: "case" }, scope: Scope): Value {
  const { statement } = scope;
  const tests = branches.map(([when]) =>
    compile(subject ? { is: "operator", sign: "=", left: subject, right: when, at } : when, scope),
  );
  const results = [...branches.map(([, then]) => then), ...(otherwise ? [otherwise] : [])].map((each) =>
    compile(each, scope),
  );
  const parts = results.map((result, index) =>
    tests[index] ? sql`WHEN ${tests[index].sql} THEN ${result.sql}` : sql`ELSE ${result.sql}`,
  );
  const step = {
    sql: sql`CASE ${join(parts, " ")} END`,
    type: commonType(results),
    isLeakproof: statement.dialect.compareWithoutError(results),
  };
  return statement.value(step, [...tests, ...results], at);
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

export const compile: Compile = (expression, scope) => {
  const { statement } = scope;
  const { dialect } = statement;
  const { at } = expression;
  const each = (expressions: Expression[]) => expressions.map((one) => compile(one, scope));
  const step = (made: Operation, ...inputs: Value[]) => statement.value(made, inputs, at);
  statement.count(at);
  switch (expression.is) {
    case "text":
      return textValue(expression.value, at);
    case "number":
      return numberValue(expression.digits);
    case "constant":
      return constantValue(expression.value);
    case "param":
      return givenValue(paramAt(statement, expression.position, at), statement, at);
    case "column":
      return scope.column(expression.names, at);
    case "star":
      throw new QueryError("`*` stands only in the select list and in count(*). Name a column.", at);
    case "call":
      return compileCall(expression, scope, compile);
    case "operator":
    case "quantified": {
      const left = expression.left && compile(expression.left, scope);
      const right =
        expression.left?.is === "row" && expression.right.is === "subquery"
          ? { ...step(subquery(expression.right, scope, expression.left.of.length)), parts: [], isConstant: false }
          : compile(expression.right, scope);
      return operation(
        statement,
        expression.sign,
        left,
        right,
        at,
        expression.is === "quantified" ? expression.word : undefined,
      );
    }
    case "in":
      return membership(expression, scope, compile);
    case "logic": {
      const parts = each(expression.of);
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
      return { ...step(subquery(expression, scope)), isConstant: false };
    case "in subquery": {
      const subject = compile(expression.left, scope);
      return { ...step(inSubquery(expression, subject, scope), subject), isConstant: false };
    }
    case "array": {
      dialect.require("array", at);
      const items = each(expression.of);
      return step(
        { sql: sql`ARRAY[${join(items.map((item) => item.sql))}]`, type: listOf(commonType(items)) },
        ...items,
      );
    }
    case "row": {
      const parts = each(expression.of);
      if (parts.length < 2) throw new QueryError("A row has at least two values.", at);
      return { ...step({ sql: sql`(${join(parts.map((part) => part.sql))})` }, ...parts), parts };
    }
    case "subscript":
      return subscript(expression, scope);
    case "collate": {
      const subject = compile(expression.of, scope);
      return step(
        { sql: sql`(${dialect.typed(subject)} COLLATE ${dialect.collation(expression.name, at)})`, type: subject.type },
        subject,
      );
    }
    case "clock":
      return step(dialect.clock(expression.word, at));
  }
};

/** The name that PostgreSQL gives an output column which has no alias. */
export function defaultName(expression: Expression): string | undefined {
  switch (expression.is) {
    case "column":
      return expression.names.at(-1);
    case "call":
      return expression.name;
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
