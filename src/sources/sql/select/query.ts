import { quote } from "../../../base/suggest.js";
import { EMPTY, join, raw, type Sql, sql } from "../../../database/sql.js";
import { named } from "../read/selection.js";
import { ordering } from "./calls.js";
import { compile, outputOf } from "./expression.js";
import { renamed } from "./from.js";
import { Refusal } from "./refusal.js";
import { allNamed, type Compiled, type Cte, isNamed, Scope } from "./scope.js";
import { outputIndex, SelectBlock } from "./select-block.js";
import { Statement, type Surroundings } from "./statement.js";
import type { Compound, Expression, Query } from "./syntax.js";
import { commonType, type Value } from "./value.js";

/** Told of a query's columns as soon as they are known, so that the rest of a recursive one can read them. */
type OnOutputs = (outputs: Compiled["outputs"]) => void;

/** A column that each of these gives in its turn. */
function blended(values: Value[], { statement }: Scope): Value {
  statement.mayFail ||= !statement.flavor.meetQuietly(values) || values.some((value) => value.mayFail);
  return { sql: EMPTY, type: commonType(values), mayFail: false, failsEarly: false };
}

function values(rows: Expression[][], scope: Scope, at: number): Compiled {
  const compiled = rows.map((row) => row.map((each) => compile(each, scope)));
  const [first = []] = compiled;
  if (compiled.some((row) => row.length !== first.length))
    throw new Refusal("The rows of `values` must be equally long.", at);
  const outputs = first.map((value, index) => ({
    name: `column${index + 1}`,
    value: blended(
      compiled.map((row) => row[index] ?? value),
      scope,
    ),
    at,
  }));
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
  if (isAll && word !== "UNION") statement.flavor.require("all", right.at);
  const operand = (query: Query, rows: Sql) => {
    const { ctes, order, limit, offset, body } = query;
    // The databases rank the operators differently, so only a chain of the same one may stand bare.
    const isChain = query === left && body.is === "compound" && body.word === word;
    const isBare = !ctes.length && !order.length && !limit && !offset && (body.is !== "compound" || isChain);
    return isBare ? rows : sql`SELECT * FROM (${rows}) AS ${raw(statement.newName())}`;
  };
  const first = compileQuery(left, scope, { onOutputs, isOperand: true });
  onOutputs?.(first.outputs);
  const second = compileQuery(right, scope);
  if (first.outputs.length !== second.outputs.length)
    throw new Refusal(
      `The two sides of ${quote(word.toLowerCase())} have ${first.outputs.length} and ${second.outputs.length} columns.`,
      right.at,
    );
  for (const [index, { value }] of isAll ? [] : second.outputs.entries()) {
    const other = first.outputs[index]?.value ?? value;
    // A union may well add a row with a label in that column.
    if (word !== "UNION" || (value.type?.spells ?? other.type?.spells) === "time")
      statement.flavor.assertAlike?.(other, value, right.at);
  }
  return {
    sql: sql`${operand(left, first.sql)} ${raw(isAll ? `${word} ALL` : word)} ${operand(right, second.sql)}`,
    outputs: first.outputs.map((output, index) => ({
      ...output,
      value: blended([output.value, second.outputs[index]?.value ?? output.value], scope),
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
      throw new Refusal(
        `Here \`order by\` takes an output column: ${outputs.map(({ name }) => name).join(", ")}.`,
        term.by.at,
      );
    return {
      term,
      position: raw(String(Number(index) + 1)),
      form: statement.flavor.sorted(outputOf(alias, Number(index), output.value)),
    };
  });
  const whole = terms.some(({ form }) => form) ? sql`SELECT * FROM (${rows}) AS ${raw(alias)}` : rows;
  return {
    sql: sql`${whole} ORDER BY ${join(terms.map(({ term, position, form }) => ordering(form ?? position, term)))}`,
    outputs,
  };
}

function commonTables({ ctes, isRecursive }: Query, scope: Scope): Sql {
  const parts = ctes.map((definition) => {
    const { name, query, hint, at } = definition;
    if (scope.ctes.some((each) => isNamed(each.name, name)))
      throw new Refusal(`\`with\` names ${quote(name)} twice.`, at);
    // No table that a rule can read has this prefix.
    const cte: Cte = {
      name,
      sqlName: scope.statement.newName("tidelock_with"),
      isRecursing: true,
      isPending: !isRecursive,
    };
    const onOutputs: OnOutputs = (outputs) => {
      cte.outputs = renamed(outputs, definition, at);
    };
    scope.ctes.push(cte);
    const compiled = compileQuery(query, scope, { onOutputs });
    onOutputs(compiled.outputs);
    cte.isRecursing = cte.isPending = false;
    return sql`${raw(`${cte.sqlName} AS ${hint}`)}(${compiled.sql})`;
  });
  return parts.length ? sql`WITH ${raw(isRecursive ? "RECURSIVE " : "")}${join(parts)} ` : EMPTY;
}

function limits({ limit, offset, hasTies, body, at }: Query, scope: Scope, isOperand = false): Sql {
  const { statement } = scope;
  // Any offset keeps a subquery whole.
  const staysWhole =
    body.is === "compound" && !isOperand && statement.hasRightJoin && statement.flavor.mismergesRightJoins;
  const count = (expression: Expression | undefined) => {
    const value = expression && compile(expression, statement.flavor.limitsByOuterRow ? scope : scope.withoutRows);
    if (!value || value.literal === null) return undefined;
    statement.mayFail ||= !Number.isSafeInteger(value.literal) || Number(value.literal) < 0;
    return value.sql;
  };
  const [most, skipped] = [count(limit), count(offset) ?? (staysWhole ? sql`0` : undefined)];
  const skip = skipped ? sql` OFFSET ${skipped}` : EMPTY;
  if (!hasTies) return most || skipped ? sql` LIMIT ${most ?? raw(String(Number.MAX_SAFE_INTEGER))}${skip}` : EMPTY;
  statement.flavor.require("ties", limit?.at ?? at);
  return sql`${skip} FETCH FIRST (${most ?? sql`1`}) ROWS WITH TIES`;
}

function compileQuery(
  query: Query,
  outer: Scope,
  options: { onOutputs?: OnOutputs; isOutermost?: boolean; isOperand?: boolean } = {},
): Compiled {
  const { body, order, at } = query;
  const scope = outer.inner();
  scope.statement.count(at);
  const head = commonTables(query, scope);
  const compiled =
    body.is === "select"
      ? new SelectBlock(body, scope, !!options.isOutermost).compile(order, at)
      : sorted(
          body.is === "values" ? values(body.rows, scope, at) : compound(body, scope, options.onOutputs),
          query,
          scope,
        );
  return { sql: sql`${head}${compiled.sql}${limits(query, scope, options.isOperand)}`, outputs: compiled.outputs };
}

export const outermostScope = (surroundings: Surroundings): Scope =>
  new Scope(new Statement(surroundings), compileQuery);

/** Prints a query for the database, with each table as its caller may see it. */
export function compileStatement(
  query: Query,
  surroundings: Surroundings,
): Compiled & Pick<Statement, "columnNames" | "isFoundByKey"> {
  const scope = outermostScope(surroundings);
  const { sql: whole, outputs } = compileQuery(query, scope, { isOutermost: true });
  const twin = outputs.find(
    (output) => allNamed(outputs, output.name).find(({ name }) => name === output.name) !== output,
  );
  if (twin)
    throw new Refusal(`Two output columns are called ${quote(twin.name)}. Give one an alias, with \`as\`.`, twin.at);
  const { columnNames, isFoundByKey } = scope.statement;
  return { sql: scope.statement.finish(whole), outputs, columnNames, isFoundByKey };
}
