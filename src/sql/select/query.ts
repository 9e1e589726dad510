import { quote } from "../../base/suggest.js";
import { EMPTY, join, raw, type Sql, sql } from "../../database/sql.js";
import { named } from "../read/selection.js";
import { ordering } from "./calls.js";
import { compile } from "./expression.js";
import { renamed } from "./from.js";
import { isNamed } from "./names.js";
import { QueryError } from "./query-error.js";
import { RowSource } from "./row-sources.js";
import { type Cte, Scope } from "./scope.js";
import { outputIndex, SelectBlock } from "./select-block.js";
import { type QueryEnvironment, Statement } from "./statement.js";
import { outputOf } from "./subqueries.js";
import type { Compound, Expression, Query } from "./syntax.js";
import { CTE_PREFIX, withClause } from "./up-front.js";
import type { Compiled } from "./value.js";
import { commonType, doubtsOf, isUntyped, type Value } from "./value.js";

/** Told of a query's columns as soon as they are known, so that the rest of a recursive one can read them. */
type OnOutputs = (outputs: Compiled["outputs"]) => void;

/** A column that each of these gives in its turn. */
function unionColumn(values: Value[], { statement }: Scope): Value {
  // In a set operation even a number that is written out is converted only when its row is produced.
  const converted = values.map((value) => (isUntyped(value) ? value : { ...value, literal: undefined }));
  const mayFail = !statement.dialect.compareWithoutError(converted) || values.some((value) => value.mayFail);
  if (mayFail) statement.addFailingStep();
  const type = (statement.dialect.commonType ?? commonType)(values);
  return {
    sql: EMPTY,
    type,
    mayFail,
    failsEarly: mayFail,
    isVolatile: values.some((value) => value.isVolatile),
    ...doubtsOf(values, type),
    ...(mayFail && { isTypeInferred: true }),
  };
}

function values(rows: Expression[][], scope: Scope, at: number): Compiled {
  const compiled = rows.map((row) => row.map((each) => compile(each, scope)));
  const [first = []] = compiled;
  if (compiled.some((row) => row.length !== first.length))
    throw new QueryError("The rows of `values` must be equally long.", at);
  const outputs = first.map((value, index) => ({
    name: `column${index + 1}`,
    value: unionColumn(
      compiled.map((row) => row[index] ?? value),
      scope,
    ),
    at,
  }));
  if (!scope.statement.dialect.hasValuesLists) {
    const selects = compiled.map((row) => sql`SELECT ${named(row.map((value) => value.sql))}`);
    return { sql: join(selects, " UNION ALL "), outputs };
  }
  const list = join(compiled.map((row) => sql`(${join(row.map((value) => value.sql))})`));
  // The columns are named here, since SQLite would call one after a column that its first row shows.
  const [table, columns] = [raw(scope.statement.newName()), outputs.map(({ name }) => raw(name))];
  return {
    sql: sql`SELECT ${named(columns)} FROM (WITH ${table}(${join(columns)}) AS (VALUES ${list}) SELECT * FROM ${table}) AS ${table}`,
    outputs,
  };
}

