// Evaluates the constants of a condition before any row is read. Their failure then depends on no row, so a comparison
// with one, such as `placed > now() - interval '1 day'`, is leakproof and can use an index.

import { EMPTY, join, raw, type Sql, sql } from "../../database/sql.js";
import type { SelectDialect } from "./dialect.js";
import type { Protection } from "./row-sources.js";
import type { Value } from "./value.js";

/** What this needs of the `Statement` that it belongs to. */
interface Printer {
  readonly dialect: SelectDialect;
  newName(prefix?: string): string;
  defer(print: (protection: Protection) => Sql): Sql;
}

/** The outermost WITH clause, and what must be evaluated before the rest of the query. */
export class UpFront {
  /** In the order of their dependencies. `isOwn` marks one that holds a subquery which was moved here. */
  readonly ctes: { definition: Sql; isOwn?: boolean }[] = [];
  isRecursive = false;
  private readonly checks: Sql[] = [];

  constructor(private readonly statement: Printer) {}

  /** A value that reads no row of the query around it. */
  constant(value: Value): Value {
    const { dialect } = this.statement;
    const moved = value.hasSubquery && this.materialize(sql`SELECT ${dialect.typed(value)} AS c0`);
    const result = moved ? sql`(SELECT c0 FROM ${moved})` : value.sql;
    this.checks.push(result);
    const printed = moved ? this.statement.defer(({ hidesRows }) => (hidesRows ? result : value.sql)) : result;
    return { ...value, sql: printed, mayFail: false, failsEarly: false };
  }

  /** The rows of an uncorrelated subquery. */
  rows(query: Sql): Sql {
    const moved = this.materialize(query);
    this.checks.push(sql`(SELECT count(*) FROM ${moved})`);
    return this.statement.defer(({ hidesRows }) => (hidesRows ? sql`SELECT * FROM ${moved}` : query));
  }

  print(body: Sql, { hidesRows }: Protection): Sql {
    const { checks, statement, isRecursive } = this;
    const ctes = this.ctes.filter(({ isOwn }) => hidesRows || !isOwn).map(({ definition }) => definition);
    const head = withClause(ctes, isRecursive);
    return hidesRows && checks.length ? statement.dialect.evaluateFirst(checks, head, body) : sql`${head}${body}`;
  }

  private materialize(query: Sql): Sql {
    const name = raw(this.statement.newName(CTE_PREFIX));
    this.ctes.push({ definition: this.statement.dialect.materialized(name, query), isOwn: true });
    return name;
  }
}

/** Evaluates each constant, and is 1. CASE fixes the order, so that the same error comes first whatever the plan is. */
export const afterEvaluating = (constants: Sql[]): Sql =>
  sql`CASE ${join(
    constants.map((constant) => sql`WHEN (${constant} IS NULL) IS NULL THEN 0`),
    " ",
  )} ELSE 1 END`;

/** No table that a rule can read has this prefix. */
export const CTE_PREFIX = "tidelock_with";

export const withClause = (definitions: Sql[], isRecursive: boolean): Sql =>
  definitions.length ? sql`WITH ${raw(isRecursive ? "RECURSIVE " : "")}${join(definitions)} ` : EMPTY;
