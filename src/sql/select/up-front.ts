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
  private readonly checks: Sql[] = [];

  constructor(private readonly statement: Printer) {}

  /** A value that reads no row of the query around it. */
  constant(value: Value): Value {
    const { dialect } = this.statement;
    const moved = value.hasSubquery && this.materialize(sql`SELECT ${dialect.typed(value)} AS c0`);
    const result = moved ? sql`(SELECT c0 FROM ${moved})` : value.sql;
    this.checks.push(sql`(${result} IS NULL)`);
    const printed = moved ? this.statement.defer(({ hidesRows }) => (hidesRows ? result : value.sql)) : result;
    return { ...value, sql: printed, mayFail: false, failsEarly: false };
  }

  /** The rows of an uncorrelated subquery. */
  rows(query: Sql): Sql {
    const moved = this.materialize(query);
    this.checks.push(sql`((SELECT count(*) FROM ${moved}) = 0)`);
    return this.statement.defer(({ hidesRows }) => (hidesRows ? sql`SELECT * FROM ${moved}` : query));
  }

  print(body: Sql, isRecursive: boolean, { hidesRows }: Protection): Sql {
    const { checks, statement } = this;
    const ctes = this.ctes.filter(({ isOwn }) => hidesRows || !isOwn).map(({ definition }) => definition);
    const head = withClause(ctes, isRecursive);
    if (!hidesRows || checks.length === 0) return sql`${head}${body}`;
    // CASE fixes the order, so that the same error comes first whatever the plan is.
    const test = sql`CASE ${join(
      checks.map((check) => sql`WHEN ${check} IS NULL THEN 0`),
      " ",
    )} ELSE 1 END`;
    return sql`${head}SELECT * FROM (${body}) AS ${raw(statement.newName())} ${statement.dialect.evaluateFirst(test)}`;
  }

  private materialize(query: Sql): Sql {
    const name = raw(this.statement.newName(CTE_PREFIX));
    this.ctes.push({ definition: this.statement.dialect.materialized(name, query), isOwn: true });
    return name;
  }
}

/** No table that a rule can read has this prefix. */
export const CTE_PREFIX = "tidelock_with";

export const withClause = (definitions: Sql[], isRecursive: boolean): Sql =>
  definitions.length ? sql`WITH ${raw(isRecursive ? "RECURSIVE " : "")}${join(definitions)} ` : EMPTY;