function compound({ word, isAll, left, right }: Compound, scope: Scope, onOutputs?: OnOutputs): Compiled {
  const { statement } = scope;
  if (isAll && word !== "UNION") statement.dialect.require("all", right.at);
  const isSelect = ({ is }: Query["body"]) => is === "select" || (is === "values" && statement.dialect.hasValuesLists);
  const operand = (query: Query, rows: Sql) => {
    const { ctes, order, limit, offset, body } = query;
    // The databases rank the operators differently, so only a chain of the same one may stand bare.
    const isChain = query === left && body.is === "compound" && body.word === word;
    const isBare = !ctes.length && !order.length && !limit && !offset && (isSelect(body) || isChain);
    return isBare ? rows : sql`SELECT * FROM (${rows}) AS ${raw(statement.newName())}`;
  };
  const first = compileQuery(left, scope, { onOutputs, isOperand: true });
  onOutputs?.(first.outputs);
  const second = compileQuery(right, scope);
  if (first.outputs.length !== second.outputs.length)
    throw new QueryError(
      `The two sides of ${quote(word.toLowerCase())} have ${first.outputs.length} and ${second.outputs.length} columns.`,
      right.at,
    );
  for (const [index, { value }] of isAll ? [] : second.outputs.entries()) {
    const other = first.outputs[index]?.value ?? value;
    // A union may well add a row with a label in that column.
    if (word !== "UNION" || (value.type?.dateText ?? other.type?.dateText) === "time")
      statement.dialect.assertAlike?.(other, value, right.at);
  }
  return {
    sql: sql`${operand(left, first.sql)} ${raw(isAll ? `${word} ALL` : word)} ${operand(right, second.sql)}`,
    outputs: first.outputs.map((output, index) => ({
      ...output,
      value: unionColumn([output.value, second.outputs[index]?.value ?? output.value], scope),
    })),
  };
}

/** Sorts what is no single `select`, which can be only by its output columns. */
function sorted({ sql: rows, outputs }: Compiled, { order }: Query, { statement }: Scope): Compiled {
  if (order.length === 0) return { sql: rows, outputs };
  const alias = statement.newName();
  const terms = order.map((term) => {
    const index = outputIndex(term.by, outputs);
    const output = index === undefined ? undefined : outputs[index];
    if (!output)
      throw new QueryError(
        `Here \`order by\` takes an output column: ${outputs.map(({ name }) => name).join(", ")}.`,
        term.by.at,
      );
    return {
      term,
      position: raw(String(Number(index) + 1)),
      form: statement.dialect.sorted(outputOf(alias, Number(index), output.value)),
    };
  });
  const whole = terms.some(({ form }) => form) ? sql`SELECT * FROM (${rows}) AS ${raw(alias)}` : rows;
  return {
    sql: sql`${whole} ORDER BY ${join(terms.map(({ term, position, form }) => ordering(form ?? position, term)))}`,
    outputs,
  };
}

/** Compiles a WITH clause, and returns the definitions that do not go into the outermost one. */
function commonTables({ ctes, isRecursive }: Query, scope: Scope, isOutermost: boolean): Sql[] {
  const { statement } = scope;
  const { upFront } = statement;
  const definitions: Sql[] = [];
  for (const [index, definition] of ctes.entries()) {
    scope.laterCtes = isRecursive || statement.dialect.seesLaterCtes ? ctes.slice(index + 1) : [];
    const { name, query, hint, at } = definition;
    if (scope.ctes.some((each) => isNamed(each.name, name)))
      throw new QueryError(`\`with\` names ${quote(name)} twice.`, at);
    const anchor = statement.addSource(at, (id, alias) => new RowSource(id, alias));
    const cte: Cte = { name, sqlName: statement.newName(CTE_PREFIX), anchor, isPending: !isRecursive };
    const onOutputs: OnOutputs = (outputs) => {
      cte.outputs = renamed(outputs, definition, at);
    };
    scope.ctes.push(cte);
    const [compiled, observed] = statement.observe(() => compileQuery(query, scope, { onOutputs }));
    onOutputs(compiled.outputs);
    cte.guard = compiled.guard;
    const isMoved =
      isOutermost || (statement.dialect.losesOuterCtes && observed.sources.every((each) => each === anchor));
    cte.observed = { ...observed, sources: isMoved ? [] : [anchor, ...observed.sources] };
    cte.isPending = false;
    const printed = sql`${raw(`${cte.sqlName} AS ${hint}`)}(${compiled.sql})`;
    if (isMoved) upFront.ctes.push({ definition: printed });
    else definitions.push(printed);
    upFront.isRecursive ||= isMoved && isRecursive;
  }
  return definitions;
}

