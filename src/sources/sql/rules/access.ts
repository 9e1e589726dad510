import { CallError } from "../../../base/errors.js";
import type { Logger } from "../../../base/logger.js";
import { memo } from "../../../base/memo.js";
import { type Caller, isWithinReach } from "../../../catalog/caller.js";
import { grantOf, type Rule } from "../../../catalog/rules.js";
import { allOf, anyOf, FALSE, identifier, join, type Sql, sql, TRUE } from "../../../database/sql.js";
import type { Action } from "../config.js";
import { columnOf, type Lens } from "../read/filter.js";
import type { Field, Relation, Resource } from "../schema/model.js";
import type { Dialect } from "../schema/tables.js";
import { ROW, RuleLens, tableOf, UnusableAttribute } from "./rule-lens.js";

/**
 * One caller's view of a database. `rows` is the authorized relation, with tenant, row rule and field masks
 * inside it. Every query and every hop reads from that alone, so no kind of query can skip a check.
 */
export class Access implements Lens {
  readonly rules: RuleLens;
  private readonly conditions = new Map<Resource, Map<Rule | undefined, Sql | undefined>>();
  private readonly visibleFields = new Map<Resource, Map<string, Field>>();
  private readonly visibleRelations = new Map<Resource, Map<string, Relation>>();

  constructor(
    readonly dialect: Dialect,
    readonly caller: Caller,
    private readonly logger: Logger,
  ) {
    this.rules = new RuleLens(dialect, caller);
  }

  /** The rows that a rule grants, as a condition on `ROW`. Undefined when it can grant this caller none. */
  condition(resource: Resource, rule: Rule | undefined): Sql | undefined {
    if (rule === true) return TRUE;
    return memo(
      memo(this.conditions, resource, () => new Map()),
      rule,
      () => {
        const grant = grantOf(rule, this.caller);
        if (grant === true) return TRUE;
        const conditions = grant.flatMap((where) => {
          try {
            return [this.rules.compile(resource, where)];
          } catch (error) {
            if (error instanceof UnusableAttribute) return [];
            if (!(error instanceof CallError)) throw error;
            if (error.code === "forbidden") return [FALSE];
            this.logger.warn(
              { resource: resource.path, code: error.code },
              "a rule function gave a filter that is not valid",
            );
            return [];
          }
        });
        return conditions.length ? anyOf(conditions) : undefined;
      },
    );
  }

  reaches(resource: Resource, action: Action): boolean {
    return isWithinReach(this.caller, `${resource.path}.${action}`);
  }

  may(resource: Resource, action: Action): boolean {
    if (!this.reaches(resource, action)) return false;
    const needsKey = action !== "read" && action !== "create";
    if (needsKey && !resource.key.every((field) => this.fields(resource).has(field.name))) return false;
    return this.condition(resource, resource.rules[action]) !== undefined;
  }

  /** The rows of the tenant that an action may touch, as a condition on `ROW`. */
  permitted(resource: Resource, action: Action): Sql {
    return allOf([this.rules.inTenant(resource), this.condition(resource, resource.rules[action]) ?? FALSE]);
  }

  fields(resource: Resource): ReadonlyMap<string, Field> {
    const isVisible = ([, field]: [string, Field]) => this.condition(resource, field.read) !== undefined;
    return memo(this.visibleFields, resource, () => new Map([...resource.fields].filter(isVisible)));
  }

  /** Whether the caller sees the field on every row that they see. */
  isUnmasked(resource: Resource, field: Field): boolean {
    return this.condition(resource, field.read) === TRUE;
  }

  /** Following a relationship tells the values that link it, so both ends must be visible. */
  relations(resource: Resource): ReadonlyMap<string, Relation> {
    const sees = (owner: Resource, fields: Field[]) => fields.every((field) => this.fields(owner).has(field.name));
    const isVisible = ([, { target, local, remote }]: [string, Relation]) =>
      this.may(target, "read") && sees(resource, local) && sees(target, remote);
    return memo(this.visibleRelations, resource, () => new Map([...resource.relations].filter(isVisible)));
  }

  /** The column that orders the rows of a table with no key, where the database has one. */
  locator({ key, table }: Resource): Field | undefined {
    const [column] = this.dialect.rowLocator;
    if (key.length || table.isView || !this.dialect.ordersByLocator) return undefined;
    return { name: column.name, column, read: true, write: false };
  }

  rows(resource: Resource, action: Action = "read", narrowing: Sql = TRUE): Sql {
    const locator = this.locator(resource);
    const columns = [...this.fields(resource).values(), ...(locator ? [locator] : [])].map((field) => {
      const [mask, value] = [this.condition(resource, field.read), columnOf(ROW, field)];
      const seen =
        mask === TRUE ? value : this.dialect.collated(sql`CASE WHEN ${mask} THEN ${value} END`, field.column);
      return sql`${seen} AS ${identifier(field.column.name)}`;
    });
    const where = allOf([this.permitted(resource, action), narrowing]);
    return sql`(SELECT ${columns.length ? join(columns) : sql`1`} FROM ${tableOf(resource)} WHERE ${where})`;
  }
}