/** The limit that a query gets where a subquery has no order: that of the result, or one that keeps its order. */
function addedLimit({ order, body }: Query, { statement }: Scope, isOutermost: boolean): number | undefined {
  if (!statement.dialect.dropsSubqueryOrder) return undefined;
  const isListForIn = statement.comparedTypes.has(body);
  if (isOutermost) return statement.environment.maxRows;
  return order.length && !isListForIn ? Number.MAX_SAFE_INTEGER : undefined;
}

function limits(query: Query, scope: Scope, { isOperand = false, isOutermost = false }): Sql {
  const { limit, offset, hasTies, body, at } = query;
  const { statement } = scope;
  // Any offset keeps a subquery whole.
  const staysWhole =
    body.is === "compound" && !isOperand && statement.hasRightJoin && statement.dialect.mismergesRightJoins;
  const count = (expression: Expression | undefined, ceiling?: number) => {
    const value = expression && compile(expression, statement.dialect.limitsByOuterRow ? scope : scope.withoutRows);
    if (!value || value.literal === null || Number(value.literal) > Number(ceiling))
      return ceiling === undefined ? undefined : raw(String(ceiling));
    if (!Number.isSafeInteger(value.literal) || Number(value.literal) < 0) statement.addFailingStep();
    return value.sql;
  };
  const max = count(limit, addedLimit(query, scope, isOutermost));
  const skipped = count(offset) ?? (staysWhole ? sql`0` : undefined);
  const skip = skipped ? sql` OFFSET ${skipped}` : EMPTY;
  if (!hasTies) return max || skipped ? sql` LIMIT ${max ?? raw(String(Number.MAX_SAFE_INTEGER))}${skip}` : EMPTY;
  statement.dialect.require("ties", limit?.at ?? at);
  return sql`${skip} FETCH FIRST (${max ?? sql`1`}) ROWS WITH TIES`;
}

function compileQuery(
  query: Query,
  outer: Scope,
  options: { onOutputs?: OnOutputs; isOutermost?: boolean; isOperand?: boolean } = {},
): Compiled {
  const { body, at } = query;
  const scope = outer.inner();
  scope.statement.count(at);
  const definitions = commonTables(query, scope, !!options.isOutermost);
  const compiled =
    body.is === "select"
      ? new SelectBlock(body, scope, !!options.isOutermost).compile(query)
      : sorted(
          body.is === "values" ? values(body.rows, scope, at) : compound(body, scope, options.onOutputs),
          query,
          scope,
        );
  const limit = limits(query, scope, options);
  const whole = sql`${withClause(definitions, query.isRecursive)}${compiled.sql}${limit}`;
  const isSingleRow = compiled.isSingleRow || (query.limit?.is === "number" && query.limit.digits === "1");
  return { sql: whole, outputs: compiled.outputs, guard: limit === EMPTY ? compiled.guard : undefined, isSingleRow };
}

export const outermostScope = (environment: QueryEnvironment): Scope =>
  new Scope(new Statement(environment), compileQuery);

/** Prints a query for the database, with each table as its caller may see it. */
export function compileStatement(
  query: Query,
  environment: QueryEnvironment,
): Compiled & Pick<Statement, "columnNames" | "isFoundByKey"> {
  const scope = outermostScope(environment);
  const { sql: whole, outputs } = compileQuery(query, scope, { isOutermost: true });
  const names = new Set<string>();
  const duplicate = outputs.find(({ name }) => names.has(name) || !names.add(name));
  if (duplicate)
    throw new QueryError(
      `Two output columns are called ${quote(duplicate.name)}. Give one an alias, with \`as\`.`,
      duplicate.at,
    );
  const { statement } = scope;
  const { columnNames, isFoundByKey } = statement;
  const printed = statement.defer((protection) => statement.upFront.print(whole, protection));
  return { sql: statement.finish(printed), outputs, columnNames, isFoundByKey };
}
